"""What an aggregate's slices say about it: the causes of its incidents, and what it hides."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import notice
from stream_detector.analysis.causes import find_causes
from stream_detector.core.documents import Documents, as_json
from stream_detector.core.messages import Cause, Message
from stream_detector.core.series import Series
from stream_detector.core.store import Store
from stream_detector.core.times import format_time
from stream_detector.detect.verdicts import Status
from stream_detector.engine.derive.aggregates import AnomalousSlice
from stream_detector.engine.derive.deriver import Derived
from stream_detector.engine.rows import Judged, Step
from stream_detector.engine.series.activity import DERIVED

# A slice's anomaly is the aggregate's own if it has the same sign and is this many steps near.
_MATCH_ROUNDS = 3
_MOST_SUGGESTIONS = 50
_MOST_OF_A_CHANGE = 0.8
_MOST_LEAVES_NAMED = 3

Causes = list[Cause]


@dataclass
class _Watch:
    rounds: int = 0
    shown: dict[str, int] = field(default_factory=dict)  # the last anomalous round, by direction
    seen: dict[str, int] = field(default_factory=dict)  # each anomalous slice's incident
    pending: list[tuple[int, AnomalousSlice]] = field(default_factory=list)
    incident_ms: int | None = None
    causes: list[Any] = field(default_factory=list)
    suggestions: list[dict[str, Any]] = field(default_factory=list)


_CODEC = as_json(_Watch)


class DrillDown:
    """Follows each aggregate's verdicts beside those of its slices."""

    def __init__(self, store: Store) -> None:
        self.watches = Documents(store, b"d/", _CODEC)

    def review(
        self, derived: Mapping[tuple[int, int], Derived], judged: Judged
    ) -> tuple[dict[int, Causes], list[Step]]:
        """The causes of each anomalous derived value, by its row, and the suggestions now due."""
        causes: dict[int, Causes] = {}
        steps: list[Step] = []
        if not derived:
            return causes, steps
        for row, _, slot, time_ms, *_ in judged.values(judged.rows.kind & DERIVED > 0):
            closed = derived.get((slot, time_ms))
            if closed is None or judged.verdicts.rows["status"][row] > Status.MISSING:
                continue
            key = closed.key
            self.watches[key] = watch = self.watches.get(key) or _Watch()
            watch.rounds += 1
            if why := judged.verdicts.explanations.get(row):
                watch.shown[why.direction] = watch.rounds
                incident_ms = int(judged.verdicts.rows["incident_ms"][row])
                # Later in an incident the fault is part of the past that slices are held against.
                if incident_ms != watch.incident_ms:
                    watch.incident_ms, watch.causes = incident_ms, _causes_of(closed, key)
                causes[row] = watch.causes
            if not judged.events_at(row):
                _hold_new(watch, closed)
            steps += [
                (closed.origin, _suggest(watch, key, anomaly)) for anomaly in _unmatched(watch)
            ]
        return causes, steps


def _hold_new(watch: _Watch, closed: Derived) -> None:
    # Where both parts of a ratio move the same way, it is traffic that changed, not the ratio.
    divisors = {
        (_labels(anomaly.key), anomaly.direction)
        for anomaly in closed.anomalies
        if anomaly.is_divisor
    }
    for anomaly in closed.anomalies:
        if anomaly.is_divisor or watch.seen.get(anomaly.key) == anomaly.incident_ms:
            continue
        watch.seen[anomaly.key] = anomaly.incident_ms
        if (_labels(anomaly.key), anomaly.direction) not in divisors:
            watch.pending.append((watch.rounds, anomaly))
    if closed.anomalies:
        watch.seen = {k: v for k, v in watch.seen.items() if k in closed.recent[-1].values}


def _unmatched(watch: _Watch) -> list[AnomalousSlice]:
    """Take out the held slices that have waited long enough for the aggregate to follow."""
    waiting = [
        (held, anomaly)
        for held, anomaly in watch.pending
        if watch.shown.get(anomaly.direction, -_MATCH_ROUNDS) < held - _MATCH_ROUNDS
    ]
    watch.pending = [
        (held, anomaly) for held, anomaly in waiting if watch.rounds < held + _MATCH_ROUNDS
    ]
    return [anomaly for held, anomaly in waiting if watch.rounds >= held + _MATCH_ROUNDS]


def _suggest(watch: _Watch, key: bytes, anomaly: AnomalousSlice) -> Message:
    aggregate, series = Series.from_key(key), Series.from_key(anomaly.key.encode())
    fields = {
        "slice": {k: v for k, v in series.labels.items() if k not in aggregate.labels},
        "series": {"metric": series.metric, "labels": series.labels},
        "direction": anomaly.direction,
    }
    suggestion = {**fields, "timestamp": format_time(anomaly.time_ms), "reason": anomaly.reason}
    watch.suggestions = [*watch.suggestions[1 - _MOST_SUGGESTIONS :], suggestion]
    text = f"look at {series}, which the total hides: {anomaly.reason}"
    return notice(aggregate, "drill_down", anomaly.time_ms, text, **fields)


def _labels(key: str) -> tuple[tuple[str, str], ...]:
    return tuple(Series.from_key(key.encode()).labels.items())


def _causes_of(closed: Derived, aggregate_key: bytes) -> Causes:
    shared = Series.from_key(aggregate_key).labels
    names = {name for reports in closed.recent for name in (*reports.values, *reports.divisors)}
    selecting = closed.recipe.selecting
    labels = {n: tuple(pair for pair in _labels(n) if pair[0] not in selecting) for n in names}
    column = {leaf: index for index, leaf in enumerate(sorted(set(labels.values())))}

    def table(rounds: list[dict[str, float]]) -> NDArray[np.float64]:
        values = np.zeros((len(rounds), len(column)))
        for step, reports in enumerate(rounds):
            np.add.at(values[step], [column[labels[n]] for n in reports], list(reports.values()))
        return values

    dimensions = sorted({name for leaf in column for name, _ in leaf if name not in shared})
    if not dimensions:
        return []
    leaves = [{name: dict(leaf).get(name, "") for name in dimensions} for leaf in column]
    per = table([reports.divisors for reports in closed.recent]) if closed.recipe.is_ratio else None
    values = table([reports.values for reports in closed.recent])
    causes = [cast(Cause, cause.to_json()) for cause in find_causes(leaves, values, per).causes]
    return causes or _risen_from_zero(leaves, values, per)


def _risen_from_zero(
    leaves: list[dict[str, str]], values: NDArray[np.float64], per: NDArray[np.float64] | None
) -> Causes:
    """The few leaves that make up a sum which is usually zero, as one of errors is.

    A search by relative change has nothing to compare them with.
    """
    now = values[-1]
    if len(values) < 2 or np.median(values[:-1].sum(axis=1)) != 0 or not 0 < now.sum() < np.inf:
        return []
    largest = np.argsort(-now, kind="stable")
    count = int(np.searchsorted(np.cumsum(now[largest]), _MOST_OF_A_CHANGE * now.sum())) + 1
    if count > min(_MOST_LEAVES_NAMED, max(len(leaves) // 2, 1)):
        return []
    actual = now if per is None else now / np.where(per[-1] > 0, per[-1], np.nan)
    return [
        Cause(
            slice=leaves[leaf],
            actual=float(actual[leaf]),
            expected=0.0,
            share=float(now[leaf] / now.sum()),
            significance=None,
        )
        for leaf in largest[:count].tolist()
    ]
