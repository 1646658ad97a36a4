"""Finds the schedule that a series' anomalies keep to, unless chance explains them.

Each candidate schedule is followed back from the newest anomaly. If h of its k earlier slots hold
an anomaly, while the series has m anomalies in room for M slots, chance does as well with
probability at most

    C(k, h) * m / M * (m - 1) / (M - 1) * ...    (h factors)

The candidate that stays furthest below its allowance (see `candidates`) is taken.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.schedule.candidates import day_candidates, interval_candidates
from stream_detector.schedule.days import Cycle, Days, shifted
from stream_detector.schedule.spans import Interval, OnDays, Recurrence, Span, follows_clock
from stream_detector.schedule.zones import to_wall

_LEAST_OCCURRENCES = 3
_LEAST_HIT_SHARE = 0.6
_MOST_SLOTS = 12
_MOST_SPANS = 256
_LONGEST_DAYS = 7
# A time of day is strong evidence, so sub-daily data can afford to ask for more.
_SUB_DAILY_STRICTNESS = 10
_JITTERS_MS = (5 * MINUTE_MS, 20 * MINUTE_MS, HOUR_MS)
# Anomalies come in bursts, so their rate is also taken over this many lengths of a pattern.
_BURST_HORIZON = 4


class Pattern(NamedTuple):
    """A schedule, and the indices of the spans that keep to it, oldest first."""

    recurrence: Recurrence
    members: tuple[int, ...]


class _Hit(NamedTuple):
    """An anomaly at a slot: which span, and where that lies from the slot's own time."""

    span: int
    start_ms: int
    end_ms: int


class _Fit(NamedTuple):
    """`risk` is the probability of chance over the allowance. Below 1, the fit is believed."""

    risk: float
    hits: list[_Hit]


_NO_FIT = _Fit(1.0, [])


def find_recurrence(
    spans: Sequence[Span], zone: ZoneInfo, step_ms: int, since_ms: int
) -> Pattern | None:
    """The schedule that the last of `spans` completes, if there is one.

    `spans` are a series' anomalies of one kind, oldest first, each from its first value to one
    step after its last. They are all that it had from `since_ms` on.
    """
    if len(spans) < _LEAST_OCCURRENCES or spans[-1][1] - spans[-1][0] > _LONGEST_DAYS * DAY_MS:
        return None
    skipped = max(len(spans) - _MOST_SPANS, 0)
    since_ms = spans[skipped - 1][1] if skipped else min(since_ms, spans[0][0])
    kept = [(int(start_ms), int(end_ms)) for start_ms, end_ms in spans[skipped:]]
    search = _Search(kept, zone, max(int(step_ms), 1), int(since_ms))
    fit, recurrence = min(search.fits(), key=lambda pair: pair[0].risk, default=(_NO_FIT, None))
    if recurrence is None:
        return None
    return Pattern(recurrence, tuple(sorted(hit.span + skipped for hit in fit.hits)))


class _Search:
    """One look at one series' anomalies."""

    def __init__(self, spans: list[Span], zone: ZoneInfo, step_ms: int, since_ms: int) -> None:
        self._spans, self._step_ms = spans, step_ms
        self._walls = [to_wall(start_ms, zone) for start_ms, _ in spans]
        self._newest = len(spans) - 1
        self._ages_ms = [spans[-1][0] - start_ms for start_ms, _ in spans]
        self._watched_ms = spans[-1][0] - since_ms
        self._is_daily = step_ms >= 23 * HOUR_MS
        # The earlier anomalies that could be the same thing as the newest.
        self._alike = [n for n in range(self._newest) if self._is_alike(n)]

    def fits(self) -> Iterator[tuple[_Fit, Recurrence]]:
        """Every schedule that is believed."""
        if self._is_daily:
            yield from self._whole_days()
        else:
            yield from self._times_of_day()
            yield from self._intervals()

    def _length_ms(self, span: int) -> int:
        return max(self._spans[span][1] - self._spans[span][0], self._step_ms)

    def _day_count(self, span: int) -> int:
        return max(round((self._length_ms(span) - self._step_ms) / DAY_MS), 0) + 1

    def _is_alike(self, span: int) -> bool:
        shorter_ms, longer_ms = sorted((self._length_ms(span), self._length_ms(self._newest)))
        return longer_ms <= 3 * shorter_ms + 2 * self._step_ms

    def _whole_days(self) -> Iterator[tuple[_Fit, Recurrence]]:
        """Daily data: any day of an anomaly may be the one that recurs."""
        hits = {}
        for span in (*self._alike, self._newest):
            first, count = self._walls[span] // DAY_MS, self._day_count(span)
            for n in range(count):
                hits[first + n] = _Hit(span, -n * DAY_MS, (count - n) * DAY_MS)
        for day in [day for day, hit in hits.items() if hit.span == self._newest]:
            for fit, days in self._on_days(day, hits, [self._step_ms // 2]):
                # The days that most occurrences share: a neighbour may have joined one by chance.
                most = len(fit.hits) // 2
                start_ms = sorted(hit.start_ms for hit in fit.hits)[most]
                end_ms = sorted((hit.end_ms for hit in fit.hits), reverse=True)[most]
                yield fit, _on_days(days, start_ms, end_ms)

    def _times_of_day(self) -> Iterator[tuple[_Fit, Recurrence]]:
        """Sub-daily data: anomalies that start at about the newest one's time of day."""
        jitters_ms = self._jitters_ms(DAY_MS)
        newest_ms, reach_ms = self._walls[-1], jitters_ms[-1]
        hits = self._hits_by_slot(self._walls, DAY_MS, reach_ms)
        if len(hits) < _LEAST_OCCURRENCES:
            return
        # Near midnight, the occurrence may belong to the day on either side.
        near_days = (newest_ms + by_ms for by_ms in (0, -reach_ms, reach_ms))
        for day in dict.fromkeys(wall_ms // DAY_MS for wall_ms in near_days):
            by_day = {day + slot: hit for slot, hit in hits.items()}
            for fit, days in self._on_days(day, by_day, jitters_ms):
                if any((newest_ms + hit.start_ms) // DAY_MS == day for hit in fit.hits):
                    yield fit, _on_days(days, *self._window(fit.hits, newest_ms - day * DAY_MS))

    def _intervals(self) -> Iterator[tuple[_Fit, Recurrence]]:
        gaps_ms = [self._ages_ms[span] for span in self._alike[-4:]]
        gaps_ms += [self._walls[-1] - self._walls[span] for span in self._alike[-4:]]
        for period_ms, allowance in interval_candidates(set(gaps_ms)):
            if period_ms < max(3 * self._step_ms, 2 * self._length_ms(self._newest)):
                continue
            starts = self._walls if follows_clock(period_ms) else [span[0] for span in self._spans]
            jitters_ms = self._jitters_ms(period_ms)
            hits = self._hits_by_slot(starts, period_ms, jitters_ms[-1])
            slots = [hits.get(-n) for n in range(_MOST_SLOTS)]
            # Every incident is another try, and a fourth occurrence of these is never far off.
            tries = max(len(self._alike) / _LEAST_OCCURRENCES, 1)
            fit = self._best_fit(slots, jitters_ms, allowance / tries, [])
            if fit.hits:
                start_ms, end_ms = self._window(fit.hits, starts[-1])
                if end_ms - start_ms < period_ms:
                    yield fit, Interval(period_ms, end_ms - start_ms, start_ms)

    def _jitters_ms(self, period_ms: int) -> list[int]:
        """How far from its slot an occurrence may start, from exact to loose."""
        exact_ms = self._step_ms // 2 + 1
        looser = {3 * exact_ms, *_JITTERS_MS, self._length_ms(self._newest) // 3}
        return [exact_ms, *sorted(ms for ms in looser if 2 * exact_ms < ms <= period_ms // 8)]

    def _hits_by_slot(self, starts: list[int], period_ms: int, reach_ms: int) -> dict[int, _Hit]:
        """The anomaly nearest to each whole number of periods before the newest."""
        hits: dict[int, _Hit] = {}
        for span in (self._newest, *self._alike):
            slot = round((starts[span] - starts[-1]) / period_ms)
            off_ms = starts[span] - starts[-1] - slot * period_ms
            if abs(off_ms) < (abs(hits[slot].start_ms) if slot in hits else reach_ms + 1):
                hits[slot] = _Hit(span, off_ms, off_ms + self._length_ms(span))
        return hits

    def _on_days(
        self, day: int, hits: dict[int, _Hit], jitters_ms: list[int]
    ) -> Iterator[tuple[_Fit, Days]]:
        earliest = min(hits)
        for days, allowance in day_candidates(day, hits):
            walk = itertools.takewhile(lambda d: d >= earliest, days.walk(day, -1))
            slot_days = list(itertools.islice(walk, _MOST_SLOTS))
            slots = [hits.get(d) for d in slot_days]
            if len(slots) - slots.count(None) < _LEAST_OCCURRENCES:
                continue
            if (day - slot_days[2]) * DAY_MS < 3 * self._step_ms:
                continue  # every value of the series would be on this schedule
            # Anomalies that favour this time of day, or this weekday, meet such slots more often.
            rivals = [(DAY_MS, list(hits.values()))] if not self._is_daily else []
            if all((day - d) % 7 == 0 for d in slot_days):
                rivals.append((7 * DAY_MS, [hit for d, hit in hits.items() if (day - d) % 7 == 0]))
            fit = self._best_fit(slots, jitters_ms, allowance, rivals)
            if fit.hits:
                first = slot_days[slots.index(fit.hits[-1])]
                yield fit, Cycle(days.period, first) if isinstance(days, Cycle) else days

    def _best_fit(
        self,
        slots: list[_Hit | None],
        jitters_ms: list[int],
        allowance: float,
        rivals: list[tuple[int, list[_Hit]]],
    ) -> _Fit:
        """The least risky run of slots back from the newest, at any of the jitters."""
        best, on_schedule = _NO_FIT, {hit.span for hit in slots if hit}
        for looseness, jitter_ms in enumerate(jitters_ms, 1):
            cost = 1 if self._is_daily else _SUB_DAILY_STRICTNESS * looseness
            reach_ms = _LONGEST_DAYS * DAY_MS if self._is_daily else jitter_ms
            favoured = max(
                (
                    sum(h.span not in on_schedule and abs(h.start_ms) <= reach_ms for h in hits)
                    * every_ms
                    / max(self._watched_ms, every_ms)
                    for every_ms, hits in rivals
                ),
                default=0.0,
            )
            for hits, slot_count in _runs(slots, reach_ms):
                chance = max(self._chance(hits, 2 * jitter_ms), favoured ** (len(hits) - 1))
                risk = math.comb(slot_count - 1, len(hits) - 1) * chance * cost / allowance
                if risk < best.risk:
                    best = _Fit(risk, hits)
        return best

    def _chance(self, hits: list[_Hit], width_ms: int) -> float:
        """The probability that anomalies placed at random fill as many given slots."""
        chance = 0.0
        burst_ms = min(_BURST_HORIZON * self._ages_ms[hits[-1].span], self._watched_ms)
        for horizon_ms in (self._watched_ms, burst_ms):
            recent = [span for span in self._alike if self._ages_ms[span] <= horizon_ms]
            count = len(recent)
            if self._is_daily:
                count = sum(max(round(self._length_ms(n) / self._step_ms), 1) for n in recent)
            room = max(horizon_ms / width_ms, count)
            filled = math.prod((count - n) / (room - n) for n in range(len(hits) - 1))
            chance = max(chance, filled)
        return chance

    def _window(self, hits: list[_Hit], origin_ms: int) -> Span:
        """Whole minutes that hold every occurrence, with a margin where they wander."""
        starts, ends = [hit.start_ms for hit in hits], [hit.end_ms for hit in hits]
        start_ms = origin_ms + min(starts) - self._margin_ms(starts)
        end_ms = origin_ms + max(ends) + self._margin_ms(ends)
        return start_ms - start_ms % MINUTE_MS, end_ms + -end_ms % MINUTE_MS

    def _margin_ms(self, times_ms: list[int]) -> int:
        return round((max(times_ms) - min(times_ms)) / 2 / self._step_ms) * self._step_ms


def _runs(slots: Iterable[_Hit | None], reach_ms: int) -> Iterator[tuple[list[_Hit], int]]:
    """Each run of slots that has enough hits and ends with one: its hits, and its length."""
    hits: list[_Hit] = []
    for count, hit in enumerate(slots, 1):
        if hit and abs(hit.start_ms) <= reach_ms and not (hits and hits[-1].span == hit.span):
            hits = [*hits, hit]
            if len(hits) >= max(_LEAST_OCCURRENCES, _LEAST_HIT_SHARE * count):
                yield hits, count


def _on_days(days: Days, start_ms: int, end_ms: int) -> OnDays:
    """The recurrence for a window that may start on a day before or after its own."""
    by, start_in_day_ms = divmod(start_ms, DAY_MS)
    return OnDays(shifted(days, by), start_in_day_ms, end_ms - start_ms)
