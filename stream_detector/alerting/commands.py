"""Commands for monitored hosts, held back by a cooldown and a rate cap."""

import re
from collections.abc import MutableMapping

from stream_detector.alerting.findings import Finding, notice
from stream_detector.config.rules import Action, Rule
from stream_detector.core.messages import Message, stable_id
from stream_detector.core.times import HOUR_MS, SECOND_MS, format_duration, format_time

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")
# Times are kept for each target, and targets can come from labels.
_MOST_TARGETS = 10_000
_MOST_TIMES = 1000


class Commands:
    """Issues the commands of rules. `sent` holds the recent times of each distinct command."""

    def __init__(self, sent: MutableMapping[bytes, list[int]]) -> None:
        self._sent = sent

    def issue(self, rule: Rule, finding: Finding, incident: str) -> list[Message]:
        """For each of the rule's actions a command, or a notice that says why there is none."""
        return [self._issue(rule, action, finding, incident) for action in rule.actions]

    def _issue(self, rule: Rule, action: Action, finding: Finding, incident: str) -> Message:
        series, time_ms = finding.subject.series, finding.known_ms
        target = _PLACEHOLDER.sub(lambda m: series.labels.get(m[1], m[0]), action.target)
        key = stable_id(action.action, target, action.process).encode()
        times = self._sent.get(key, [])
        if absent := [n for n in _PLACEHOLDER.findall(action.target) if n not in series.labels]:
            obstacle: str | None = f"the series has no label '{absent[0]}'"
        else:
            obstacle = _obstacle(action, times, time_ms)
        if obstacle:
            text = f"did not {action.action} {action.process} on {target}: {obstacle}"
            return notice(series, "command_withheld", time_ms, text, incident=incident)
        self._remember(key, times, time_ms)
        return Message.of(
            "commands",
            (incident, rule.name, key),
            incident=incident,
            action=action.action,
            target=target,
            process=action.process,
            timestamp=format_time(time_ms),
            expires_at=format_time(time_ms + action.expires_after),
            rule=rule.name,
            metric=series.metric,
            labels=series.labels,
            cooldown_seconds=action.cooldown / SECOND_MS,
            max_per_hour=action.max_per_hour,
        )

    def _remember(self, key: bytes, times: list[int], time_ms: int) -> None:
        self._sent[key] = sorted([*times, time_ms])[-_MOST_TIMES:]
        if len(self._sent) > _MOST_TARGETS:
            by_age = sorted(self._sent, key=lambda known: (self._sent[known][-1], known))
            for oldest in by_age[: _MOST_TARGETS // 10]:
                del self._sent[oldest]


def _obstacle(action: Action, times: list[int], time_ms: int) -> str | None:
    # Distances, not differences: series are not in step, and history may be loading.
    distances = [abs(time_ms - sent) for sent in times]
    if any(distance < action.cooldown for distance in distances):
        return f"its cooldown of {format_duration(action.cooldown)} is not over"
    if sum(distance < HOUR_MS for distance in distances) >= action.max_per_hour:
        return f"its cap of {action.max_per_hour} an hour is reached"
    return None
