"""Puts an anomaly into words."""

import math
from collections.abc import Sequence
from datetime import tzinfo

from stream_detector.core.times import DAY_MS, to_datetime
from stream_detector.core.units import per_second, quantity
from stream_detector.detect.forecast.holt_winters import horizon_rate
from stream_detector.detect.signals.registry import BAND, SIGNALS
from stream_detector.detect.signals.signal import Facts
from stream_detector.detect.state.records import (
    DAILY,
    GROWTH,
    MODEL_NAMES,
    MONTHLY,
    RATE,
    WEEKLY,
    Record,
)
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


def against_band(facts: Facts, usual: str, horizon: int, is_growth: bool) -> str:
    """Such as `412 is 64% below the 1,150 usual for Tuesday 14:00.`"""
    value, expected = facts.value, facts.expected
    difference = abs(value - expected)
    if abs(expected) < 1e-6 * difference:  # a level on its way down to nothing
        expected = 0.0
    side = "above" if value > expected else "below"
    share = difference / expected if expected > 0 and value >= 0 else math.inf
    if 0.01 <= share < 2:
        distance = f"{share:.0%} {side}"
    elif 2 <= share < 100:
        distance = f"{value / expected:.3g} times"
    else:
        distance = f"{quantity(difference, facts.unit)} {side}"
    found, wanted = facts.amounts(value, expected)
    reason = f"{'Growth of ' if is_growth else ''}{found} is {distance} the {wanted} {usual}"
    if horizon:
        reason += f", and the last {1 / horizon_rate(horizon):.0f} values or so lean the same way"
    return reason + "."


def explain(
    evidence: Record,
    verdict: tuple[float, float, int],
    time_ms: int,
    unit: str,
    zone: tzinfo,
    specials: Sequence[str],
) -> Explanation:
    """Why a value is anomalous, from its EVIDENCE and its verdict's value, expectation and step.

    `unit` is that of the readings as they arrive.
    """
    _, mode, value, expected, horizon, kind, finding, *opinions, _ = evidence
    number, _, _, measured, usual, _ = finding
    signal = None if number == BAND else SIGNALS[number]
    is_growth = mode == GROWTH and not (signal and signal.quotes_readings)
    if not is_growth:
        value, expected = verdict[:2]
    unit = per_second(unit) if is_growth or mode == RATE else unit
    facts = Facts(value, expected, measured, usual, unit, verdict[2], specials)
    if signal is None:
        reason = against_band(facts, usual_for(kind, time_ms, verdict[2], zone), horizon, is_growth)
    else:
        reason = signal.reason(facts)
        reason = reason.replace("he value", "he growth") if is_growth else reason
    scores = model_scores(specials, *(each.tolist() for each in opinions))
    return Explanation("up" if value > expected else "down", scores, reason)
