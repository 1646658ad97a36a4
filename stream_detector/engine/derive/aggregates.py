"""Combines a group of series into one, a round of values at a time.

A round is one value from each member. It needs no grid, so members may be stamped at any phase.
It closes when every known member has reported, one reports again, or a step has passed.
`dimensions`, `[[derive]]` tables and merged histograms are all groups of this kind.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

from stream_detector.analysis.causes import PAST_STEPS
from stream_detector.core.documents import renamed
from stream_detector.core.times import EARLIEST_MS
from stream_detector.engine.derive.histograms import Buckets
from stream_detector.engine.derive.recipes import Recipe

# A member in this many rounds running is steady: when it skips one, its last value can stand in.
_STEADY_ROUNDS = 3
# A new counter's first reading has no rate. A member that left this lately can stand in for it.
_HANDOVER_ROUNDS = 2
# A member with a step this many times the group's is not expected in every round.
_SLOW = 1.5


@dataclass
class AnomalousSlice:
    """A slice's anomalous value."""

    key: str
    time_ms: int
    incident_ms: int
    direction: str
    reason: str
    is_divisor: bool


@dataclass
class Reports:
    """One round's values, by the key of the member. Only a ratio has divisors."""

    values: dict[str, float] = field(default_factory=dict)
    divisors: dict[str, float] = field(default_factory=dict)


class Report(NamedTuple):
    """One member's value, divisor or both. A NaN says that it is there, but has no rate yet."""

    name: str
    time_ms: int
    step_ms: int
    value: float | None
    divisor: float | None = None
    buckets: Buckets | None = None
    anomaly: AnomalousSlice | None = None


class Round(NamedTuple):
    """A closed round. `recent` ends with its own reports."""

    time_ms: int
    step_ms: int
    recent: list[Reports]
    buckets: list[Buckets]
    anomalies: list[AnomalousSlice]


@dataclass(slots=True)
class Member:
    """What a group remembers of one series. `readings` are its last two times and raw values.

    It has been in `streak` rounds running, has `missed` the latest so many, and has kept its step
    `punctual` times in a row.
    """

    time_ms: int = EARLIEST_MS
    step_ms: int = 0
    value: float | None = None
    divisor: float | None = None
    streak: int = 0
    punctual: int = 0
    missed: int = 0
    ended: bool = False
    kind: int = 0
    readings: list[tuple[int, float]] = field(default_factory=list)


@dataclass
class Group:
    """The open round and the recent past of one derived series.

    `arrived_ms` is the first tick after its latest value, and `idle_ms` the first hourly check.
    """

    is_ratio: bool
    recipe: Recipe | None = None
    step_ms: int = 0
    start_ms: int = EARLIEST_MS - 1
    arrived_ms: Annotated[int | None, renamed("arrived_ms", "heard_ms")] = None
    idle_ms: int | None = None
    inputs: int = 0
    open: Reports = field(default_factory=Reports)
    buckets: list[Buckets] = field(default_factory=list)
    anomalies: Annotated[list[AnomalousSlice], renamed("anomalies", "odd")] = field(
        default_factory=list
    )
    past: list[Reports] = field(default_factory=list)
    members: dict[str, Member] = field(default_factory=dict)
    reported: dict[str, bool] = field(default_factory=dict)  # whether each had a number

    def __post_init__(self) -> None:
        if not self.members:  # Format 1 kept only the rounds.
            for reports in self.past:
                self._remember(reports, dict.fromkeys(reports.values | reports.divisors, True))
            self.reported = dict.fromkeys(self.open.values | self.open.divisors, True)
            self.members |= {name: Member() for name in self.reported if name not in self.members}

    def member(self, name: str) -> Member:
        """A member, which joins if it is new."""
        return self.members.get(name) or self.members.setdefault(name, Member())

    def add(self, report: Report) -> list[Round]:
        """Take in a report. Gives the rounds that it closes."""
        name, rounds = report.name, []
        if report.step_ms and not 0 < self.step_ms < report.step_ms:
            self.step_ms = report.step_ms
        since_ms, repeats = report.time_ms - self.start_ms, name in self.reported
        member = self.member(name)
        if self.reported and since_ms > 0 and (repeats or 0 < self.step_ms <= since_ms):
            rounds = self.close()
            self.members[name] = member
        elif repeats or (since_ms < -self.step_ms / 2 if self.reported else since_ms <= 0):
            return []  # It is too late for this round, but the next will wait for it.
        if not self.reported:
            self.start_ms, self.step_ms = report.time_ms, report.step_ms
        is_punctual = abs(report.time_ms - member.time_ms - member.step_ms) < member.step_ms / 10
        member.punctual = member.punctual + 1 if is_punctual else 0
        member.time_ms, member.step_ms, member.ended = report.time_ms, report.step_ms, False
        self._enter(report)
        if len(self.reported) == len(self.members) and len(self.past) >= _STEADY_ROUNDS:
            rounds += self.close()
        return rounds

    def end(self, name: str, time_ms: int) -> bool:
        """Take in a member's stale marker. Says whether it was the last member."""
        member = self.members.get(name)
        if member is None or member.ended or time_ms < member.time_ms:
            return False
        member.ended = True
        return all(each.ended for each in reversed(self.members.values()))

    def close(self) -> list[Round]:
        """Close the open round. It is none if no member had a number."""
        reports, reported, buckets, anomalies = (
            self.open,
            self.reported,
            self.buckets,
            self.anomalies,
        )
        self.open, self.reported, self.buckets, self.anomalies = Reports(), {}, [], []
        if not any(reported.values()):
            self.members = {
                name: member
                for name, member in self.members.items()
                if name in reported or member.streak or member.missed
            }
            return []
        own = Reports(dict(reports.values), dict(reports.divisors))
        if len(self.members) > sum(reported.values()) and self.past:
            self._stand_in(reports.values, self.past[-1].values, reported, "value")
            self._stand_in(reports.divisors, self.past[-1].divisors, reported, "divisor")
        self._remember(own, reported)
        self.past = [*self.past[-PAST_STEPS:], reports]
        return [Round(self.start_ms, self.step_ms, self.past, buckets, anomalies)]

    def _enter(self, report: Report) -> None:
        value, divisor, has_number = report.value, report.divisor, False
        if value is not None and not math.isnan(value):
            self.open.values[report.name], has_number = value, True
        if divisor is not None and not math.isnan(divisor):
            self.open.divisors[report.name], has_number = divisor, True
        if report.buckets and has_number:
            self.buckets.append(report.buckets)
        if report.anomaly:
            self.anomalies.append(report.anomaly)
        self.reported[report.name], self.arrived_ms = has_number, None

    def _stand_in(
        self, now: dict[str, float], before: dict[str, float], reported: dict[str, bool], part: str
    ) -> None:
        """Fill in absent members' last values.

        One may have lost a value, or have been replaced by members that now carry its load. The
        two look alike, so a value stands in only if that brings the sum nearer to the last one.
        """
        absent = list(self._absent(reported, part))
        now.update((name, value) for name, member, value in absent if self._is_not_due(member))
        has_newcomers = not all(reported.values())
        shortfall = sum(before.values()) - sum(now.values())
        for name, member, value in absent:
            skipped = not member.missed and member.streak >= _STEADY_ROUNDS and not member.ended
            hands_over = has_newcomers and member.missed < _HANDOVER_ROUNDS
            helps = abs(shortfall - value) <= abs(shortfall)
            if name not in now and (skipped or hands_over) and helps:
                now[name] = value
                shortfall -= value

    def _absent(self, reported: dict[str, bool], part: str) -> Iterator[tuple[str, Member, float]]:
        for name, member in self.members.items():
            if not reported.get(name) and (value := getattr(member, part)) is not None:
                yield name, member, value

    def _is_not_due(self, member: Member) -> bool:
        """Whether a member is scraped less often than the rest, and its last value still holds."""
        is_slow = member.step_ms > _SLOW * self.step_ms and member.punctual >= _STEADY_ROUNDS
        return is_slow and not member.ended and self.start_ms < member.time_ms + member.step_ms

    def _remember(self, reports: Reports, reported: dict[str, bool]) -> None:
        for name, has_number in reported.items():
            if has_number:
                member = self.member(name)
                member.value, member.divisor = reports.values.get(name), reports.divisors.get(name)
                member.streak, member.missed = 1 if member.missed else member.streak + 1, 0
        for name in [name for name in self.members if not reported.get(name)]:
            member = self.members[name]
            member.missed += not self._is_not_due(member)
            patience = _HANDOVER_ROUNDS if member.ended else PAST_STEPS
            if member.missed > patience and name not in reported:
                del self.members[name]
