"""What one shard can be asked. A question is JSON, so that it can travel to another worker."""

from collections.abc import Generator
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.core.times import format_time
from stream_detector.engine.queries import Queries
from stream_detector.web.http.replies import Json
from stream_detector.web.peers.history import History, Preview

MOST_STEPS = 2000
MOST_ITEMS = 1000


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


class Overrides(BaseModel):
    """The overrides, which every shard knows."""

    ask: Literal["overrides"] = "overrides"

    def answer(self, queries: Queries) -> list[Json]:
        """All of them."""
        return queries.overrides()


class Skipped(BaseModel):
    """The values that the shard's models could not take."""

    ask: Literal["skipped"] = "skipped"

    def answer(self, queries: Queries) -> list[Json]:
        """Their counts by metric and cause, each with a sample."""
        return queries.skipped()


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


SeriesQuestion = Describe | Forecast | Slices | History
_ShardQuestion = Count | Search | Ranking | Preview | Skipped
_SharedQuestion = Problems | Events | Rules | Overrides
Question = _ShardQuestion | _SharedQuestion | SeriesQuestion


class Inquiry(BaseModel):
    """A question for those of `shards` that a worker holds."""

    shards: list[int]
    question: Annotated[Question, Field(discriminator="ask")]
