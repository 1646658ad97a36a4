"""Recurring spans of time, and their names."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

from stream_detector.core.times import DAY_MS, HOUR_MS, LATEST_MS, MINUTE_MS, format_duration
from stream_detector.schedule.days import Days, anchor_text, date_of
from stream_detector.schedule.zones import from_wall, to_wall

Span = tuple[int, int]

# Later than any time that a value can have.
NEVER: Span = (LATEST_MS, LATEST_MS + 1)


class Recurrence(ABC):
    """Spans of time that recur. `str()` gives a name that `parse_recurrence` reads back."""

    @abstractmethod
    def next_span(self, after_ms: int, zone: ZoneInfo) -> Span:
        """The first span that ends after `after_ms`. It includes its start and not its end."""

    def covers(self, time_ms: int, zone: ZoneInfo) -> bool:
        """Whether an instant lies in one of the spans."""
        return self.next_span(time_ms, zone)[0] <= time_ms


@dataclass(frozen=True)
class OnDays(Recurrence):
    """Starts `start_ms` after the local midnight of each of `days`. The default is all day."""

    days: Days
    start_ms: int = 0
    length_ms: int = DAY_MS

    def next_span(self, after_ms: int, zone: ZoneInfo) -> Span:
        """The first span that ends after `after_ms`."""
        after_ms = int(after_ms)
        first_day = (to_wall(after_ms, zone) - self.start_ms - self.length_ms) // DAY_MS
        for day in self.days.walk(first_day, 1):
            start_ms, end_ms = _local_span(day * DAY_MS + self.start_ms, self.length_ms, zone)
            if end_ms > after_ms:
                return start_ms, end_ms
        return NEVER

    def __str__(self) -> str:
        anchor = anchor_text(self.days)
        return f"{self.days}{self._hours()}" + (f", counted from {anchor}" if anchor else "")

    def _hours(self) -> str:
        length = format_duration(self.length_ms)
        if self.start_ms == 0 and self.length_ms % DAY_MS == 0:
            return "" if self.length_ms == DAY_MS else f" for {length}"
        if self.length_ms >= DAY_MS:
            return f" {_clock(self.start_ms)} for {length}"
        end_ms = self.start_ms + self.length_ms
        return f" {_clock(self.start_ms)}-{'24:00' if end_ms == DAY_MS else _clock(end_ms)}"


@dataclass(frozen=True)
class Interval(Recurrence):
    """Starts every `period_ms`, before and after `anchor_ms`.

    A period that divides the day follows the local clock, as cron does. Any other is elapsed
    time, as a timer's is, and its anchor is an instant.
    """

    period_ms: int
    length_ms: int
    anchor_ms: int = field(compare=False)
    phase_ms: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "phase_ms", self.anchor_ms % self.period_ms)

    def next_span(self, after_ms: int, zone: ZoneInfo) -> Span:
        """The first span that ends after `after_ms`."""
        after_ms = int(after_ms)
        if not follows_clock(self.period_ms):
            return self._elapsed_span(after_ms, 0)
        if HOUR_MS % self.period_ms == 0:  # the repeated hour of autumn has its spans twice
            return self._elapsed_span(after_ms, to_wall(after_ms, zone) - after_ms)
        wall_ms, _ = self._elapsed_span(to_wall(after_ms, zone) - 2 * HOUR_MS, 0)
        while (span := _local_span(wall_ms, self.length_ms, zone))[1] <= after_ms:
            wall_ms += self.period_ms
        return span

    def _elapsed_span(self, after_ms: int, offset_ms: int) -> Span:
        earliest_ms = after_ms - self.length_ms + 1
        start_ms = earliest_ms + (self.phase_ms - offset_ms - earliest_ms) % self.period_ms
        return start_ms, start_ms + self.length_ms

    def __str__(self) -> str:
        hours, rest_ms = divmod(self.period_ms, HOUR_MS)
        count, unit = (self.period_ms // MINUTE_MS, "minute") if rest_ms else (hours, "hour")
        period = unit if count == 1 else f"{count} {unit}s"
        if follows_clock(self.period_ms):
            anchor = _clock(self.phase_ms)
        else:
            anchor = f"{date_of(self.anchor_ms // DAY_MS)} {_clock(self.anchor_ms)} UTC"
        return f"every {period} for {format_duration(self.length_ms)}, counted from {anchor}"


def follows_clock(period_ms: int) -> bool:
    """Whether an interval of this period keeps to the local clock."""
    return DAY_MS % period_ms == 0


def _local_span(wall_ms: int, length_ms: int, zone: ZoneInfo) -> Span:
    """A clock change makes a span longer or moves it on; it never drops one, as jobs still run."""
    start_ms, wall_end_ms = from_wall(wall_ms, zone), wall_ms + length_ms
    if wall_end_ms % DAY_MS == 0:
        end_ms = from_wall(wall_end_ms, zone)
    else:
        end_ms = from_wall(wall_end_ms - 1, zone, latest=True) + 1
    return start_ms, end_ms if end_ms > start_ms else start_ms + length_ms


def _clock(wall_ms: int) -> str:
    hour, minute = divmod(wall_ms % DAY_MS // MINUTE_MS, 60)
    return f"{hour:02}:{minute:02}"
