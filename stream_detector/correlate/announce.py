"""A situation's messages: when one is due, and what it says."""

import heapq
from collections import Counter
from collections.abc import Sequence

from stream_detector.core import messages
from stream_detector.core.messages import Message, SituationStatus
from stream_detector.core.times import SECOND_MS, format_duration, format_time
from stream_detector.correlate.events import KnownEvents
from stream_detector.correlate.members import UNIT, Member
from stream_detector.correlate.past.memory import MOST_INCIDENTS, Memory, Past
from stream_detector.correlate.population import Place, Population, labels_of
from stream_detector.correlate.situation import Situation

MOST_MEMBERS = 50
# The nth update waits n² times this long, so a situation sends at most about 40 in a day.
_UPDATE_GAP_MS = 5 * SECOND_MS
_MOST_NAMED = 3
_VERBS = {"up": "rose", "down": "fell", "silent": "went silent"}


class Announcer:
    """Writes the messages, and remembers what it wrote."""

    def __init__(self, population: Population, events: KnownEvents, memory: Memory) -> None:
        self._population, self._events, self._memory = population, events, memory

    def update_due_ms(self, situation: Situation) -> int | None:
        """When to tell of what has changed since the last message, if anything has."""
        if situation.is_dismissed:
            return None
        outline = _outline(situation)
        if outline[1] != situation.announced[1]:  # A rise in severity cannot wait.
            return situation.announced_ms
        if outline != situation.announced:
            return situation.announced_ms + _UPDATE_GAP_MS * situation.messages**2
        return None

    def message(
        self, situation: Situation, status: SituationStatus, now_ms: int, why: str = ""
    ) -> Message:
        """The next message of a situation. `why` is the reason for which it resolves."""
        situation.refresh_profile(self._population)
        ranked = heapq.nsmallest(MOST_INCIDENTS, situation.listed_members(), _rank)
        top, profile = ranked[:MOST_MEMBERS], situation.profile
        ended_ms = situation.ended_ms
        lasted = format_duration((ended_ms - situation.started_ms) // SECOND_MS * SECOND_MS)
        reason = self._reason(situation, top)
        series = [member.entry.series for member in top]
        events = self._events.before(situation.started_ms, situation.fired_ms, series)
        message = Message.of(
            "situations",
            (situation.id, situation.messages),
            situation=situation.id,
            sequence=situation.messages,
            status=status,
            timestamp=format_time(now_ms),
            started_at=format_time(situation.started_ms),
            ended_at=format_time(ended_ms) if why else None,
            severity=situation.severity,
            score=round(situation.score / UNIT, 2),
            labels=labels_of(profile.places),
            series=situation.listed,
            members=[_described(member) for member in top],
            reason=f"{why} after {lasted}: {reason}" if why else reason,
            rules=situation.rules,
            events=[event.summary() for event in events],
            similar=self._memory.similar(situation.id, profile, situation.started_ms),
            verdict=situation.verdict,
        )
        situation.messages += 1
        situation.announced_ms, situation.announced = now_ms, _outline(situation)
        self.remember(situation, ranked)
        return message

    def remember(self, situation: Situation, ranked: Sequence[Member] | None = None) -> Past:
        """Bring the record of a situation up to date."""
        if ranked is None:
            ranked = heapq.nsmallest(MOST_INCIDENTS, situation.listed_members(), _rank)
        known = self._memory.get(situation.id)
        past = Past(
            situation.id,
            situation.profile,
            situation.started_ms,
            situation.score,
            [member.incident for member in ranked if member.incident],
            situation.verdict,
            known.feedbacks if known else 0,
            ended_ms=situation.ended_ms,
            significance=max((member.significance for member in ranked), default=0.0),
        )
        self._memory.keep(past)
        return past

    def _reason(self, situation: Situation, top: Sequence[Member]) -> str:
        if situation.listed == 1 and top[0].reason:
            return f"{top[0].entry.series}: {top[0].reason}"
        by_direction: dict[str, list[str]] = {}
        for metric, direction in situation.profile.symptoms:
            by_direction.setdefault(direction, []).append(metric)
        clauses = [f"{_named(metrics)} {_VERBS[d]}" for d, metrics in by_direction.items()]
        pairs = ", ".join(f"{p.label}={p.value}" for p in self._telling(situation.profile.places))
        where = f" at {pairs}" if pairs else ""
        return f"{'; '.join(clauses)} in {situation.listed:,} series{where}."

    def _telling(self, places: Sequence[Place]) -> list[Place]:
        """The narrowest place, and those of the others that do not follow from it."""
        entries = self._population.entries(places[0])
        shared = Counter(place for entry in entries[:1000] for place in entry.places)
        implied = {place for place in places[1:] if shared[place] == min(len(entries), 1000)}
        return [place for place in places if place.label and place not in implied][:_MOST_NAMED]


def _outline(situation: Situation) -> list[object]:
    """What an update would be about."""
    places = [list(place) for place in situation.profile.places]
    return [situation.listed, situation.severity, situation.rules, situation.verdict, places]


def _rank(member: Member) -> tuple[bool, float, str]:
    return not member.rules, -member.significance, member.key


def _described(member: Member) -> messages.Member:
    metric, labels = member.entry.series
    return {
        "metric": metric,
        "labels": labels,
        "significance": member.significance,
        "incident": member.incident,
        "started_at": format_time(member.started_ms),
        "direction": member.direction,  # type: ignore[typeddict-item]
        "reason": member.reason,
    }


def _named(metrics: list[str]) -> str:
    """`cpu`, `cpu and load`, or `cpu, load and 5 more metrics`."""
    if len(metrics) > _MOST_NAMED:
        metrics = [*metrics[: _MOST_NAMED - 1], f"{len(metrics) - _MOST_NAMED + 1} more metrics"]
    return " and ".join(filter(None, [", ".join(metrics[:-1]), metrics[-1]]))
