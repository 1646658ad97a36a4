"""Puts an anomaly into words."""

import math
from collections.abc import Sequence
from datetime import tzinfo

from stream_detector.core.text import amount
from stream_detector.core.times import DAY_MS, to_datetime
from stream_detector.detect.forecast.holt_winters import horizon_rate
from stream_detector.detect.state.schema import DAILY, MODEL_NAMES, MONTHLY, WEEKLY
from stream_detector.detect.verdicts import Explanation, ModelScore

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def model_scores(
    specials: Sequence[str],
    predictions: Sequence[float],
    scores: Sequence[float],
    counted: Sequence[int],
) -> list[ModelScore]:
    """The models that had a prediction."""
    every = zip((*MODEL_NAMES, *specials), predictions, scores, map(bool, counted), strict=False)
    return [ModelScore(*each) for each in every if not math.isnan(each[2])]


def usual_for(kind: int, time_ms: int, step_ms: int, zone: tzinfo) -> str:
    """What a model's prediction stands for, such as `usual for Tuesday 14:00`."""
    if kind not in (DAILY, WEEKLY, MONTHLY):
        return "expected from recent values"
    local = to_datetime(time_ms, zone)
    day = f"day {local.day} of the month" if kind == MONTHLY else _WEEKDAYS[local.weekday()]
    clock = f" {local.hour:02}:{local.minute:02}" if step_ms < 0.9 * DAY_MS else ""
    return f"usual for {day}{clock}"


def explain(
    value: float, expected: float, usual: str, horizon: int, models: list[ModelScore]
) -> Explanation:
    """Such as `412 is 64% below the 1,150 usual for Tuesday 14:00.`"""
    difference = abs(value - expected)
    side = "above" if value > expected else "below"
    share = difference / expected if expected > 0 and value >= 0 else math.inf
    if 0.01 <= share < 2:
        distance = f"{share:.0%} {side}"
    elif 2 <= share < 100:
        distance = f"{value / expected:.3g} times"
    else:
        distance = f"{amount(difference)} {side}"
    reason = (
        f"{_number(value, difference)} is {distance} the {_number(expected, difference)} {usual}"
    )
    if horizon:
        reason += f", and the last {1 / horizon_rate(horizon):.0f} values or so lean the same way"
    return Explanation("up" if value > expected else "down", models, reason + ".")


def _number(number: float, difference: float) -> str:
    """With as many digits as it takes to show the difference."""
    if abs(number) < 1e-6 * difference < 1e-3:  # a level on its way down to nothing
        return "0"
    if abs(number) < 100 * difference or not 0 < difference < 100:
        return amount(number)
    return f"{number:,.{max(1 - math.floor(math.log10(difference)), 0)}f}"
