"""The methods that look back, run on a series' kept history."""

from typing import Literal

from pydantic import Field

from stream_detector.config.base import Zone
from stream_detector.config.metrics import MetricSettings
from stream_detector.core.times import WEEK_MS
from stream_detector.engine.history import Resolution
from stream_detector.web.analyst import run_analysis
from stream_detector.web.answers import series as answers
from stream_detector.web.api.parameters import OneSeries, Ranged
from stream_detector.web.api.series import read_history
from stream_detector.web.http.replies import Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers
from stream_detector.web.peers.history import History

routes = Routes()

_MOST_VALUES = 20_000
_METHOD_OPTIONS = {"method", "confidence", "sigma", "side", "forecast", "seconds"}


class AnalysisRequest(OneSeries, Ranged):
    """Which values to analyze, and how."""

    resolution: Resolution | None = Field(
        None, description="By default the finest that is kept for the whole range."
    )
    method: Literal["gesd", "structural", "select", "vote"] | None = Field(
        None, description="By default the series' length decides."
    )
    confidence: float | None = Field(None, gt=0.501, lt=1)
    sigma: float | None = Field(None, ge=0.7, le=7, description="Instead of `confidence`.")
    side: Literal["both", "above", "below"] = "both"
    forecast: int = Field(
        0, ge=0, le=questions.MOST_STEPS, description="How many steps to look ahead."
    )
    seconds: float = Field(10, ge=0.1, le=60, description="The budget of the structural sampler.")
    timezone: Zone | None = Field(None, description="By default the metric's.")
    holidays: str | None = Field(None, max_length=20, description="By default the metric's.")
    points: bool = Field(False, description="Also give every value with its expected range.")


@routes.add("POST", "/api/v1/analyses", answers.Analysis, only_reads=True)
async def analyze(cluster: Peers, given: AnalysisRequest) -> Json:
    """Look back over a series' history with one of the four methods, and wait for the result.

    Without a range: its last four weeks or its last 500 steps, whichever is longer.
    """
    with cluster.analyses.place():
        series, _ = await given.find(cluster)
        question = History(
            series=series,
            start_ms=given.start,
            end_ms=given.end,
            usual_span_ms=4 * WEEK_MS,
            resolution=given.resolution,
            most_rows=_MOST_VALUES,
        )
        history = await read_history(cluster, question)
        settings = cluster.settings_for(series)
        options = _options(given, settings, history["resolution"])
        async with cluster.analysis_turn:
            columns = history["columns"]
            found = await run_analysis(columns["time_ms"], columns["value"], options)
    if not given.points:
        del found["points"]
    return {**series._asdict(), "resolution": history["resolution"], **found}


def _options(given: AnalysisRequest, settings: MetricSettings, resolution: Resolution) -> Json:
    """What the caller asked for, with the metric's own calendar."""
    return {
        **given.model_dump(include=_METHOD_OPTIONS),
        "holidays": given.holidays or settings.holidays,
        "events": settings.special_days,
        "calendar": settings.calendar and str(settings.calendar),
        # Days are rolled up in UTC, and in a zone to the west each would fall on the date before.
        "zone": "UTC" if resolution == "day" else given.timezone or settings.timezone,
    }
