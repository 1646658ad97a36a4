"""A series that is giving evidence, and how much its evidence weighs."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from stream_detector.core.messages import Severity
from stream_detector.core.times import MINUTE_MS
from stream_detector.correlate.evidence import MOST_SURPRISE, Evidence, hold_ms, maturity
from stream_detector.correlate.population import Entry, Population

# Weights are whole thousandths, so that running sums are exact and survive a restart unchanged.
UNIT = 1000
_LEAST_THRESHOLD = 2.0
# The threshold grows with the logarithm of the number of series, since each is another chance.
_THRESHOLD_SLOPE = 0.6
# How long a lone series must be far off, in an installation of this many series or more.
_LONE_MS, _LONE_SERIES = 10 * MINUTE_MS, 20
# That time doubles for a series with this many others of its metric.
_DOUBLING_PEERS = 150
_SILENCE_SURPRISES_MS = 10 * MINUTE_MS

Symptom = tuple[str, str]
"""A metric and a direction."""


@dataclass(slots=True, eq=False)
class Member:
    """One series' part in a fault. It gives evidence until `until_ms`, or while an alert fires."""

    entry: Entry
    started_ms: int
    direction: str = ""
    step_ms: int = 0
    until_ms: int = 0
    weight: int = 0
    surprise: int = 0
    peak: int = 0
    significance: float = 0.0
    incident: str | None = None
    reason: str | None = None
    sketch: str = ""
    # The alerts that fire, as `incident rule`, with each one's severity.
    alerts: dict[str, Severity] = field(default_factory=dict)
    rules: dict[str, Severity] = field(default_factory=dict)
    silent_ms: int | None = None
    # A member that joined while its situation was quiet is listed only if it comes to matter.
    is_listed: bool = False
    # One that has gone on to another fault stays only as a record.
    is_retired: bool = False

    @property
    def key(self) -> str:
        """The key of the series."""
        return self.entry.key

    @property
    def symptom(self) -> Symptom:
        """What is wrong, wherever it is."""
        return self.entry.metric, self.direction

    @property
    def has_rule(self) -> bool:
        """Whether a rule of the user's fires for it, which must reach a situation."""
        return any(not name.endswith(" ") for name in self.alerts)

    def describe(self, evidence: Evidence) -> None:
        """Keep what the most telling evidence said. A rule or a silence outranks a deviation."""
        self.step_ms = evidence.step_ms or self.step_ms
        self.sketch = self.sketch or evidence.sketch
        if evidence.incident and not self.incident:  # What came before may have been chance.
            self.started_ms = evidence.started_ms
        is_alert = not evidence.sketch
        # The rebound at the end of an incident says nothing of the fault.
        is_rebound = self.incident is not None and evidence.direction != self.direction
        is_worse = evidence.significance > self.significance and not is_rebound
        if is_alert or (is_worse and not self.alerts):
            self.direction, self.significance = evidence.direction, evidence.significance
            self.incident = evidence.incident or self.incident
            self.reason = evidence.reason or self.reason
        elif not self.incident:
            self.incident, self.reason = evidence.incident, evidence.reason
        self.direction = self.direction or evidence.direction

    def dump(self) -> list[Any]:
        """The member as a row of JSON. New fields go at the end."""
        return [self.key, self.entry.born_ms, *(getattr(self, name) for name in _FIELDS)]

    @classmethod
    def load(cls, row: list[Any], population: Population) -> "Member":
        """The member that `dump` wrote."""
        return cls(population.describe(*row[:2]), *row[2 : 2 + len(_FIELDS)])


_FIELDS = [column.name for column in fields(Member)][1:]


class Scale:
    """Turns evidence into weights, on a scale that depends on the size of the installation."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self.sensitivity = 1.0

    @property
    def threshold(self) -> int:
        """The score at which a situation fires."""
        grown = _THRESHOLD_SLOPE * math.log(max(len(self._population), 1))
        return round(UNIT * max(grown, _LEAST_THRESHOLD) / self.sensitivity)

    def weigh_deviation(self, member: Member, evidence: Evidence) -> None:
        """Set the weight of a member whose value is off."""
        member.surprise = round(UNIT * evidence.surprise)
        lasting = self._lasting(member, evidence.lasting_ms) if evidence.incident else 0
        member.until_ms = evidence.time_ms + hold_ms(evidence.step_ms)
        self._set(member, max(member.surprise, lasting))

    def weigh_alerts(self, member: Member, now_ms: int) -> None:
        """Set the weight of a member that only its alerts speak for, and when to look again."""
        member.surprise = weight = 0
        member.until_ms = now_ms
        if member.silent_ms is not None:
            silent_ms = now_ms - member.silent_ms
            if silent_ms < _SILENCE_SURPRISES_MS + 5 * member.step_ms:
                member.surprise = round(UNIT * MOST_SURPRISE)
            # A short-lived series that ends is no fault, however long it stays away.
            lived_ms = member.silent_ms - member.entry.born_ms
            counted_ms = min(silent_ms, lived_ms) * maturity(lived_ms)
            weight = max(member.surprise, self._lasting(member, counted_ms))
            member.until_ms += max(MINUTE_MS, silent_ms // 4)
        self._set(member, weight)

    def _set(self, member: Member, weight: int) -> None:
        member.weight = max(weight, self.threshold) if member.has_rule else weight
        member.peak = max(member.peak, member.weight)

    def _lasting(self, member: Member, lasting_ms: float) -> int:
        """A weight that reaches the threshold once the fault is long enough to page alone."""
        size = min(math.log(max(len(self._population), 1), _LONE_SERIES), 1.0)
        peers = 1 + math.log(self._population.peers(member.entry), _DOUBLING_PEERS)
        needed_ms = _LONE_MS * size * peers / self.sensitivity
        share = lasting_ms / needed_ms if needed_ms else 1 + lasting_ms / _LONE_MS
        return int(self.threshold * (share if share < 1 else 1 + math.log(share)))
