"""Feeds values to the groups and histograms that take them, and gives the derived values."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from stream_detector.config.derive import BUCKET_ENDING
from stream_detector.controls import Tick
from stream_detector.core.batch import COUNTER, DECLARED, STALE
from stream_detector.core.documents import Documents, as_json, owner_of
from stream_detector.core.series import Series
from stream_detector.core.store import Store
from stream_detector.core.times import MINUTE_MS, SECOND_MS
from stream_detector.detect.verdicts import Status
from stream_detector.engine.checks.silence import is_blocked
from stream_detector.engine.derive import histograms
from stream_detector.engine.derive.aggregates import (
    AnomalousSlice,
    Group,
    Member,
    Report,
    Reports,
    Round,
)
from stream_detector.engine.derive.histograms import Histogram, Interval
from stream_detector.engine.derive.recipes import (
    MEAN_ENDING,
    RATE_ENDING,
    Feed,
    Recipe,
    quantile_ending,
)
from stream_detector.engine.rows import Judged
from stream_detector.engine.series.activity import DERIVED, NEVER_SILENT_ROW
from stream_detector.engine.series.catalog import Catalog

# Values this far behind a group's are history that is being loaded. They have rounds of their own.
_HISTORY_AFTER_MS = 10 * MINUTE_MS
_HISTORY_AFTER_STEPS = 3
_HISTORY = b"\0history"
_MOST_MEMBERS = 100_000
_MOST_NAMES = 100_000

_GROUP_CODEC, _HISTOGRAM_CODEC = as_json(Group), as_json(Histogram)


class Derived(NamedTuple):
    """A value of a derived series, the input row that completed it, and what it is made of."""

    origin: int
    key: bytes
    time_ms: int
    value: float
    kind: int
    inputs: int
    recipe: Recipe
    recent: list[Reports]
    anomalies: list[AnomalousSlice]


class Input(NamedTuple):
    """A raw value. `kind` has its type, as the settings, its row or its metric's metadata say."""

    origin: int
    time_ms: int
    value: float
    kind: int
    inputs: int


class _HistogramNames(NamedTuple):
    rate: bytes
    quantiles: list[tuple[float, bytes]]


class Deriver:
    """The state of every derived series on a shard. It holds at most `room` of each kind."""

    def __init__(self, catalog: Catalog, store: Store, counts: Counter[str], room: int) -> None:
        self.groups = Documents(store, b"a/", _GROUP_CODEC)
        self.histograms = Documents(store, b"q/", _HISTOGRAM_CODEC)
        self._catalog, self._counts, self._room = catalog, counts, room
        self._names: dict[bytes, _HistogramNames] = {}
        self._revision = catalog.revision
        self._open = {key for key, group in self.groups.items() if group.reported}

    def take(self, feed: Feed, row: Input) -> list[Derived]:
        """The derived values that a raw value completes."""
        if not math.isfinite(row.value):
            return []
        if feed.recipe.function == "histogram":
            return self._take_bucket(feed, row)
        key, group = self._group(feed, row.time_ms)
        if group is None:
            return []
        member = group.member(feed.name)
        step_ms = max(row.time_ms - member.readings[-1][0], 0) if member.readings else 0
        report = Report(feed.name, row.time_ms, step_ms, *_sides(feed, _reading(member, row)))
        return self._report(key, group, report, row.origin, row.inputs)

    def end(self, feed: Feed, origin: int, time_ms: int) -> list[Derived]:
        """Take in a stale marker. A derived series ends with the last of its inputs."""
        if feed.recipe.function == "histogram":
            key = _histogram_key(feed)
            known = self.histograms.get(key) if feed.bound == math.inf else None
            if known is None or (known.last and time_ms < known.last.time_ms):
                return []
            del self.histograms[key]
        last = []
        if not feed.recipe.automatic:
            if (group := self.groups.get(feed.group)) is None:
                return []
            self.groups[feed.group] = group
            if not group.end(feed.name, time_ms):
                return []
            last = self._close(feed.group, group, origin)
        keys = [feed.group]
        if feed.recipe.function == "histogram":
            names = self._histogram_names(feed.group)
            keys += [key for _, key in names.quantiles] + [names.rate] * (not feed.recipe.automatic)
        marker = Derived(origin, b"", time_ms, STALE, DERIVED, 0, feed.recipe, [], [])
        return last + [marker._replace(key=key) for key in keys]

    def gather(self, judged: Judged) -> list[Derived]:
        """The aggregates' values that the rows of judged slices complete."""
        derived: list[Derived] = []
        rows, verdicts = judged.rows, judged.verdicts
        lacks_rate = (verdicts.rows["status"] == Status.MISSING) & np.isfinite(rows.value)
        chosen = judged.usable | lacks_rate | judged.is_stale
        for each in judged.values(chosen & self._catalog.traits["slice"][rows.slots]):
            feed = self._catalog.aggregations[each.slot].feed
            if judged.is_stale[each.row]:
                derived += self.end(feed, each.origin, each.time_ms)
                continue
            key, group = self._group(feed, each.time_ms)
            if group is None:
                continue
            anomaly = None
            if why := verdicts.explanations.get(each.row):
                incident_ms = int(verdicts.rows["incident_ms"][each.row])
                figures = each.time_ms, incident_ms, why.direction, why.reason, feed.is_divisor
                anomaly = AnomalousSlice(feed.name, *figures)
            value = each.value if judged.usable[each.row] else math.nan
            report = Report(
                feed.name, each.time_ms, each.step_ms, *_sides(feed, value), None, anomaly
            )
            derived += self._report(key, group, report, each.origin, int(rows.inputs[each.row]))
        return derived

    def tick(self, tick: Tick) -> list[Derived]:
        """The rounds that have waited a whole step for their last members."""
        derived = []
        for key, group in self._open_groups():
            if group.arrived_ms is None or (tick.blocked and is_blocked(group.inputs, tick)):
                group.arrived_ms = tick.now
                self.groups[key] = group
            elif 0 < group.step_ms <= tick.now - max(group.arrived_ms, tick.since):
                derived += self._close(key, group, 0)
        return derived

    def flush(self) -> list[Derived]:
        """Close every open round."""
        return [each for key, group in self._open_groups() for each in self._close(key, group, 0)]

    def adopt(self, key: bytes, group: Group) -> None:
        """Take over a group from another shard."""
        self.groups[key] = group
        self._open.add(key)

    def _open_groups(self) -> list[tuple[bytes, Group]]:
        groups = ((key, self.groups.get(key)) for key in sorted(self._open))
        found = [(key, group) for key, group in groups if group and group.reported]
        self._open = {key for key, _ in found}
        return found

    def _group(self, feed: Feed, time_ms: int) -> tuple[bytes, Group | None]:
        key, group = feed.group, self.groups.get(feed.group)
        if group and _is_history(time_ms, group.start_ms, group.step_ms):
            key += _HISTORY
            group = self.groups.get(key)
            if group and _is_history(time_ms, group.start_ms, group.step_ms):
                group = Group(feed.recipe.is_ratio)
        if group is None and len(self.groups) < self._room:
            group = Group(feed.recipe.is_ratio)
        if group is None or (
            len(group.members) >= _MOST_MEMBERS and feed.name not in group.members
        ):
            self._counts["refused"] += 1
            return key, None
        group.recipe, group.is_ratio, group.idle_ms = feed.recipe, feed.recipe.is_ratio, None
        self.groups[key] = group
        return key, group

    def _report(
        self, key: bytes, group: Group, report: Report, origin: int, inputs: int
    ) -> list[Derived]:
        group.inputs |= inputs
        self._open.add(key)
        rounds = group.add(report)
        return [each for closed in rounds for each in self._values(key, group, closed, origin)]

    def _close(self, key: bytes, group: Group, origin: int) -> list[Derived]:
        self.groups[key] = group
        return [each for done in group.close() for each in self._values(key, group, done, origin)]

    def _values(self, key: bytes, group: Group, closed: Round, origin: int) -> list[Derived]:
        key, recipe = owner_of(key), group.recipe or Recipe(is_ratio=group.is_ratio)
        reports, kind = closed.recent[-1], DECLARED | DERIVED
        value = _combined(recipe, reports)
        made_of = group.inputs, recipe, closed.recent, closed.anomalies
        main = Derived(origin, key, closed.time_ms, value, kind, *made_of)
        if recipe.function != "histogram":
            return [main]
        rate = sum(reports.divisors.values())
        rates = [Reports(each.divisors) for each in closed.recent]
        rate_key = self._histogram_names(key).rate
        observations = rate * closed.step_ms / SECOND_MS
        return [
            main._replace(key=rate_key, value=rate, recipe=Recipe(), recent=rates),
            *self._with_quantiles(main, histograms.merged(closed.buckets), observations),
        ]

    def _take_bucket(self, feed: Feed, row: Input) -> list[Derived]:
        key = _histogram_key(feed)
        histogram = self.histograms.get(key)
        if histogram and histogram.last and _is_history(row.time_ms, histogram.last.time_ms, 0):
            key += _HISTORY
            histogram = self.histograms.get(key)
            if histogram and histogram.last and _is_history(row.time_ms, histogram.last.time_ms, 0):
                histogram = Histogram()
        if histogram is None:
            if feed.bound is None:  # A sum alone may be a summary's, or no histogram's at all.
                return []
            if len(self.histograms) >= self._room:
                self._counts["refused"] += 1
                return []
            histogram = Histogram()
        if feed.bound is not None:
            histogram.is_cumulative = row.kind != DECLARED
        histogram.idle_ms = None
        self.histograms[key] = histogram
        intervals = histogram.add(row.time_ms, feed.bound, row.value)
        return [each for interval in intervals for each in self._take_interval(feed, row, interval)]

    def _take_interval(self, feed: Feed, row: Input, interval: Interval) -> list[Derived]:
        if feed.recipe.automatic:
            value = interval.total / interval.observations if interval.observations else math.nan
            made_of = DECLARED | DERIVED, row.inputs, feed.recipe
            mean = Derived(row.origin, feed.group, interval.time_ms, value, *made_of, [], [])
            return self._with_quantiles(mean, interval.buckets, interval.observations)
        key, group = self._group(feed, interval.time_ms)
        if group is None:
            return []
        time_ms, step_ms, count, total, buckets = interval.per_second()
        report = Report(feed.name, time_ms, step_ms, total, count, buckets)
        return self._report(key, group, report, row.origin, row.inputs)

    def _with_quantiles(
        self, mean: Derived, buckets: histograms.Buckets, observations: float
    ) -> list[Derived]:
        """When a histogram stops, only its rate goes silent, not its mean and quantiles too."""
        origin, key, time_ms, value, kind, *rest = mean
        values = [(key, value)] + [
            (quantile_key, histograms.quantile_of(buckets, quantile, observations))
            for quantile, quantile_key in self._histogram_names(key).quantiles
        ]
        kind |= NEVER_SILENT_ROW
        return [Derived._make((origin, k, time_ms, v, kind, *rest)) for k, v in values]

    def _histogram_names(self, mean_key: bytes) -> _HistogramNames:
        if self._revision != self._catalog.revision or len(self._names) > _MOST_NAMES:
            self._names, self._revision = {}, self._catalog.revision
        if (names := self._names.get(mean_key)) is None:
            metric, labels = Series.from_key(mean_key)
            family = metric.removesuffix(MEAN_ENDING)
            settings = self._catalog.policy.settings_for(Series(family + BUCKET_ENDING, labels))
            keys = {Series(family + quantile_ending(q), labels).key: q for q in settings.quantiles}
            rate_key = Series(family + RATE_ENDING, labels).key
            names = _HistogramNames(rate_key, [(quantile, key) for key, quantile in keys.items()])
            self._names[mean_key] = names
        return names


def _sides(feed: Feed, number: float) -> tuple[float | None, float | None]:
    """A number as its group's value, its divisor, or both."""
    return number if feed.is_value else None, number if feed.is_divisor else None


def _histogram_key(feed: Feed) -> bytes:
    return feed.group + b"\0" + feed.name.encode()


def _is_history(time_ms: int, newest_ms: int, step_ms: int) -> bool:
    return newest_ms - time_ms > _HISTORY_AFTER_MS + _HISTORY_AFTER_STEPS * step_ms


def _reading(member: Member, row: Input) -> float:
    """A gauge's value, or a counter's rate per second. The rate is NaN at a start or a reset."""
    if row.kind & DECLARED:
        member.kind = row.kind
    readings = member.readings
    if readings and row.time_ms <= readings[-1][0]:
        return math.nan
    member.readings = [*readings[-1:], (row.time_ms, row.value)]
    if not (member.kind or row.kind) & COUNTER:
        return row.value
    # A total that dipped and is back did not restart, so its rate counts from before the dip.
    if len(readings) == 2 and readings[1][1] < readings[0][1] <= row.value:
        readings = readings[:1]
    if not readings or row.value < readings[-1][1]:
        return math.nan
    time_ms, total = readings[-1]
    return (row.value - total) * SECOND_MS / (row.time_ms - time_ms)


def _combined(recipe: Recipe, reports: Reports) -> float:
    values = list(reports.values.values())
    if recipe.is_ratio:
        divisor = sum(reports.divisors.values())
        lacks_sum = recipe.function == "histogram" and not values
        return sum(values) / divisor if divisor and not lacks_sum else math.nan
    if not values or not math.isfinite(sum(values)):
        return math.nan
    match recipe.function:
        case "mean":
            return sum(values) / len(values)
        case "min":
            return min(values)
        case "max":
            return max(values)
        case "quantile":
            return float(np.quantile(values, recipe.quantile or 0))
    return sum(values)
