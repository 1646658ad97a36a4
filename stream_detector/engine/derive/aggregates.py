"""Adds slices up to their aggregate, one round of reports at a time.

A round is one value from each slice. It needs no grid, so slices may be stamped at any phase.
It closes when every known slice has reported, one reports again, or a step has passed.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from stream_detector.analysis.causes import PAST_STEPS
from stream_detector.controls import Tick
from stream_detector.core.documents import Documents, as_json
from stream_detector.core.series import Series
from stream_detector.core.store import Store
from stream_detector.core.times import EARLIEST_MS
from stream_detector.engine.derive.recipes import Role
from stream_detector.engine.rows import Judged, Rows, Value
from stream_detector.engine.series.admission import Admission
from stream_detector.engine.series.catalog import Catalog

# A slice in this many rounds running is steady: when it skips one, its last value stands in.
_STEADY_ROUNDS = 3


@dataclass
class OddSlice:
    """A slice's anomalous value."""

    key: str
    time_ms: int
    incident_ms: int
    direction: str
    reason: str
    is_divisor: bool


@dataclass
class Reports:
    """One round's values, by the key of the slice. Only a ratio has divisors."""

    values: dict[str, float] = field(default_factory=dict)
    divisors: dict[str, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values) + len(self.divisors)


@dataclass
class _Group:
    is_ratio: bool
    step_ms: int = 0
    start_ms: int = EARLIEST_MS - 1
    heard_ms: int | None = None
    expected: int = 0
    open: Reports = field(default_factory=Reports)
    odd: list[OddSlice] = field(default_factory=list)
    stood_in: list[str] = field(default_factory=list)
    past: list[Reports] = field(default_factory=list)


class Round(NamedTuple):
    """A closed round. `recent` ends with its own reports."""

    origin: int
    slot: int
    time_ms: int
    value: float
    is_ratio: bool
    recent: list[Reports]
    odd: list[OddSlice]


_CODEC = as_json(_Group)


class Aggregates:
    """The open round and the recent past of each aggregate."""

    def __init__(self, catalog: Catalog, admission: Admission, store: Store) -> None:
        self.groups = Documents(store, b"a/", _CODEC)
        self._catalog = catalog
        self._admission = admission

    def gather(self, judged: Judged) -> list[Round]:
        """The rounds that these rows close."""
        rounds = []
        for value in judged.values(
            judged.usable & self._catalog.traits["slice"][judged.rows.slots]
        ):
            rounds += self._report(value, judged)
        return rounds

    def tick(self, tick: Tick) -> list[Round]:
        """The rounds that have waited a whole step for their last slices."""
        rounds = []
        for key, group in self.groups.items():
            if group.open and group.heard_ms is None:
                group.heard_ms = tick.now
                self.groups[key] = group
            elif group.open and 0 < group.step_ms <= tick.now - max(
                group.heard_ms or 0, tick.since
            ):
                rounds.append(self._close(0, key, group))
        return rounds

    def flush(self) -> list[Round]:
        """Close every open round."""
        return [self._close(0, key, group) for key, group in self.groups.items() if group.open]

    def _report(self, value: Value, judged: Judged) -> list[Round]:
        place = self._catalog.aggregations[value.slot]
        key, name = place.aggregate_key, self._catalog.keys[value.slot].decode()
        group = self.groups.get(key) or _Group(place.contribution.recipe.is_ratio)
        group.step_ms = min(filter(None, (value.step_ms, group.step_ms)), default=0)
        self.groups[key] = group
        rounds, is_divisor = [], place.contribution.role is Role.DIVISOR
        since_ms = value.time_ms - group.start_ms
        repeats = name in group.open.values or name in group.open.divisors
        if group.open and since_ms > 0 and (repeats or 0 < group.step_ms <= since_ms):
            rounds.append(self._close(value.origin, key, group))
        elif repeats or (since_ms < -group.step_ms / 2 if group.open else since_ms <= 0):
            return []  # too late for its round
        if not group.open:
            group.start_ms, group.step_ms = value.time_ms, value.step_ms
        (group.open.divisors if is_divisor else group.open.values)[name] = value.value
        group.heard_ms = None
        if why := judged.verdicts.explanations.get(value.row):
            incident_ms = int(judged.verdicts.rows["incident_ms"][value.row])
            odd = value.time_ms, incident_ms, why.direction, why.reason, is_divisor
            group.odd.append(OddSlice(name, *odd))
        if len(group.past) >= _STEADY_ROUNDS and len(group.open) == group.expected:
            rounds.append(self._close(value.origin, key, group))
        return rounds

    def _close(self, origin: int, key: bytes, group: _Group) -> Round:
        reports, odd, stood_in = group.open, group.odd, set(group.stood_in)
        steady = group.past[-_STEADY_ROUNDS:] if len(group.past) >= _STEADY_ROUNDS else []
        group.stood_in = _stand_in(reports.values, [r.values for r in steady], stood_in)
        group.stood_in += _stand_in(reports.divisors, [r.divisors for r in steady], stood_in)
        group.past = [*group.past[-PAST_STEPS:], reports]
        group.expected = len(set().union(*(r.values.keys() | r.divisors for r in group.past)))
        group.open, group.odd = Reports(), []
        self.groups[key] = group
        value = sum(reports.values.values())
        if group.is_ratio:
            divisor = sum(reports.divisors.values())
            value = value / divisor if divisor else float("nan")
        slot = self._admission.admit_aggregate(Series.from_key(key))
        return Round(origin, slot, group.start_ms, value, group.is_ratio, group.past, odd)


def rows_of(rounds: list[Round]) -> Rows:
    """The aggregates' values, to be judged."""
    return Rows.of([(r.origin, r.slot, r.time_ms, r.value, False) for r in rounds])


def _stand_in(now: dict[str, float], past: list[dict[str, float]], did: set[str]) -> list[str]:
    """Fill in the steady slices that skipped this round, but not twice running."""
    absent = [name for name in past[-1] if name not in now and name not in did] if past else []
    steady = [name for name in absent if all(name in reports for reports in past)]
    now.update((name, past[-1][name]) for name in steady)
    return steady
