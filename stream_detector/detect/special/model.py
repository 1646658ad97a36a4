"""Special models: what a series does on a schedule, on a special day or during a named event.

    value = gain * the periodic models' prediction + offset

The gain and offset come from the last four occurrences. This is an intervention in the sense of Box
and Tiao, "Intervention analysis with applications to economic and environmental problems" (1975).
"""

import statistics
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from stream_detector.core.times import HOUR_MS, MINUTE_MS, WEEK_MS
from stream_detector.schedule.recurrence import parse_recurrence
from stream_detector.schedule.spans import Recurrence

Origin = Literal["learned", "operator", "special_day", "event"]

_KEPT_OCCURRENCES = 4
_KEPT_RUNS = 12
_FURTHEST_SLIP_MS = 6 * HOUR_MS
_WIDEST_MARGIN_MS = 90 * MINUTE_MS
_ALIKE = 1.5
# A job is expected only once it has run for a week, or very often, since it may rest on weekends.
_RUNS_WITHIN_A_WEEK = 24
_MISSES_REPORTED = 3
_ESTABLISHED_RUNS = 5
_LEAST_MISSES_TO_RETIRE, _MOST_MISSES_TO_RETIRE = 3, 200
_MARGIN = 0.2  # of the usual deviation, on either side of what was seen; more if they vary
_SPREAD_KEPT = 0.95  # at each occurrence
_ANYTHING = 1e200
# Before a special day has been seen, it may be this much quieter or busier than an ordinary one.
_UNKNOWN_DAY_GAINS = (0.6, 1.25)


class Occurrence(NamedTuple):
    """Values that the periodic models missed together. `base` is what those predicted."""

    value: float
    base: float
    least_value: float
    most_value: float
    least_deviation: float
    most_deviation: float

    @classmethod
    def of(cls, tally: tuple[float, ...]) -> "Occurrence":
        """From the fields of a TALLY that has counted something."""
        count, value_sum, base_sum, *extremes = tally
        return cls(value_sum / count, base_sum / count, *extremes)

    @property
    def deviation(self) -> float:
        """The mean miss."""
        return self.value - self.base

    def resembles(self, other: "Occurrence") -> bool:
        """Whether both miss to the same side, and by about as much."""
        return other.deviation != 0 and 1 / _ALIKE <= self.deviation / other.deviation <= _ALIKE


class Range(NamedTuple):
    """Values from `low_gain * prediction + low_offset` to the same with `high`."""

    low_gain: float
    low_offset: float
    high_gain: float
    high_offset: float

    def at(self, base: float) -> tuple[float, float]:
        """The least and the greatest value, where the periodic models predict `base`."""
        ends = self.low_gain * base + self.low_offset, self.high_gain * base + self.high_offset
        return min(ends), max(ends)


@dataclass(slots=True)
class Special:
    """One special model. Unless it is a special day's or an event's, its name is its schedule."""

    name: str
    origin: Origin
    occurrences: list[Occurrence] = field(default_factory=list)
    sightings: int = 0
    misses: int = 0  # in a row
    streak: int = 0  # sightings in a row, before those misses
    since_ms: int = 0  # when that streak began
    # Where its latest runs started and ended, counted from the scheduled start. A learned model
    # follows these, so that it keeps up with a job whose start is loose or slips.
    runs_ms: list[tuple[int, int]] = field(default_factory=list)
    period_ms: int = 0
    last_start_ms: int = 0  # the scheduled start of the latest run that is over
    # Its incidents ended only because they had lasted long enough to become the new level.
    is_shift: bool = False
    spread: float = 0.0  # the range of its deviations, remembered for longer than they are
    days_seen: int = 0  # the masks of `rests`
    days_ran: int = 0

    @property
    def recurrence(self) -> Recurrence | None:
        """Its schedule, if it has one."""
        return parse_recurrence(self.name) if self.origin in ("learned", "operator") else None

    @property
    def is_active(self) -> bool:
        """An event must have recurred before it excuses anything."""
        return self.origin != "event" or len(self.occurrences) >= 2

    def learn(self, occurrence: Occurrence) -> None:
        """Take in one more occurrence. An event that did something else starts afresh."""
        if self.origin == "event" and not any(map(occurrence.resembles, self.occurrences)):
            self.occurrences = self.occurrences if self.is_active else []
        self.occurrences = [*self.occurrences, occurrence][-_KEPT_OCCURRENCES:]
        deviations = [each.deviation for each in self.occurrences]
        self.spread = max(_SPREAD_KEPT * self.spread, max(deviations) - min(deviations))
        self.sight()

    def sight(self) -> None:
        """Count one more occurrence."""
        self.sightings += 1
        self.streak = 1 if self.misses else self.streak + 1
        self.misses = 0

    def note_run(self, start_ms: int, end_ms: int) -> None:
        """Remember when a run started and ended, counted from its scheduled start."""
        if abs(start_ms) < min(self.period_ms / 2, _FURTHEST_SLIP_MS):
            self.runs_ms = [*self.runs_ms, (start_ms, end_ms)][-_KEPT_RUNS:]

    def is_usual_length(self, length_ms: int, step_ms: int) -> bool:
        """Whether a run was about as long as the others. If not, it may have been anything."""
        usual_ms = statistics.median_low(end - start for start, end in self.runs_ms)
        return usual_ms / _ALIKE - step_ms <= length_ms <= usual_ms * _ALIKE + step_ms

    def reach_ms(self, step_ms: int | None) -> tuple[int, int]:
        """Where its next run may lie, from the scheduled start. Without a step, the usual place."""
        starts, ends = zip(*self.runs_ms, strict=True)
        if step_ms is None:
            return statistics.median_low(starts), statistics.median_low(ends)
        length_ms = min(end - start for start, end in self.runs_ms)
        loose_ms = min(max(max(starts) - min(starts), length_ms // 2), _WIDEST_MARGIN_MS)
        margin_ms = min(max(loose_ms, step_ms), self.period_ms // 8)
        return min(starts) - margin_ms, max(ends) + margin_ms

    def overdue_ms(self, length_ms: int) -> tuple[int, int]:
        """From when until when a run that has not begun is reported, from the scheduled start."""
        starts, ends = zip(*self.runs_ms or [(0, length_ms)], strict=True)
        looseness_ms = max(starts) - min(starts)
        shortest_ms = min(end - start for start, end in zip(starts, ends, strict=True))
        from_ms = max(starts) + looseness_ms * 3 // len(starts) + shortest_ms // 2
        return from_ms, max(max(ends), from_ms)

    def is_due(self, time_ms: int) -> bool:
        """Whether it stands for a job that is so regular that its absence is an anomaly."""
        is_proven = time_ms - self.since_ms > WEEK_MS or self.streak >= _RUNS_WITHIN_A_WEEK
        return is_proven and self.misses < _MISSES_REPORTED

    @property
    def has_ended(self) -> bool:
        """Whether it has been missing for so long that its return would be news."""
        patience = 2 * self.sightings if self.sightings >= _ESTABLISHED_RUNS else 0
        patience = min(patience, _MOST_MISSES_TO_RETIRE) if self.origin == "learned" else 0
        return self.origin != "operator" and self.misses >= max(patience, _LEAST_MISSES_TO_RETIRE)

    def expected(self, base: float) -> float:
        """Its prediction, once it has occurrences, where the periodic models predict `base`."""
        seen = self.occurrences
        usual = statistics.fmean(each.base for each in seen)
        if self.origin != "special_day" or usual <= 0:
            return statistics.fmean(self._seen().at(base))
        # A day's quiet hours were not part of what was seen, and go no further than its busy ones.
        scaled = base * statistics.fmean(each.value for each in seen) / usual
        growth = max(base / usual, 1.0)
        least = min(base, *(each.least_value for each in seen))
        return min(max(scaled, least), max(base, *(growth * each.most_value for each in seen)))

    def excused(self) -> Range:
        """The values that it excuses."""
        if self.origin == "special_day":
            return self._around_ordinary()
        if not self.occurrences:
            return Range(0.0, -_ANYTHING, 0.0, _ANYTHING)
        seen = self._seen()
        usual = statistics.fmean(each.deviation for each in self.occurrences)
        margin = max(_MARGIN * abs(usual), self.spread)
        return seen._replace(
            low_offset=seen.low_offset - margin, high_offset=seen.high_offset + margin
        )

    def _seen(self) -> Range:
        """The narrowest account of the occurrences: an added amount, a fixed value or a factor."""
        seen = self.occurrences
        least = min(each.least_deviation for each in seen)
        most = max(each.most_deviation for each in seen)
        accounts = [Range(1.0, least, 1.0, most)]
        if len(seen) > 1 or seen[0].least_value == seen[0].most_value == 0:
            least = min(each.least_value for each in seen)
            accounts.append(Range(0.0, least, 0.0, max(each.most_value for each in seen)))
        if all(each.base > 0 for each in seen):
            least = min(1 + each.least_deviation / each.base for each in seen)
            most = max(1 + each.most_deviation / each.base for each in seen)
            accounts.append(Range(least, 0.0, most, 0.0))
        ends = [account.at(seen[-1].base) for account in accounts]
        widths = [high - low for low, high in ends]
        widths[0] /= 2  # a few occurrences seldom tell them apart, and most jobs add their load
        return accounts[widths.index(min(widths))]

    def _around_ordinary(self) -> Range:
        """A special day may be anything from an ordinary one to what it has been before."""
        if not self.occurrences:
            return Range(_UNKNOWN_DAY_GAINS[0], 0.0, _UNKNOWN_DAY_GAINS[1], 0.0)
        least = min(min(each.least_deviation for each in self.occurrences), 0.0) * (1 + _MARGIN)
        most = max(max(each.most_deviation for each in self.occurrences), 0.0) * (1 + _MARGIN)
        base = statistics.fmean(each.base for each in self.occurrences)
        if base > 0:
            return Range(1 + least / base, 0.0, 1 + most / base, 0.0)
        return Range(1.0, least, 1.0, most)
