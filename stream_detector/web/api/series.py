"""Series: the list, and each one's state, history, forecast and slices."""

import base64

from pydantic import Field

from stream_detector.config.base import Duration, FieldError, Time
from stream_detector.core.search import parse_search
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS
from stream_detector.engine.history import Resolution
from stream_detector.web.answers import series as answers
from stream_detector.web.api.parameters import OneSeries, Paged, Ranged, SearchText, known
from stream_detector.web.http.replies import Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers
from stream_detector.web.peers.history import History, as_points

routes = Routes()


class SeriesQuery(Paged):
    """Which series to list."""

    q: SearchText = ""
    metric: str | None = Field(None, description="One metric's whole name.")

    def after_key(self) -> str:
        """The key that `after` stands for."""
        try:
            return base64.b64decode(self.after or "", "-_", validate=True).decode()
        except ValueError:
            raise self.wrong_place() from None


class RankingQuery(Ranged):
    """The period to rank series for."""

    start: Time
    end: Time = Field(description="The first time that is left out.")
    q: SearchText = ""
    limit: int = Field(100, ge=1, le=questions.MOST_ITEMS)


class HistoryQuery(OneSeries, Ranged):
    """Which part of a series' past."""

    resolution: Resolution | None = Field(
        None, description="By default the finest that is kept for the whole range."
    )
    points: int = Field(
        2000, ge=10, le=5000, description="Past this many, only extremes and anomalies are given."
    )


class ForecastQuery(OneSeries):
    """How far to look ahead."""

    steps: int = Field(24, ge=1, le=questions.MOST_STEPS)
    every: Duration | None = Field(
        None, gt=0, le=366 * DAY_MS, description="By default the series' own step."
    )


class SlicesQuery(OneSeries):
    """How many slices."""

    limit: int = Field(100, ge=1, le=questions.MOST_ITEMS)


@routes.add("GET", "/api/v1/series", answers.SeriesList)
async def list_series(cluster: Peers, given: SeriesQuery) -> Json:
    """List and search series, in the order of their names. A whole name in `q` comes first."""

    def place(item: Json) -> bytes:
        return parse_search(given.q).place(Series(item["metric"], item["labels"]).key)

    search = questions.Search(
        text=given.q, metric=given.metric, after=given.after_key(), limit=given.limit + 1
    )
    found, missing = await cluster.ask_all(search)
    merged = sorted((item for page, _ in found for item in page), key=place)
    page = merged[: given.limit]
    has_more = len(merged) > len(page)
    return {
        "series": page,
        "total": sum(count for _, count in found),
        "next": base64.urlsafe_b64encode(place(page[-1])).decode() if has_more else None,
        "missing_shards": missing,
    }


@routes.add("GET", "/api/v1/ranking", answers.Ranking)
async def rank_series(cluster: Peers, given: RankingQuery) -> Json:
    """What changed in a period: all series by how unusual their kept values were, most first."""
    question = questions.Ranking(
        start_ms=given.start, end_ms=given.end, text=given.q, limit=given.limit
    )
    with cluster.scans.place():
        found, missing = await cluster.ask_all(question)
    merged = sorted(
        (item for page, _ in found for item in page),
        key=lambda item: (-item["score"], Series(item["metric"], item["labels"]).key),
    )
    total = sum(count for _, count in found)
    return {"series": merged[: given.limit], "total": total, "missing_shards": missing}


@routes.add("GET", "/api/v1/models", answers.SeriesState)
async def get_models(cluster: Peers, given: OneSeries) -> Json:
    """A series' latest verdict, warm-up state, models and special models."""
    _, state = await given.find(cluster)
    return state


@routes.add("GET", "/api/v1/history", answers.History)
async def get_history(cluster: Peers, given: HistoryQuery) -> Json:
    """A series' values with their bands.

    Without a range: its last day or its last 500 steps, whichever is longer. An hour or a day
    gives its start in UTC, and the means of its values and of their bands.
    """
    series, _ = await given.find(cluster)
    question = History(
        series=series,
        start_ms=given.start,
        end_ms=given.end,
        usual_span_ms=DAY_MS,
        resolution=given.resolution,
        most_points=given.points,
    )
    found = await read_history(cluster, question)
    points = as_points(found.pop("columns"))
    return {**series._asdict(), **found, "history": points}


@routes.add("GET", "/api/v1/forecast", answers.Forecast)
async def get_forecast(cluster: Peers, given: ForecastQuery) -> Json:
    """A series' next values, in a band that widens with the horizon.

    It anticipates holidays and special models. It is empty while the series is warming up.
    """
    series, state = await given.find(cluster)
    question = questions.Forecast(series=series, steps=given.steps, every_ms=given.every)
    points = known(series, await cluster.ask_owner(question))
    return {**series._asdict(), "warming_up": state["warming_up"], "forecast": points}


@routes.add("GET", "/api/v1/slices", answers.Slices)
async def get_slices(cluster: Peers, given: SlicesQuery) -> Json:
    """Drill down: an aggregate's most unusual slices, and the faults that its total hid."""
    series, _ = await given.find(cluster)
    found = await cluster.ask_owner(questions.Slices(series=series, limit=given.limit))
    return {**series._asdict(), **known(series, found)}


async def read_history(cluster: Peers, question: History) -> Json:
    """The answer to `question`, or the error that says why there is none."""
    found: Json = known(question.series, await cluster.ask_owner(question))
    if found["columns"] is None:
        problem = f"the range holds over {question.most_rows} values; shorten it, or ask for hours"
        raise FieldError("", "resolution", problem)
    return found
