"""Reads schedules such as `last Friday of the month 22:00-02:00`."""

import functools
import re
from datetime import date
from typing import NoReturn

from stream_detector.core.errors import InputError
from stream_detector.core.text import suggestion
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, parse_duration
from stream_detector.schedule.days import (
    ALL_DAYS,
    MONTHS,
    WEEKDAYS,
    WEEKEND,
    WORKING_DAYS,
    Days,
    Easter,
    Monthly,
    Weekly,
    day_of,
    every,
    month_of,
    shifted,
    weekday_of,
)
from stream_detector.schedule.spans import Interval, OnDays, Recurrence, follows_clock

__all__ = ["Recurrence", "parse_recurrence"]

_MAX_CHARACTERS = 200
_MAX_LENGTH_MS = 366 * DAY_MS
_MONTH_LENGTHS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_FILLERS = {"the", "on", "at", "and", "counted"}
_RANKS = {"first": 1, "second": 2, "other": 2, "third": 3, "fourth": 4, "fifth": 5, "sixth": 6}
_COUNTS = {"two": "2", "three": "3", "four": "4", "five": "5", "six": "6", "twelve": "12"}
_WEEKDAY_WORDS = {
    word: index
    for index, name in enumerate(map(str.lower, WEEKDAYS))
    for word in (name, f"{name}s", name[:3])
}
_MONTH_WORDS = {
    word: index for index, name in enumerate(map(str.lower, MONTHS)) for word in (name, name[:3])
}
_GROUPS = {"day": ALL_DAYS, "weekday": WORKING_DAYS, "weekend": WEEKEND}
_UNITS = ("minute", "hour", "day", "week", "month")
_VOCABULARY = (
    *WEEKDAYS, *MONTHS, *_RANKS, *_GROUPS, *_UNITS, *(f"{unit}s" for unit in _UNITS),
    "every", "last", "working", "quarter", "year", "before", "after", "Easter", "from", "for", "of",
)  # fmt: skip
_CLOCK = r"(\d{1,2}):(\d\d)"


@functools.lru_cache(maxsize=4096)
def parse_recurrence(text: str) -> Recurrence:
    """The schedule that `text` names, or an InputError that says what is wrong with it."""
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"a schedule may have {_MAX_CHARACTERS} characters, not {len(text)}")
    return _Parser(text).recurrence()


class _Parser:
    """Recursive descent over lower-case words. The anchor, from `from` on, is kept apart."""

    def __init__(self, text: str) -> None:
        self._text = text
        plain = re.sub(r"(?<=\d) ?[-–] ?(?=\d)", "-", " ".join(text.lower().split()))
        plain = re.sub(r"\b(working|business) day\b", "weekday", plain).replace(",", " ")
        plain = re.sub(r"\bfrom (\S+) to (?=\d)", r"\1-", plain)
        words = [_COUNTS.get(word, word) for word in plain.split() if word not in _FILLERS]
        cut = words.index("from") if "from" in words else len(words)
        self._words, self._anchor = words[:cut], " ".join(words[cut:])

    def recurrence(self) -> Recurrence:
        found = self._interval() or OnDays(self._days(), *self._hours())
        if self._words:
            self._expected("hours such as '10:00-14:00', or nothing more")
        if self._anchor:
            self._fail(f"it takes no '{self._anchor}'")
        return found

    def _interval(self) -> Interval | None:
        match = self._take(r"every (?:(\d{1,4}) )?(hour|minute)s?")
        if not match:
            return None
        period_ms = int(match[1] or 1) * (HOUR_MS if match[2] == "hour" else MINUTE_MS)
        length_ms = self._length() or self._expected("a length such as 'for 10m'")
        if length_ms >= period_ms:
            self._fail("each span must be shorter than the time between spans")
        if follows_clock(period_ms):
            clock = self._take_anchor(_CLOCK, "02:00") if self._anchor else None
            anchor_ms = self._clock_ms(*clock.groups()) if clock else 0
        else:
            start = self._take_anchor(rf"(\S+) {_CLOCK} utc", "2026-01-25 02:00 UTC")
            anchor_ms = day_of(self._date(start[1])) * DAY_MS + self._clock_ms(start[2], start[3])
        return Interval(period_ms, length_ms, anchor_ms)

    def _days(self) -> Days:
        if match := self._take(r"(?:(\d{1,2}) )?days? (before|after)"):
            by = int(match[1] or 1) * (1 if match[2] == "after" else -1)
            return shifted(self._unshifted_days(), by)
        return self._unshifted_days()

    def _unshifted_days(self) -> Days:
        is_every = self._take("every")
        if self._take("easter(?: sunday)?"):
            return Easter()
        days: Days | None
        if days := self._date_of_year() or self._weekly():
            return days
        if is_every and "of" not in self._words[:4] and (days := self._cycle()):
            return days
        if is_every and (days := self._several_months()):
            return days
        return self._in_scope(*self._position())

    def _date_of_year(self) -> Monthly | None:
        months, number = "|".join(_MONTH_WORDS), r"(?P<nth>\d{1,2})(?:st|nd|rd|th)?"
        match = self._take(rf"{number} (?P<month>{months})") or self._take(
            rf"(?P<month>{months}) {number}"
        )
        return match and self._monthly(
            int(match["nth"]), ALL_DAYS, 12, _MONTH_WORDS[match["month"]]
        )

    def _weekly(self) -> Weekly | None:
        if match := self._take("(day|weekday|weekend)s?"):
            return Weekly(_GROUPS[match[1]])
        weekdays = set()
        while (weekday := self._weekday()) is not None:
            weekdays.add(weekday)
        return Weekly(frozenset(weekdays)) if weekdays else None

    def _cycle(self) -> Days | None:
        count = rf"(\d{{1,3}}(?:st|nd|rd|th)?|{'|'.join(_RANKS)})"
        if match := self._take(rf"{count} days?"):
            period, weekday = _number(match[1]), None
        elif match := self._take(rf"{count} weeks?"):
            period, weekday = 7 * _number(match[1]), self._weekday()
        elif match := self._take(rf"{count} ({'|'.join(_WEEKDAY_WORDS)})"):
            period, weekday = 7 * _number(match[1]), _WEEKDAY_WORDS[match[2]]
        else:
            return None
        if period == 0:
            self._fail("the count must be at least 1")
        anchor = day_of(self._date(self._take_anchor(r"(\S+)", "2026-01-25")[1]))
        if weekday not in (None, weekday_of(anchor)):
            self._fail(f"the date to count from is a {WEEKDAYS[weekday_of(anchor)]}")
        return every(period, anchor)

    def _several_months(self) -> Monthly | None:
        match = self._take(r"([1-9]|1[0-2]) months?")
        if not match:
            return None
        nth, weekdays = self._position()
        self._take("of month")
        start = self._take_anchor(r"(\d{4}-\d\d)(?:-\d\d)?", "2026-01")
        return self._monthly(nth, weekdays, int(match[1]), month_of(self._date(f"{start[1]}-01")))

    def _position(self) -> tuple[int, frozenset[int]]:
        if match := self._take(rf"(\d{{1,2}}(?:st|nd|rd|th)|{'|'.join(_RANKS)})( (?:to )?last)?"):
            nth = _number(match[1]) * (-1 if match[2] else 1)
        elif self._take("last"):
            nth = -1
        else:
            self._expected("days such as 'every Saturday', '1st of the month' or 'every 4 July'")
        if (weekday := self._weekday()) is not None:
            return nth, frozenset([weekday])
        group = self._take("day|weekday")
        return nth, _GROUPS[group[0] if group else "day"]

    def _in_scope(self, nth: int, weekdays: frozenset[int]) -> Monthly:
        if not self._take("of(?: every| each)?"):
            self._expected("'of the month', 'of the quarter' or a month, as in 'of May'")
        if match := self._take("month|quarter|year"):
            period = {"month": 1, "quarter": 3, "year": 12}[match[0]]
            return self._monthly(nth, weekdays, period, 0 if nth > 0 else period - 1)
        match = self._take("|".join(_MONTH_WORDS)) or self._expected(
            "'month', 'quarter' or a month"
        )
        return self._monthly(nth, weekdays, 12, _MONTH_WORDS[match[0]])

    def _monthly(self, nth: int, weekdays: frozenset[int], period: int, anchor: int) -> Monthly:
        longest = max(_MONTH_LENGTHS[(anchor + n * period) % 12] for n in range(12))
        if not 1 <= abs(nth) <= 4 * len(weekdays) + min(longest - 28, len(weekdays)):
            self._fail("there is no such day in the month")
        return Monthly(nth, weekdays, period, anchor)

    def _hours(self) -> tuple[int, int]:
        if match := self._take(rf"{_CLOCK}(?:-| to ){_CLOCK}"):
            start_ms = self._clock_ms(match[1], match[2])
            ends_at_midnight = (match[3], match[4]) == ("24", "00")
            end_ms = DAY_MS if ends_at_midnight else self._clock_ms(match[3], match[4])
            if end_ms == start_ms:
                self._fail("the hours start and end at the same time")
            return start_ms, (end_ms - start_ms) % DAY_MS or DAY_MS
        if match := self._take(_CLOCK):
            start_ms = self._clock_ms(match[1], match[2])
            return start_ms, self._length() or self._expected("a length such as 'for 2h'")
        return 0, self._length() or DAY_MS

    def _length(self) -> int | None:
        match = self._take(r"for (\S+(?: (?:minute|hour|day|week)s?)?)")
        if not match:
            return None
        try:
            length_ms = parse_duration(re.sub(r" (\w)\w+", r"\1", match[1]))
        except InputError as error:
            self._fail(str(error))
        if not 0 < length_ms <= _MAX_LENGTH_MS or length_ms % MINUTE_MS:
            self._fail("the length must be whole minutes, from 1m to 366d")
        return length_ms

    def _weekday(self) -> int | None:
        match = self._take("|".join(_WEEKDAY_WORDS))
        return _WEEKDAY_WORDS[match[0]] if match else None

    def _clock_ms(self, hour: str, minute: str) -> int:
        if int(hour) > 23 or int(minute) > 59:
            self._fail(f"{hour}:{minute} is not a time of day")
        return int(hour) * HOUR_MS + int(minute) * MINUTE_MS

    def _date(self, text: str) -> date:
        try:
            return date.fromisoformat(text)
        except ValueError:
            self._fail(f"{text!r} is not a date such as 2026-01-25")

    def _take(self, pattern: str) -> re.Match[str] | None:
        """Consume the next words if `pattern` matches them whole."""
        match = re.match(rf"(?:{pattern})(?= |$)", " ".join(self._words), re.ASCII)
        if match:
            del self._words[: len(match[0].split())]
        return match

    def _take_anchor(self, pattern: str, example: str) -> re.Match[str]:
        match = re.fullmatch(f"from {pattern}", self._anchor, re.ASCII)
        if not match:
            self._fail(f"end it with one of its starts, as in 'counted from {example}'")
        self._anchor = ""
        return match

    def _expected(self, what: str) -> NoReturn:
        if not self._words:
            self._fail(f"expected {what} at the end")
        word = self._words[0]
        is_known = word in map(str.lower, _VOCABULARY) or not word.isalpha()
        self._fail(
            f"expected {what}, not {word!r}{'' if is_known else suggestion(word, _VOCABULARY)}"
        )

    def _fail(self, problem: str) -> NoReturn:
        raise InputError(f"{self._text!r} is not a schedule: {problem}") from None


def _number(word: str) -> int:
    return _RANKS.get(word) or int(word.rstrip("stndrh"))
