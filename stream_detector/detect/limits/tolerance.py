"""What all of a series' limits are multiplied by: its youth, feedback and its own incidents."""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS
from stream_detector.detect import clock
from stream_detector.detect.state.records import GROWTH, TINIEST, Record

YOUNG_VALUES = 6.0
YOUNG_DAYS = 0.4
DAILY_EASE = 0.18
GROWTH_FACTOR = 1.3  # what fills a gauge comes in lumps
RAISE_PER_INCIDENT = 0.15

_MOST_SELF_RAISED = 1.5
_ANNOUNCED_FROM = 1.25
_FALSE_ALARM_FACTOR = 1.25
_MOST_FROM_FEEDBACK = 4.0

RAISED_TEXT = (
    "This series has had many incidents, so it has raised its own threshold, by at most "
    f"{_MOST_SELF_RAISED - 1:.0%}. That wears off as it stays quiet."
)

STATE = Schema(
    Field("margin", "f8"),  # added to the limits after an accepted shift
    Field("factor", "f4", start=1.0),  # from false alarms
    Field("incidents", "f4"),  # how many there were in about the last day
    Field("false_alarms", "i4"),
    Field("is_announced", "?"),
)


@inner
def self_raised(state: Record) -> float:
    """The factor by which frequent incidents have raised the threshold."""
    excess = max(state.tolerance.incidents - 1, 0.0)
    return float(min(1 + RAISE_PER_INCIDENT * excess, _MOST_SELF_RAISED))


@inner
def is_newly_raised(state: Record) -> bool:
    """Whether it is time to announce that the series has raised its own threshold."""
    own, raised = state.tolerance, self_raised(state)
    is_new = raised >= _ANNOUNCED_FROM and not own.is_announced
    own.is_announced = raised >= _ANNOUNCED_FROM or (own.is_announced and raised > 1)
    return is_new


@inner
def caution(state: Record, profile: Record) -> float:
    """The factor. A young series knows its errors poorly; a daily one is seldom unlucky."""
    age_days = clock.age_ms(state) * (1 / DAY_MS)
    youth = 1 + YOUNG_VALUES / state.forecast.count + YOUNG_DAYS / (1 + age_days)
    ease = 1 - DAILY_EASE * min(state.clock.step_ms * (1 / DAY_MS), 1.0)
    ease *= GROWTH_FACTOR if state.reading.mode == GROWTH else 1.0
    return float(youth * ease * state.tolerance.factor * self_raised(state) / profile.sensitivity)


@inner
def relax(state: Record, elapsed_ms: int) -> None:
    """Let what incidents and accepted shifts added to the threshold wear off, over about a day."""
    own = state.tolerance
    if own.incidents or own.margin:
        kept = 1 / (1 + elapsed_ms / max(DAY_MS, 24 * state.clock.step_ms))
        own.incidents = own.incidents * kept if own.incidents > 1e-3 else 0.0
        matters = own.margin > 1e-3 * state.noise.scale[0] + TINIEST
        own.margin = own.margin * kept if matters else 0.0


def set_false_alarms(state: Record, count: int) -> None:
    """Say how many of the series' incidents people have called false alarms."""
    count = state.tolerance.false_alarms = max(int(count), 0)
    state.tolerance.factor = min(_FALSE_ALARM_FACTOR ** min(count, 100), _MOST_FROM_FEEDBACK)
