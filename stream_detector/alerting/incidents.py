"""Runs of anomalies as incidents, whose alerts fire and resolve."""

from collections.abc import Iterable, MutableMapping
from dataclasses import dataclass, field
from typing import Any

from stream_detector.alerting.commands import Commands
from stream_detector.alerting.findings import (
    MODELS,
    SILENCE,
    Ending,
    Finding,
    Subject,
    incident_id,
)
from stream_detector.alerting.rules import answers
from stream_detector.config.rules import Rule
from stream_detector.core.messages import AlertStatus, Message, Severity
from stream_detector.core.times import format_duration, format_time

# A run of anomalies survives one normal value, so that `for` does not hide a noisy fault.
_RUN_GAP_STEPS = 2.5
SUPPRESSED = "maintenance began"
BUILT_IN = {source: Rule.model_construct(name=source) for source in (MODELS, SILENCE)}


@dataclass
class Incident:
    """An open incident. `alerts` holds the severity of each rule that is firing for it.

    `run_ms` and `last_ms` span its latest unbroken run of anomalies. A rule in `withdrawn` has
    resolved while the incident went on; it cannot fire again, since that alert's id is used up.
    """

    id: str
    source: str
    started_ms: int
    latest: dict[str, Any] = field(default_factory=dict)
    anomalies: int = 0
    significance: float = 0.0
    alerts: dict[str, Severity] = field(default_factory=dict)
    dismissed: bool = False
    run_ms: int | None = None
    last_ms: int | None = None
    withdrawn: list[str] = field(default_factory=list)


def incident_key(series_key: bytes, source: str) -> bytes:
    """Where the incident of a series and a source is kept. No series key holds a zero byte."""
    return series_key + b"\0" + source.encode()


class Incidents:
    """Turns findings and endings into anomaly, alert and command messages."""

    def __init__(self, open_now: MutableMapping[bytes, Incident], commands: Commands) -> None:
        self.open = open_now
        self._commands = commands

    def observe(self, finding: Finding, rules: Iterable[Rule]) -> list[Message]:
        """Add a finding to its incident, opening one if need be.

        Each rule fires once for an incident. The built-in one fires if no rule of the user's does.
        """
        key = incident_key(finding.subject.key, finding.source)
        is_suppressed = any(event.acts_as == "suppress" for event in finding.events)
        messages = []
        if is_suppressed and key in self.open and self.open[key].alerts:
            messages = self.end(
                Ending(finding.subject, finding.source, finding.time_ms, SUPPRESSED)
            )
        incident = self.open.get(key) or _opened_by(finding)
        lasted_ms = _extend_run(incident, finding)
        incident.latest = dict(finding.figures())
        incident.anomalies += 1
        incident.significance = max(incident.significance, finding.significance)
        self.open[key] = incident
        messages.append(finding.message(incident.id))
        if incident.dismissed or is_suppressed:
            return messages
        done = incident.alerts.keys() | incident.withdrawn
        firing = [rule for rule in rules if rule.name not in done and answers(rule, finding)]
        if not firing and not incident.alerts and finding.source in BUILT_IN:
            firing = [BUILT_IN[finding.source]]
        for rule in firing:
            if lasted_ms < _wait_ms(rule, finding):
                continue
            incident.alerts[rule.name] = rule.severity
            messages.append(_alert(incident, rule.name, "firing", ended_at=None))
            messages += self._commands.issue(rule, finding, incident.id)
        return messages

    def end(self, ending: Ending) -> list[Message]:
        """Close an incident and resolve its alerts."""
        incident = self.open.pop(incident_key(ending.subject.key, ending.source), None)
        return _resolved(incident, ending.time_ms, ending.why) if incident else []

    def withdraw(self, key: bytes, rules: list[str], time_ms: int, why: str) -> list[Message]:
        """Resolve some of an open incident's alerts."""
        incident = self.open[key]
        messages = [m for m in _resolved(incident, time_ms, why) if m.body["rule"] in rules]
        incident.alerts = {k: v for k, v in incident.alerts.items() if k not in rules}
        incident.withdrawn += rules
        self.open[key] = incident
        return messages

    def dismiss(self, subject: Subject, source: str, time_ms: int, why: str) -> list[Message]:
        """Resolve an open incident's alerts, and raise no more while its anomalies go on."""
        key = incident_key(subject.key, source)
        incident = self.open[key]
        messages = _resolved(incident, time_ms, why)
        incident.alerts, incident.dismissed = {}, True
        self.open[key] = incident
        return messages


def breaks_run(gap_ms: int, step_ms: int) -> bool:
    """Whether two anomalies are so far apart that `for` counts from the later one."""
    return 0 < step_ms * _RUN_GAP_STEPS < gap_ms


def _extend_run(incident: Incident, finding: Finding) -> int:
    """How long the anomalies have now lasted without a break."""
    last_ms = finding.time_ms if incident.last_ms is None else incident.last_ms
    if incident.run_ms is None or breaks_run(finding.time_ms - last_ms, finding.step_ms):
        incident.run_ms = finding.time_ms
    incident.last_ms = max(last_ms, finding.time_ms)
    return incident.last_ms - incident.run_ms


def _wait_ms(rule: Rule, finding: Finding) -> int:
    if rule.for_ is not None:
        return rule.for_
    return finding.subject.for_ms if finding.source == MODELS else 0


def _opened_by(finding: Finding) -> Incident:
    started_ms = finding.known_ms if finding.granularity else finding.time_ms
    return Incident(incident_id(finding), finding.source, started_ms)


def _resolved(incident: Incident, time_ms: int, why: str) -> list[Message]:
    ended_ms = max(time_ms, incident.started_ms)
    lasted = format_duration((ended_ms - incident.started_ms) // 1000 * 1000)
    ended = format_time(ended_ms)
    reason = f"{why[0].upper()}{why[1:]} after {lasted}."
    return [
        _alert(incident, rule, "resolved", ended_at=ended, timestamp=ended, reason=reason)
        for rule in incident.alerts
    ]


def _alert(incident: Incident, rule: str, status: AlertStatus, **fields: Any) -> Message:
    return Message.of(
        "alerts",
        (incident.id, rule, status),
        incident=incident.id,
        status=status,
        severity=incident.alerts[rule],
        rule=rule,
        started_at=format_time(incident.started_ms),
        **{**incident.latest, **fields},
    )
