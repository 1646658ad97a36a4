"""Whether a rule holds. Each decision takes its time as an argument."""

import functools
import math
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from stream_detector.alerting.findings import MODELS, Finding
from stream_detector.config.rules import Condition, During, Rule
from stream_detector.core.text import amount
from stream_detector.core.times import to_datetime
from stream_detector.schedule.recurrence import parse_recurrence

_recurrence = functools.lru_cache(maxsize=1024)(parse_recurrence)

_AGAINST = {"day": "a day earlier", "week": "a week earlier", "year": "a year earlier"}


class Breach(NamedTuple):
    """How a value breaks a condition. `figures` are fields of a Finding."""

    direction: str
    reason: str
    figures: dict[str, Any]


def is_due(during: During | None, time_ms: int, timezone: str) -> bool:
    """Whether `time_ms` is one of a rule's times."""
    if during is None:
        return True
    zone = ZoneInfo(timezone)
    return (
        (during.start is None or time_ms >= during.start)
        and (during.end is None or time_ms < during.end)
        and (not during.dates or to_datetime(time_ms, zone).date() in during.dates)
        and (during.schedule is None or _recurrence(during.schedule).covers(time_ms, zone))
    )


def answers(rule: Rule, finding: Finding) -> bool:
    """Whether `rule` raises an alert for `finding`."""
    condition = rule.condition
    if condition.kind == "silence":
        fits = finding.value is None
    elif condition.kind == "anomaly":
        fits = finding.source == MODELS and _is_strong_enough(condition, finding)
    else:
        return finding.source == rule.name
    return (
        fits
        and rule.match.covers(finding.subject.series)
        and is_due(rule.during, finding.time_ms, finding.subject.timezone)
    )


def _is_strong_enough(condition: Condition, finding: Finding) -> bool:
    if condition.direction not in ("both", finding.direction):
        return False
    if condition.tail_probability is not None:
        tails = 2 if condition.direction == "both" else 1
        if math.erfc(abs(finding.sigmas) / math.sqrt(2)) * tails / 2 > condition.tail_probability:
            return False
    return condition.significance is None or finding.significance >= condition.significance


def breach_of(condition: Condition, value: float, earlier: float | None) -> Breach | None:
    """How `value` breaks a fixed bound, or a limit on its change from `earlier`."""
    if condition.change_percent is None:
        return _past_bound(condition, value)
    if not earlier:  # no percentage of nothing
        return None
    percent = 100 * (value - earlier) / abs(earlier)
    direction = "up" if percent > 0 else "down"
    if abs(percent) <= condition.change_percent or condition.direction not in ("both", direction):
        return None
    room = abs(earlier) * condition.change_percent / 100
    when = _AGAINST.get(condition.against, f"of the previous {condition.period}")
    side = "above" if percent > 0 else "below"
    return Breach(
        direction,
        f"{amount(value)} is {abs(percent):,.0f}% {side} the {amount(earlier)} {when}.",
        {
            "expected": earlier,
            "lower": None if condition.direction == "up" else earlier - room,
            "upper": None if condition.direction == "down" else earlier + room,
            "score": abs(percent),
            "threshold": condition.change_percent,
        },
    )


def _past_bound(condition: Condition, value: float) -> Breach | None:
    if condition.above is not None and value > condition.above:
        direction, side, bound = "up", "above", condition.above
    elif condition.below is not None and value < condition.below:
        direction, side, bound = "down", "below", condition.below
    else:
        return None
    return Breach(
        direction,
        f"{amount(value)} is {side} the limit of {amount(bound)}.",
        {
            "lower": condition.below,
            "upper": condition.above,
            "score": 1 + abs(value - bound) / (abs(bound) or 1),
        },
    )
