"""What callers give in more than one route."""

from typing import Annotated, Any, Self

import orjson
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from stream_detector.config.base import FieldError, Section, Time
from stream_detector.core.search import parse_search
from stream_detector.core.series import Series
from stream_detector.web.http.replies import ApiError, Json
from stream_detector.web.peers.client import Peers, unavailable
from stream_detector.web.peers.questions import MOST_ITEMS, Describe, Search


def _from_json(given: Any) -> Any:
    try:
        return orjson.loads(given) if isinstance(given, str) else given
    except orjson.JSONDecodeError:
        raise ValueError('must be a JSON object, such as {"region":"eu"}') from None


Labels = Annotated[dict[str, str], Field(max_length=200), BeforeValidator(_from_json)]


def _searchable(text: str) -> str:
    parse_search(text)
    return text


SearchText = Annotated[
    str,
    Field(
        max_length=1000,
        description='Terms that must all fit: a word, `name*`, `label=value` or `name{label="x"}`.',
    ),
    AfterValidator(_searchable),
]


class Nothing(Section):
    """No parameters."""


class Paged(Section):
    """A place in a list."""

    limit: int = Field(100, ge=1, le=MOST_ITEMS)
    after: str | None = Field(None, description="The `next` of the page before.")

    def offset(self) -> int:
        """The place, in a list that is paged by counting."""
        after = self.after or "0"
        if not (after.isascii() and after.isdecimal() and len(after) < 10):
            raise self.wrong_place()
        return int(after)

    def page(self, name: str, items: list[Json]) -> Json:
        """This page of a list that is at hand from its start."""
        start, end = self.offset(), self.offset() + self.limit
        return {name: items[start:end], "next": str(end) if end < len(items) else None}

    def wrong_place(self) -> FieldError:
        """The error for an `after` that no page gave."""
        return FieldError("", "after", f"{self.after!r:.60} is not the 'next' of an earlier page")


class Ranged(Section):
    """A range of time."""

    start: Time | None = None
    end: Time | None = Field(None, description="The first time that is left out.")

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ApiError(400, "end: must be after start", field="end")
        return self


class OneSeries(Section):
    """The name of a series."""

    metric: str
    labels: Labels | None = Field(None, description="Needed unless the metric has one series.")

    async def find(self, cluster: Peers) -> tuple[Series, Json]:
        """The series that is meant, and its state."""
        series = Series(self.metric, self.labels or {})
        if self.labels is None:
            found, missing = await cluster.ask_all(Search(metric=self.metric, limit=1))
            total = sum(count for _, count in found)
            if total == 1 and not missing:
                series = next(Series(self.metric, page[0]["labels"]) for page, _ in found if page)
        state = await cluster.ask_owner(Describe(series=series))
        if state is None and self.labels is None:
            if total > 1:
                raise FieldError("", "labels", f"{self.metric} has {total} series; name one")
            if missing:
                raise unavailable(missing)
        return series, known(series, state)


def known(series: Series, answer: Any) -> Any:
    """A shard's answer about a series, unless it has no such series."""
    if answer is None:
        field = "labels" if series.labels else "metric"
        raise ApiError(404, f"there is no series {series!s:.300}", field=field)
    return answer
