"""What an aggregate's slices say about it: the causes of its incidents, and what it hides."""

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
from stream_detector.engine.derive.aggregates import OddSlice, Round
from stream_detector.engine.rows import Judged, Step
from stream_detector.engine.series.catalog import Catalog

# A slice's anomaly is the aggregate's own if it has the same sign and is this many steps near.
_MATCH_ROUNDS = 3
_MOST_SUGGESTIONS = 50

Causes = list[Cause]


@dataclass
class _Watch:
    rounds: int = 0
    shown: dict[str, int] = field(default_factory=dict)  # the last anomalous round, by direction
    seen: dict[str, int] = field(default_factory=dict)  # each odd slice's incident
    pending: list[tuple[int, OddSlice]] = field(default_factory=list)
    incident_ms: int | None = None
    causes: list[Any] = field(default_factory=list)
    suggestions: list[dict[str, Any]] = field(default_factory=list)


_CODEC = as_json(_Watch)


class DrillDown:
    """Follows each aggregate's verdicts beside those of its slices."""

    def __init__(self, catalog: Catalog, store: Store) -> None:
        self.watches = Documents(store, b"d/", _CODEC)
        self._catalog = catalog

    def review(self, rounds: list[Round], judged: Judged) -> tuple[dict[int, Causes], list[Step]]:
        """The causes of each anomalous round, by its index, and the suggestions that are due."""
        causes: dict[int, Causes] = {}
        steps: list[Step] = []
        for row, closed in enumerate(rounds):
            key = self._catalog.keys[closed.slot]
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
            steps += [(closed.origin, _suggest(watch, key, odd)) for odd in _unmatched(watch)]
        return causes, steps


def _hold_new(watch: _Watch, closed: Round) -> None:
    # Where both parts of a ratio move the same way, it is traffic that changed, not the ratio.
    divisors = {(_labels(odd.key), odd.direction) for odd in closed.odd if odd.is_divisor}
    for odd in closed.odd:
        if odd.is_divisor or watch.seen.get(odd.key) == odd.incident_ms:
            continue
        watch.seen[odd.key] = odd.incident_ms
        if (_labels(odd.key), odd.direction) not in divisors:
            watch.pending.append((watch.rounds, odd))
    if closed.odd:
        watch.seen = {k: v for k, v in watch.seen.items() if k in closed.recent[-1].values}


def _unmatched(watch: _Watch) -> list[OddSlice]:
    """Take out the held slices that have waited long enough for the aggregate to follow."""
    waiting = [
        (held, odd)
        for held, odd in watch.pending
        if watch.shown.get(odd.direction, -_MATCH_ROUNDS) < held - _MATCH_ROUNDS
    ]
    watch.pending = [(held, odd) for held, odd in waiting if watch.rounds < held + _MATCH_ROUNDS]
    return [odd for held, odd in waiting if watch.rounds >= held + _MATCH_ROUNDS]


def _suggest(watch: _Watch, key: bytes, odd: OddSlice) -> Message:
    aggregate, series = Series.from_key(key), Series.from_key(odd.key.encode())
    fields = {
        "slice": {k: v for k, v in series.labels.items() if k not in aggregate.labels},
        "series": {"metric": series.metric, "labels": series.labels},
        "direction": odd.direction,
    }
    suggestion = {**fields, "timestamp": format_time(odd.time_ms), "reason": odd.reason}
    watch.suggestions = [*watch.suggestions[1 - _MOST_SUGGESTIONS :], suggestion]
    text = f"look at {series}, which the total hides: {odd.reason}"
    return notice(aggregate, "drill_down", odd.time_ms, text, **fields)


def _labels(key: str) -> tuple[tuple[str, str], ...]:
    return tuple(Series.from_key(key.encode()).labels.items())


def _causes_of(closed: Round, aggregate_key: bytes) -> Causes:
    shared = Series.from_key(aggregate_key).labels
    names = {name for reports in closed.recent for name in (*reports.values, *reports.divisors)}
    labels = {name: _labels(name) for name in names}
    column = {leaf: index for index, leaf in enumerate(sorted(set(labels.values())))}

    def table(rounds: list[dict[str, float]]) -> NDArray[np.float64]:
        values = np.full((len(rounds), len(column)), np.nan)
        for step, reports in enumerate(rounds):
            values[step, [column[labels[name]] for name in reports]] = list(reports.values())
        return values

    dimensions = sorted({name for leaf in column for name, _ in leaf if name not in shared})
    leaves = [{name: dict(leaf).get(name, "") for name in dimensions} for leaf in column]
    per = table([reports.divisors for reports in closed.recent]) if closed.is_ratio else None
    found = find_causes(leaves, table([reports.values for reports in closed.recent]), per)
    return [cast(Cause, cause.to_json()) for cause in found.causes]
