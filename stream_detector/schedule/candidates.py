"""The schedules that an anomaly could be part of, each with its allowance for chance.

A schedule is believed when the probability that chance made its occurrences is below its
allowance. Schedules that people often use get more, and large families share theirs. The
allowances thus bound the rate of false patterns, and settle which of two that both fit is taken.
"""

from collections.abc import Iterable, Iterator

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.schedule.days import (
    ALL_DAYS,
    WEEKEND,
    WORKING_DAYS,
    Cycle,
    Days,
    Easter,
    Monthly,
    Shifted,
    Weekly,
    date_of,
    days_in_month,
    month_of,
    shifted,
    weekday_of,
)

_DAILY = 1e-2
_WEEKLY = 5e-3
_MONTHLY = 1.5e-3
_QUARTERLY = 1e-3
_YEARLY = 1e-3
_MONTH_PERIODS = {1: _MONTHLY, 2: 2e-4, 3: 3e-4, 4: 2e-4, 6: 2e-4, 12: _YEARLY}
_LONGEST_WEEKS = 26
_LONGEST_DAYS = 100
# Carnival, Maundy Thursday to Easter Monday, Ascension, Whitsun and Corpus Christi.
_DAYS_FROM_EASTER = (-48, -47, -3, -2, -1, 0, 1, 39, 49, 50, 60)
_INTERVALS_MS = (
    *(minutes * MINUTE_MS for minutes in (5, 10, 15, 20, 30, 45, 90)),
    *(hours * HOUR_MS for hours in range(1, 72) if hours % 24),
)


def day_candidates(day: int, earlier_days: Iterable[int]) -> Iterator[tuple[Days, float]]:
    """Sets of days that hold `day`. `earlier_days` suggest the lengths of cycles."""
    weekday = weekday_of(day)
    yield Weekly(ALL_DAYS), _DAILY
    yield Weekly(WORKING_DAYS if weekday in WORKING_DAYS else WEEKEND), _WEEKLY / 2
    yield Weekly(frozenset([weekday])), _WEEKLY
    yield from _in_months(day)
    yield from _moving_feasts(day)
    gaps = {day - earlier for earlier in earlier_days}
    for period in sorted(gaps | {gap // 2 for gap in gaps if gap % 2 == 0}):
        if period % 7 == 0 and 2 <= period // 7 <= _LONGEST_WEEKS:
            yield Cycle(period, day), _WEEKLY / 2 / (period // 7)
        elif period % 7 and 2 <= period <= _LONGEST_DAYS:
            yield Cycle(period, day), _MONTHLY / period


def interval_candidates(gaps_ms: Iterable[int]) -> Iterator[tuple[int, float]]:
    """The round periods nearest to the gaps between an anomaly and the few before it."""
    periods = {
        min(_INTERVALS_MS, key=lambda period_ms: abs(period_ms - gap_ms / parts))
        for gap_ms in gaps_ms
        for parts in (1, 2)
        if gap_ms / parts <= _INTERVALS_MS[-1] + HOUR_MS
    }
    for period_ms in sorted(periods):
        yield period_ms, 2e-3 if DAY_MS % period_ms == 0 else 2e-4


def _in_months(day: int) -> Iterator[tuple[Days, float]]:
    month = month_of(date_of(day))
    for nth, weekdays, share in _positions(day, month):
        for period, allowance in _MONTH_PERIODS.items():
            days = Monthly(nth, weekdays, period, month)
            is_edge = days.is_quarterly and abs(nth) == 1
            yield days, share * (_QUARTERLY if is_edge else allowance)


def _positions(day: int, month: int) -> Iterator[tuple[int, frozenset[int], float]]:
    """The ways to place a day in its month, and how usual each is beside the plain date."""
    weekday = frozenset([weekday_of(day)])
    for weekdays, from_start, from_end in (
        (ALL_DAYS, (1.0,) * 28 + (0.5,) * 3, (1.0, 0.1, 0.1)),
        (weekday, (0.9,) * 4, (0.95,)),
        (WORKING_DAYS, (0.8, 0.1, 0.1), (0.8, 0.1)),
    ):
        days = days_in_month(month, weekdays)
        if day in days:
            before, after = days.index(day), len(days) - 1 - days.index(day)
            if before < len(from_start):
                yield before + 1, weekdays, from_start[before]
            if after < len(from_end):
                yield -after - 1, weekdays, from_end[after]


def _moving_feasts(day: int) -> Iterator[tuple[Days, float]]:
    from_easter = day - next(Easter().walk(day + 100, -1))
    if from_easter in _DAYS_FROM_EASTER:
        yield shifted(Easter(), from_easter), _YEARLY
    # The day after a floating holiday, such as the Friday after Thanksgiving.
    eve = date_of(day - 1)
    if eve.day <= 28:
        holiday = Monthly((eve.day + 6) // 7, frozenset([eve.weekday()]), 12, month_of(eve))
        yield Shifted(holiday, 1), _YEARLY / 4
