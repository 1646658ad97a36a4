"""Sets of calendar days that recur. A day is its number, counted from 1 January 1970."""

import calendar
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from dateutil.easter import easter

# Spelled out, because the names in `calendar` follow the locale and ours are stored.
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    "January", "February", "March", "April", "May", "June",
    "July", "August", "September", "October", "November", "December",
)  # fmt: skip
WORKING_DAYS = frozenset(range(5))
WEEKEND = frozenset((5, 6))
ALL_DAYS = WORKING_DAYS | WEEKEND

Direction = Literal[1, -1]

_EPOCH_ORDINAL = date(1970, 1, 1).toordinal()


def day_of(when: date) -> int:
    """The number of a date."""
    return when.toordinal() - _EPOCH_ORDINAL


def date_of(day: int) -> date:
    """The date of a number."""
    return date.fromordinal(day + _EPOCH_ORDINAL)


def weekday_of(day: int) -> int:
    """0 for a Monday, up to 6 for a Sunday."""
    return (day + 3) % 7


def month_of(when: date) -> int:
    """The number of a date's month, counted from January of the year 0."""
    return when.year * 12 + when.month - 1


@functools.lru_cache(maxsize=4096)
def days_in_month(month: int, weekdays: frozenset[int]) -> tuple[int, ...]:
    """The days of a month that fall on one of `weekdays`."""
    year, index = divmod(month, 12)
    first = day_of(date(year, index + 1, 1))
    length = calendar.monthrange(year, index + 1)[1]
    return tuple(day for day in range(first, first + length) if weekday_of(day) in weekdays)


@dataclass(frozen=True)
class Weekly:
    """Some days of every week."""

    weekdays: frozenset[int]

    def walk(self, day: int, direction: Direction) -> Iterator[int]:
        """The days of the set from `day` on, forwards or backwards."""
        return (d for d in itertools.count(day, direction) if weekday_of(d) in self.weekdays)

    def __str__(self) -> str:
        named = {ALL_DAYS: "day", WORKING_DAYS: "weekday", WEEKEND: "weekend"}
        *others, last = (WEEKDAYS[weekday] for weekday in sorted(self.weekdays))
        listed = f"{', '.join(others)} and {last}" if others else last
        return f"every {named.get(self.weekdays, listed)}"


@dataclass(frozen=True)
class Cycle:
    """Every `period` days, before and after `anchor`. Any of its days makes an equal anchor."""

    period: int
    anchor: int = field(compare=False)
    phase: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "phase", self.anchor % self.period)

    def walk(self, day: int, direction: Direction) -> Iterator[int]:
        """The days of the set from `day` on, forwards or backwards."""
        ahead = (self.anchor - day) * direction % self.period
        return itertools.count(day + ahead * direction, self.period * direction)

    def __str__(self) -> str:
        if self.period % 7:
            return f"every {self.period} days"
        return f"every {self.period // 7} weeks, {WEEKDAYS[weekday_of(self.anchor)]}"


@dataclass(frozen=True)
class Monthly:
    """The `nth` day among a month's `weekdays`, every `period` months. -1 is the last.

    A month that has no such day is left out.
    """

    nth: int
    weekdays: frozenset[int] = ALL_DAYS
    period: int = 1
    anchor: int = field(default=0, compare=False)
    phase: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "phase", self.anchor % self.period)

    @property
    def is_quarterly(self) -> bool:
        """Whether it counts from the start or from the end of each calendar quarter."""
        return self.period == 3 and self.phase == (0 if self.nth > 0 else 2)

    @property
    def needs_anchor(self) -> bool:
        """Whether its name leaves open which months are meant."""
        return self.period not in (1, 12) and not self.is_quarterly

    def walk(self, day: int, direction: Direction) -> Iterator[int]:
        """The days of the set from `day` on, forwards or backwards."""
        for month in Cycle(self.period, self.anchor).walk(month_of(date_of(day)), direction):
            if not 1 <= month // 12 <= 9998:
                return
            days = days_in_month(month, self.weekdays)
            if abs(self.nth) <= len(days):
                found = days[self.nth - 1 if self.nth > 0 else self.nth]
                if (found - day) * direction >= 0:
                    yield found

    def __str__(self) -> str:
        if self.period == 12 and self.weekdays == ALL_DAYS and self.nth > 0:
            return f"every {self.nth} {MONTHS[self.phase]}"
        if self.needs_anchor:
            return f"every {self.period} months, {self._position()}"
        scope = {1: "the month", 3: "the quarter"}.get(self.period) or MONTHS[self.phase]
        return f"{self._position()} of {scope}"

    def _position(self) -> str:
        rank = _ordinal(abs(self.nth))
        if self.nth < 0:
            rank = "last" if self.nth == -1 else f"{rank} last"
        if self.weekdays == ALL_DAYS:
            return rank if self.nth > 0 else f"{rank} day"
        if self.weekdays == WORKING_DAYS:
            return f"{rank} working day"
        return f"{rank} {WEEKDAYS[min(self.weekdays)]}"


@dataclass(frozen=True)
class Easter:
    """Easter Sunday, by the Western reckoning."""

    def walk(self, day: int, direction: Direction) -> Iterator[int]:
        """The days of the set from `day` on, forwards or backwards."""
        years = range(date_of(day).year, 9999 if direction > 0 else 0, direction)
        return (d for year in years if ((d := day_of(easter(year))) - day) * direction >= 0)

    def __str__(self) -> str:
        return "Easter"


@dataclass(frozen=True)
class Shifted:
    """The days `by` days after those of `base`."""

    base: Monthly | Easter
    by: int

    def walk(self, day: int, direction: Direction) -> Iterator[int]:
        """The days of the set from `day` on, forwards or backwards."""
        return (d + self.by for d in self.base.walk(day - self.by, direction))

    def __str__(self) -> str:
        distance = "day" if abs(self.by) == 1 else f"{abs(self.by)} days"
        return f"{distance} {'after' if self.by > 0 else 'before'} {self.base}"


Days = Weekly | Cycle | Monthly | Easter | Shifted


def every(period: int, anchor: int) -> Days:
    """Every `period` days, in the form that has the plainest name."""
    if period in (1, 7):
        return Weekly(ALL_DAYS if period == 1 else frozenset([weekday_of(anchor)]))
    return Cycle(period, anchor)


def shifted(days: Days, by: int) -> Days:
    """The days `by` days after `days`, in the form that has the plainest name."""
    if isinstance(days, Weekly):
        return Weekly(frozenset((weekday + by) % 7 for weekday in days.weekdays))
    if isinstance(days, Cycle):
        return Cycle(days.period, days.anchor + by)
    if isinstance(days, Shifted):
        return shifted(days.base, days.by + by)
    return Shifted(days, by) if by else days


def anchor_text(days: Days) -> str | None:
    """The date or month to count from, for days whose name alone does not place them."""
    if isinstance(days, Shifted):
        return anchor_text(days.base)
    if isinstance(days, Cycle):
        return date_of(days.anchor).isoformat()
    if isinstance(days, Monthly) and days.needs_anchor:
        return f"{days.anchor // 12:04}-{days.anchor % 12 + 1:02}"
    return None


def _ordinal(number: int) -> str:
    ending = "th" if 10 < number < 14 else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{ending}"
