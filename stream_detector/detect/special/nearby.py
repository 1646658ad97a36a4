"""Around a rise or dip whose time is loose, what the daily season has within an hour is normal.

The cells there have learned parts of the earlier ones. So they would report a job that is merely
late, or the recovery from a dip.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.times import MINUTE_MS
from stream_detector.detect.forecast import seasons
from stream_detector.detect.state.records import DAILY, DOWN, UP, Record

SIGMAS = 4.0  # by which the value may lie beyond those cells
_STEP_MS, _STEPS = 20 * MINUTE_MS, 3


@inner
def consult(state: Record, work: Record, verdict: Record) -> None:
    """Let such a value pass, and be learned."""
    if not (verdict.anomaly and max(state.hours.least[UP], state.hours.least[DOWN]) > 0):
        return
    wall_ms, level = work.time_ms + state.calendar.zone_offset_ms, work.opinions[DAILY].level
    low = high = work.predicted
    for step in range(-_STEPS, _STEPS + 1):
        _, visits, season = seasons.look_up(state, DAILY, wall_ms + step * _STEP_MS)
        if visits > seasons.TENTATIVE:
            low, high = min(low, level + season), max(high, level + season)
    low, high = low - SIGMAS * state.noise.scale[0], high + SIGMAS * state.noise.scale[0]
    if low <= work.value <= high:
        verdict.lower, verdict.upper = min(verdict.lower, low), max(verdict.upper, high)
        verdict.score, verdict.anomaly, work.is_off = 0.0, False, False
