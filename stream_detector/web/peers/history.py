"""The questions that read a shard's history."""

from collections.abc import Generator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from stream_detector.controls import Override
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS, HOUR_MS, WEEK_MS, format_time, parse_time
from stream_detector.engine.history import Resolution
from stream_detector.engine.queries import Queries
from stream_detector.web.http.replies import Json

# Reading the history holds up scoring, so each step reads about this many rows at most.
MOST_ROWS = 50_000

_Rows = NDArray[Any]
_USUAL_STEPS = 500


class Preview(BaseModel):
    """What an override would have made of the kept values of some series that it covers."""

    ask: Literal["preview"] = "preview"
    override: Override
    series: Series | None
    start_ms: int | None
    end_ms: int | None
    most_series: int
    most_charts: int
    most_points: int = Field(ge=10)

    def answer(self, queries: Queries) -> Generator[None, None, tuple[list[Json], int]]:
        """Their counts, with columns of values for the noisiest, and how many series it covers."""
        keys = yield from queries.covered(self.override.match, self.series)
        found: list[Json] = []
        for key in keys[: self.most_series]:
            if state := queries.describe(key):
                found += self._preview(queries, key, state)
            found.sort(key=noisiest_first)
            for one in found[self.most_charts :]:
                one.pop("columns", None)
            yield
        return found, len(keys)

    def _preview(self, queries: Queries, key: bytes, state: Json) -> list[Json]:
        after_latest_ms = parse_time(state["timestamp"] or 0) + 1
        end_ms = after_latest_ms if self.end_ms is None else min(self.end_ms, after_latest_ms)
        start_ms = end_ms - WEEK_MS if self.start_ms is None else self.start_ms
        start_ms = max(start_ms, end_ms - MOST_ROWS * (state["step_ms"] or WEEK_MS))
        if (found := queries.preview(key, self.override, start_ms, end_ms)) is None:
            return []
        rows, counts = found
        kept = thin(rows, self.most_points, rows["anomaly"] | rows["was_anomaly"])
        return [{**Series.from_key(key)._asdict(), **counts, "columns": _columns(kept)}]


def noisiest_first(series: Json) -> tuple[int, int, bytes]:
    """The order of previewed series."""
    alerts = max(series["alerts_before"], series["alerts_after"])
    anomalies = max(series["anomalies_before"], series["anomalies_after"])
    return -alerts, -anomalies, Series(series["metric"], series["labels"]).key


class History(BaseModel):
    """A series' past. Without a resolution: the finest that is kept for the whole range."""

    ask: Literal["history"] = "history"
    series: Series
    start_ms: int | None
    end_ms: int | None
    usual_span_ms: int
    resolution: Resolution | None
    most_rows: int = Field(MOST_ROWS, le=MOST_ROWS)
    most_points: int = Field(MOST_ROWS, ge=10)

    def answer(self, queries: Queries) -> Json | None:
        """The resolution, and the rows as columns; no columns if the range holds too many."""
        if (state := queries.describe(self.series.key)) is None:
            return None
        step_ms = state["step_ms"] or 0
        latest_ms = parse_time(state["timestamp"] or 0)
        end_ms = latest_ms + 1 if self.end_ms is None else self.end_ms
        start_ms = self.start_ms
        if start_ms is None:
            start_ms = end_ms - max(self.usual_span_ms, _USUAL_STEPS * step_ms)
        raw_rows = min((min(end_ms, latest_ms) - start_ms) // (step_ms or 1), state["values"])
        choices: list[Resolution] = [self.resolution] if self.resolution else ["raw", "hour", "day"]
        if raw_rows > self.most_rows:
            choices = [choice for choice in choices if choice != "raw"]
        if not choices:
            return {"resolution": "raw", "columns": None}
        resolution, rows = self._finest_whole(queries, choices, start_ms, end_ms)
        kept = thin(rows, self.most_points)
        return {
            "resolution": resolution,
            "thinned": len(kept) < len(rows),
            "columns": _columns(kept),
        }

    def _finest_whole(
        self, queries: Queries, resolutions: list[Resolution], start_ms: int, end_ms: int
    ) -> tuple[Resolution, _Rows]:
        """Go coarser for as long as that reaches further back."""
        best, key = resolutions[0], self.series.key
        rows = queries.history(key, start_ms, end_ms, best)
        for coarser in resolutions[1:]:
            period_ms = HOUR_MS if coarser == "hour" else DAY_MS
            first_ms = int(rows["time_ms"][0]) if len(rows) else end_ms
            # The whole periods between the range's start and the first row found so far.
            gap = (-(-start_ms // period_ms) * period_ms, first_ms // period_ms * period_ms)
            if gap[0] < gap[1] and len(queries.history(key, *gap, coarser)):
                best, rows = coarser, queries.history(key, start_ms, end_ms, coarser)
        return best, rows


def thin(rows: _Rows, most: int, marked: _Rows | None = None) -> _Rows:
    """At most `most` rows: of each run of neighbours the lowest, the highest and one `marked`.

    By default the anomalies are marked.
    """
    if len(rows) <= most:
        return rows
    run = -(-len(rows) // ((most - 1) // 3))
    index = np.minimum(np.arange(-(-len(rows) // run) * run), len(rows) - 1).reshape(-1, run)
    values, anomalous = rows["value"][index], (rows["anomaly"] if marked is None else marked)[index]
    starts = index[:, 0]
    picks = [
        starts + values.argmin(axis=1),
        starts + values.argmax(axis=1),
        (starts + anomalous.argmax(axis=1))[anomalous.any(axis=1)],
        index[-1, -1:],
    ]
    return rows.take(np.unique(np.concatenate(picks)))


def as_points(columns: Json) -> list[Json]:
    """The columns of an answer as the API's points."""
    named = {"timestamp": map(format_time, columns["time_ms"]), **columns}
    del named["time_ms"]
    return [dict(zip(named, row, strict=True)) for row in zip(*named.values(), strict=True)]


def _columns(rows: _Rows) -> Json:
    return {name: rows[name].tolist() for name in rows.dtype.names or ()}
