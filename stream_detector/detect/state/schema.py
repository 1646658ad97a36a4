"""All that is stored of one series: one record from each part of the detector.

Stored fields migrate by name (see `core.schema`), so a part can add one with a start value and
nothing else. The records that every value touches come first, so that they share few cache lines.
"""

from stream_detector.core.schema import Field, Schema
from stream_detector.detect import clock, runs, scoring
from stream_detector.detect.forecast import holt_winters, seasons
from stream_detector.detect.limits import extremes, holds, hours, noise, peaks, tolerance
from stream_detector.detect.readings import counters, gauges, reading
from stream_detector.detect.signals import registry
from stream_detector.detect.special import bursts, match
from stream_detector.detect.state.records import MODELS

STATE = Schema(
    Field("calendar", match.CALENDAR),
    Field("reading", reading.STATE),
    Field("gauge", gauges.STATE),
    Field("counter", counters.STATE),
    Field("forecast", holt_winters.STATE),
    Field("models", holt_winters.MODEL, MODELS),
    Field("scoring", scoring.STATE),
    Field("tolerance", tolerance.STATE),
    Field("noise", noise.STATE),
    Field("holds", holds.STATE),
    Field("peaks", peaks.STATE),
    Field("hours", hours.STATE),
    Field("extremes", extremes.STATE),
    Field("run", runs.RUN),
    Field("incident", runs.INCIDENT),
    Field("signals", registry.STATE),
    Field("clock", clock.STATE),
    Field("burst", bursts.STATE),
    Field("special", match.STATE),
    Field("peak_history", peaks.HISTORY),
    Field("hour_history", hours.HISTORY),
    Field("season", "u4", seasons.CELLS),
    version=2,
)


def offset_of(path: str) -> int:
    """Where a field such as `clock.recent_ms` starts in a series' state, in bytes."""
    dtype, offset = STATE.dtype, 0
    for name in path.split("."):
        dtype, start = dict(dtype.fields or {})[name][:2]
        offset += start
    return offset
