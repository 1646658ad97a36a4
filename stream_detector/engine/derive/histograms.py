"""A histogram's buckets, put together into what was observed in each interval.

The buckets of one scrape share a time, but may arrive apart and mixed with the next scrape's. A
bucket counts everything up to its bound, so one that is absent equals the next lower one.
"""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from stream_detector.core.times import SECOND_MS

# With more scrapes open than this, the oldest is not going to be completed.
_MOST_OPEN = 2
_MOST_SUMS_AHEAD = 16
MOST_BUCKETS = 1000
# A quantile needs about one observation beyond it: 5 in all for p90, and 50 for p99.
_LEAST_BEYOND = 0.499

# Each bucket's upper bound, in order, and the observations between it and the bound before.
Buckets = list[tuple[float, float]]


@dataclass
class Scrape:
    """A histogram at one time. `count` is that of the bucket without a bound."""

    time_ms: int
    total: float | None = None
    count: float | None = None
    buckets: dict[float, float] = field(default_factory=dict)


class Interval(NamedTuple):
    """What was observed in the `step_ms` up to `time_ms`. Without a `_sum`, `total` is NaN."""

    time_ms: int
    step_ms: int
    observations: float
    total: float
    buckets: Buckets

    def per_second(self) -> "Interval":
        """The same with rates in place of counts. They are NaN if the step is unknown."""
        scale = SECOND_MS / self.step_ms if self.step_ms else math.nan
        buckets = [(bound, count * scale) for bound, count in self.buckets]
        return Interval(
            self.time_ms, self.step_ms, self.observations * scale, self.total * scale, buckets
        )


@dataclass
class Histogram:
    """One histogram's last complete scrape, and those that are still arriving."""

    last: Scrape | None = None
    open: list[Scrape] = field(default_factory=list)
    is_cumulative: bool = True
    idle_ms: int | None = None

    def add(self, time_ms: int, bound: float | None, value: float) -> list[Interval]:
        """Take in a bucket, or with no `bound` the sum. Gives the intervals that this completes."""
        if (scrape := self._scrape_at(time_ms)) is None:
            return []
        if bound is None:
            scrape.total = value
        elif bound == math.inf:
            scrape.count = value
        elif len(scrape.buckets) < MOST_BUCKETS:
            scrape.buckets[bound] = value
        intervals = []
        if len(self.open) > _MOST_OPEN:
            intervals += self._make_room()
        if scrape.count is not None:
            for each in list(self.open):
                intervals += self._close(each) if self._is_complete(each) else []
        return intervals

    def _scrape_at(self, time_ms: int) -> Scrape | None:
        for scrape in self.open:
            if scrape.time_ms == time_ms:
                return scrape
        if self.last and time_ms <= self.last.time_ms:
            # A straggler still shows which buckets the next scrape has to wait for.
            return self.last if time_ms == self.last.time_ms else None
        scrape = Scrape(time_ms)
        bisect.insort(self.open, scrape, key=lambda each: each.time_ms)
        return scrape

    def _make_room(self) -> list[Interval]:
        """Take the oldest scrape as it is. Sums may run ahead, if they come by another topic."""
        begun = [each for each in self.open if each.buckets or each.count is not None]
        if len(begun) > _MOST_OPEN:
            return self._close(begun[0])
        if len(self.open) - len(begun) > _MOST_SUMS_AHEAD:
            self.open.remove(next(each for each in self.open if each not in begun))
        return []

    def _is_complete(self, scrape: Scrape) -> bool:
        last = self.last
        if scrape.count is None or last is None:
            return scrape.count is not None
        if scrape.total is None and last.total is not None:
            return False
        return not self.is_cumulative or scrape.buckets.keys() >= last.buckets.keys()

    def _close(self, scrape: Scrape) -> list[Interval]:
        self.open = [each for each in self.open if each.time_ms > scrape.time_ms]
        if scrape.count is None:
            return []
        last, self.last = self.last, scrape
        step_ms = scrape.time_ms - last.time_ms if last else 0
        if not self.is_cumulative:
            return [_between(Scrape(0, 0.0, 0.0), scrape, step_ms)]
        if last is None or _was_reset(last, scrape):
            return [Interval(scrape.time_ms, step_ms, math.nan, math.nan, [])]
        return [_between(last, scrape, step_ms)]


def _was_reset(last: Scrape, scrape: Scrape) -> bool:
    return (scrape.count or 0) < (last.count or 0) or any(
        scrape.buckets.get(bound, count) < count for bound, count in last.buckets.items()
    )


def _between(last: Scrape, scrape: Scrape, step_ms: int) -> Interval:
    count = (scrape.count or 0) - (last.count or 0)
    total = math.nan if scrape.total is None or last.total is None else scrape.total - last.total
    buckets, before, below = [], 0.0, 0.0
    for bound in sorted(scrape.buckets):
        before = last.buckets.get(bound, before)
        up_to = min(max(scrape.buckets[bound] - before, below), count)
        buckets.append((bound, up_to - below))
        below = up_to
    return Interval(scrape.time_ms, step_ms, count, total, [*buckets, (math.inf, count - below)])


def merged(histograms: Sequence[Buckets]) -> Buckets:
    """Several histograms as one. They need not have the same bounds."""
    counts: dict[float, float] = {}
    for bound, count in itertools.chain.from_iterable(histograms):
        counts[bound] = counts.get(bound, 0.0) + count
    return sorted(counts.items())


def quantile_of(buckets: Buckets, quantile: float, observations: float) -> float:
    """As Prometheus's `histogram_quantile` gives it, or NaN if there are too few observations.

    It is linear within a bucket. The lowest bucket begins at 0, and the highest bound is a ceiling.
    """
    if len(buckets) < 2 or not observations * (1 - quantile) >= _LEAST_BEYOND:
        return math.nan
    rank, lower = quantile * sum(count for _, count in buckets), min(buckets[0][0], 0.0)
    for bound, count in buckets:
        if bound == math.inf:
            break
        if count >= rank and count > 0:
            return lower + (bound - lower) * rank / count
        rank, lower = rank - count, bound
    return lower
