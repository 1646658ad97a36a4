"""What one shard can be asked. A question is JSON, so that it can travel to another worker."""

from collections.abc import Generator
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS, HOUR_MS, format_time, parse_time
from stream_detector.engine.history import Resolution
from stream_detector.engine.queries import Queries
from stream_detector.web.http.replies import Json

# Reading the history holds up scoring, so one question reads about this many rows at most.
MOST_ROWS = 50_000
MOST_STEPS = 2000
MOST_ITEMS = 1000

_Rows = NDArray[Any]
_USUAL_STEPS = 500


class Count(BaseModel):
    """How many series the shard holds."""

    ask: Literal["count"] = "count"

    def answer(self, queries: Queries) -> int:
        """The number."""
        return queries.series_count()


class Problems(BaseModel):
    """What is wrong with the worker that holds the shard."""

    ask: Literal["problems"] = "problems"

    def answer(self, _: Queries | None) -> list[Json]:
        """The problems, the oldest first."""
        return [
            {
                "kind": kind,
                "subject": subject,
                "text": text,
                "level": level,
                "since": format_time(at),
            }
            for kind, subject, text, at, level in PROBLEMS.current()
        ]


class Search(BaseModel):
    """A page of series."""

    ask: Literal["search"] = "search"
    text: str = ""
    metric: str | None = None
    after: str = ""
    limit: int = Field(ge=1, le=MOST_ITEMS + 1)

    def answer(self, queries: Queries) -> tuple[list[Json], int]:
        """The page, and how many series fit in all."""
        return queries.series(self.text, self.after.encode(), self.limit, self.metric)


class Ranking(BaseModel):
    """The series that were most unusual in a period."""

    ask: Literal["ranking"] = "ranking"
    start_ms: int
    end_ms: int
    text: str
    limit: int = Field(ge=1, le=MOST_ITEMS)

    def answer(self, queries: Queries) -> Generator[None, None, tuple[list[Json], int]]:
        """The first of them, and how many were ranked."""
        return queries.ranking(self.start_ms, self.end_ms, self.text, self.limit)


class Events(BaseModel):
    """The events, which every shard knows."""

    ask: Literal["events"] = "events"
    series: Series | None
    start_ms: int | None
    end_ms: int | None
    kind: str | None
    limit: int = Field(ge=1)

    def answer(self, queries: Queries) -> list[Json]:
        """The latest that fit every part that is given."""
        key = self.series.key if self.series else None
        return queries.events(
            key, start_ms=self.start_ms, end_ms=self.end_ms, kind=self.kind, limit=self.limit
        )


class Rules(BaseModel):
    """The rules, which every shard knows."""

    ask: Literal["rules"] = "rules"

    def answer(self, queries: Queries) -> list[Json]:
        """All of them."""
        return queries.rules()


class Describe(BaseModel):
    """A series' state. Like all questions about one series, it gives None for an unknown one."""

    ask: Literal["describe"] = "describe"
    series: Series

    def answer(self, queries: Queries) -> Json | None:
        """Its latest verdict and its models."""
        return queries.describe(self.series.key)


class Forecast(BaseModel):
    """A series' next values."""

    ask: Literal["forecast"] = "forecast"
    series: Series
    steps: int = Field(ge=1, le=MOST_STEPS)
    every_ms: int | None

    def answer(self, queries: Queries) -> list[Json] | None:
        """The points."""
        return queries.forecast(self.series.key, self.steps, self.every_ms)


class Slices(BaseModel):
    """An aggregate's slices."""

    ask: Literal["slices"] = "slices"
    series: Series
    limit: int = Field(ge=1, le=MOST_ITEMS)

    def answer(self, queries: Queries) -> Json | None:
        """The most unusual ones, and the drill-down suggestions."""
        return queries.slices(self.series.key, self.limit)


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
        columns = {name: kept[name].tolist() for name in kept.dtype.names or ()}
        return {"resolution": resolution, "thinned": len(kept) < len(rows), "columns": columns}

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


def thin(rows: _Rows, most: int) -> _Rows:
    """At most `most` rows: of each run of neighbours the lowest, the highest and an anomaly."""
    if len(rows) <= most:
        return rows
    run = -(-len(rows) // ((most - 1) // 3))
    index = np.minimum(np.arange(-(-len(rows) // run) * run), len(rows) - 1).reshape(-1, run)
    values, anomalous = rows["value"][index], rows["anomaly"][index]
    starts = index[:, 0]
    picks = [
        starts + values.argmin(axis=1),
        starts + values.argmax(axis=1),
        (starts + anomalous.argmax(axis=1))[anomalous.any(axis=1)],
        index[-1, -1:],
    ]
    return rows.take(np.unique(np.concatenate(picks)))


SeriesQuestion = Describe | Forecast | Slices | History
Question = Count | Problems | Search | Ranking | Events | Rules | SeriesQuestion


class Inquiry(BaseModel):
    """A question for those of `shards` that a worker holds."""

    shards: list[int]
    question: Annotated[Question, Field(discriminator="ask")]
