"""Read-only questions to a shard, answered in the words of the API. Unknown series give None."""

import heapq
import itertools
import math
from collections.abc import Generator
from typing import Any, get_args

import numpy as np
import orjson

from stream_detector.alerting.findings import MODELS, SILENCE
from stream_detector.alerting.incidents import incident_key
from stream_detector.config.base import Match
from stream_detector.controls import Override
from stream_detector.core.batch import Keys
from stream_detector.core.documents import owner_of
from stream_detector.core.messages import Severity
from stream_detector.core.search import EXACT_NAME, parse_search
from stream_detector.core.series import Series
from stream_detector.core.times import LATEST_MS, format_time
from stream_detector.detect.verdicts import NO_INCIDENT
from stream_detector.engine.engine import Engine
from stream_detector.engine.history import Resolution
from stream_detector.engine.preview import preview
from stream_detector.engine.ranking import rank_series
from stream_detector.engine.series.activity import ACTIVITY

Json = dict[str, Any]

_FIGURES = ("value", "expected", "lower", "upper", "score", "threshold")
_SEVERITIES = get_args(Severity)
_PREVIEW_COLUMNS = ("time_ms", "value", "lower", "upper", "anomaly")
_KEYS_A_TURN = 2000


class Queries:
    """Answers from an engine's present state. A number that is not known is None."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._state = engine.state
        self._catalog = engine.state.catalog

    def series_count(self) -> int:
        """How many series the shard holds."""
        return len(self._catalog)

    def incident_count(self) -> int:
        """How many incidents are open."""
        return len(self._state.open_incidents)

    def series(
        self, text: str = "", after: bytes = b"", limit: int = 100, metric: str | None = None
    ) -> tuple[list[Json], int]:
        """The first series past `after` that fit a search, and how many fit in all.

        They are in the order of `Search.place`, and `after` is one of those places.
        """
        search = parse_search(text)
        keys = [key for key in self._catalog.keys if key]
        if metric is not None:
            prefix = orjson.dumps([metric])[:-1] + b","
            keys = [key for key in keys if key.startswith(prefix)]
        found = search.select(keys)
        places = map(search.place, found) if search.words else found
        first = heapq.nsmallest(limit, (place for place in places if place > after))
        page = [place.removeprefix(EXACT_NAME) for place in first]
        slots = self._catalog.find(Keys.of(page).ids).tolist()
        return [self._summary(slot) for slot in slots], len(found)

    def ranking(
        self, start_ms: int, end_ms: int, text: str, limit: int
    ) -> Generator[None, None, tuple[list[Json], int]]:
        """The series that were most unusual in a period. It yields while it reads the history."""
        return rank_series(self._engine, start_ms, end_ms, text, limit)

    def describe(self, key: bytes) -> Json | None:
        """A series' latest verdict, its models and its open incidents."""
        if (slot := self._catalog.slot_of(key)) is None:
            return None
        incidents = [self._incident(k) for k in self._state.open_incidents.of_series({key})]
        aggregation = self._catalog.aggregations.get(slot)
        aggregate = aggregation and Series.from_key(aggregation.aggregate_key)._asdict()
        return {
            **self._summary(slot),
            **self._catalog.models.describe(slot),
            "timezone": self._catalog.settings[slot].timezone,
            "holidays": self._catalog.settings[slot].holidays,
            "sensitivity": self._catalog.settings[slot].sensitivity,
            "unit": self._catalog.unit(slot),
            "aggregate": aggregate,
            "incidents": incidents,
        }

    def forecast(self, key: bytes, steps: int, every_ms: int | None = None) -> list[Json] | None:
        """The next values with their bands, by default a step apart; none during the warm-up."""
        if (slot := self._catalog.slot_of(key)) is None:
            return None
        activity = self._catalog.activity[slot]
        if not activity["step_ms"]:
            return []
        times = activity["last_ms"] + (every_ms or activity["step_ms"]) * np.arange(1, steps + 1)
        times = times[times < LATEST_MS]
        columns = (column.tolist() for column in self._catalog.models.forecast(slot, times))
        return [
            {"timestamp": format_time(at), "expected": expected, "lower": lower, "upper": upper}
            for at, expected, lower, upper in zip(times.tolist(), *columns, strict=True)
            if math.isfinite(expected)
        ]

    def history(self, key: bytes, start_ms: int, end_ms: int, resolution: Resolution) -> Any:
        """The kept values from `start_ms` up to `end_ms`, as History's array of records."""
        slot, history = self._catalog.slot_of(key), self._state.history
        if slot is None or history is None:
            return None
        return history.read(slot, start_ms, end_ms, resolution)

    def events(
        self,
        key: bytes | None = None,
        *,
        start_ms: int | None = None,
        end_ms: int | None = None,
        kind: str | None = None,
        limit: int | None = None,
    ) -> list[Json]:
        """The known events that overlap a span, latest first; with `key`, those of one series."""
        series = key and Series.from_key(key)
        chosen = (
            event
            for event in self._state.events.overlapping(start_ms, end_ms)
            if kind in (None, event.kind) and (not series or event.match.covers(series))
        )
        return [
            {**event.summary(), "match": event.match.model_dump(), "factor": event.factor}
            for event in itertools.islice(chosen, limit)
        ]

    def rules(self) -> list[Json]:
        """The rules, each with its `source`: the `configuration`, or `added` since."""
        configured = {rule.name for rule in self._engine.config.rules}
        return [
            {
                **rule.model_dump(mode="json", exclude_none=True),
                "source": "configuration" if rule.name in configured else "added",
            }
            for rule in self._state.conditions.rules
        ]

    def overrides(self) -> list[Json]:
        """The overrides in force, oldest first, each with its match as a `selector` too."""
        return [
            override.model_dump(mode="json", exclude_none=True)
            | {"id": override.identity, "selector": str(override.match)}
            for override in self._catalog.policy.overrides
        ]

    def covered(self, match: Match, only: Series | None) -> Generator[None, None, list[bytes]]:
        """The keys that `match` covers, the most unusual now first. It yields now and then."""
        in_use = np.flatnonzero(self._catalog.traits["in_use"])
        if only is None:
            slots = self._most_unusual(in_use, len(in_use))
        else:
            slots = [slot for slot in [self._catalog.slot_of(only.key)] if slot is not None]
        keys = [self._catalog.keys[slot] for slot in slots]
        found: list[bytes] = []
        for start in range(0, len(keys), _KEYS_A_TURN):
            some = keys[start : start + _KEYS_A_TURN]
            found += [key for key in some if match.covers(Series.from_key(key))]
            yield
        return found

    def preview(
        self, key: bytes, override: Override, start_ms: int, end_ms: int
    ) -> tuple[Any, Json] | None:
        """The kept values as judged under an override, and the counts before and after."""
        if (found := preview(self._engine, key, override, start_ms, end_ms)) is None:
            return None
        counts = found._asdict()
        columns = {name: counts.pop(name) for name in _PREVIEW_COLUMNS}
        columns["was_anomaly"] = self.history(key, start_ms, end_ms, "raw")["anomaly"]
        rows = np.empty(len(found.time_ms), [(name, c.dtype) for name, c in columns.items()])
        for name, column in columns.items():
            rows[name] = column
        return rows, counts

    def skipped(self) -> list[Json]:
        """How many values were skipped lately, by metric and cause, each with a sample."""
        return [
            {
                "metric": metric,
                "cause": cause,
                "count": count,
                "sample": Series.from_key(key)._asdict()
                | {"timestamp": format_time(time_ms), "value": value},
            }
            for metric, cause, count, key, time_ms, value in self._state.skipped.summary()
        ]

    def slices(self, key: bytes, limit: int = 100) -> Json | None:
        """An aggregate's slices, the most unusual first, and its drill-down suggestions."""
        if self._catalog.slot_of(key) is None:
            return None
        places = self._catalog.aggregations
        slots = np.array([s for s, place in places.items() if place.aggregate_key == key], np.int64)
        watch = self._state.drilldown.watches.get(key)
        return {
            "total": len(slots),
            "slices": [
                {**self._summary(slot), "slice": places[slot].dimensions}
                for slot in self._most_unusual(slots, limit)
            ],
            "suggestions": watch.suggestions[::-1] if watch else [],
        }

    def gauges(self, limit: int) -> list[Json]:
        """The latest verdicts of at most `limit` judged series: those in an incident come first."""
        activity = self._catalog.activity
        judged = self._catalog.traits["in_use"] & ~np.isnan(activity["expected"])
        troubled = judged & ((activity["incident_ms"] != NO_INCIDENT) | activity["silent"])
        slots = np.concatenate([np.flatnonzero(troubled), np.flatnonzero(judged & ~troubled)])
        return [self._summary(slot) for slot in slots[:limit].tolist()]

    def _most_unusual(self, slots: Any, limit: int) -> list[int]:
        activity = self._catalog.activity[slots]
        significance = np.nan_to_num(activity["score"] / activity["threshold"])
        return [int(slot) for slot in slots[np.argsort(-significance, kind="stable")[:limit]]]

    def _summary(self, slot: int) -> Json:
        activity = dict(zip(ACTIVITY.names or (), self._catalog.activity[slot].item(), strict=True))
        key = self._catalog.keys[slot]
        incident = self._state.open_incidents.get(
            incident_key(key, SILENCE if activity["silent"] else MODELS)
        )
        return {
            **Series.from_key(key)._asdict(),
            "timestamp": format_time(activity["last_ms"]) if activity["values"] else None,
            **{
                name: activity[name] if math.isfinite(activity[name]) else None for name in _FIGURES
            },
            "anomalous": activity["anomaly"],
            "silent": activity["silent"],
            "ended": activity["ended"],
            "ignored": bool(self._catalog.traits["ignored"][slot]),
            "counter": activity["counter"],
            "warming_up": math.isnan(activity["expected"]),
            "values": activity["values"],
            "step_ms": activity["step_ms"],
            "incident": incident.id if incident else None,
            "is_aggregate": key in self._state.aggregates.groups,
        }

    def _incident(self, key: bytes) -> Json:
        incident = self._state.open_incidents[key]
        return {
            **incident.latest,
            **Series.from_key(owner_of(key))._asdict(),
            "id": incident.id,
            "started_at": format_time(incident.started_ms),
            "severity": max(incident.alerts.values(), key=_SEVERITIES.index, default=None),
            "rules": list(incident.alerts),
            "anomalies": incident.anomalies,
            "significance": incident.significance,
        }
