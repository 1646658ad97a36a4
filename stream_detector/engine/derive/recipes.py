"""What the configuration makes of a series: the derived series that it is an input of.

This depends on names alone, so the route stage and every shard agree on it.
"""

import math
import re
from fnmatch import fnmatchcase
from typing import NamedTuple

from stream_detector.config.base import Match
from stream_detector.config.derive import BUCKET_ENDING, Derivation, Function
from stream_detector.config.root import Config
from stream_detector.core.selectors import parse_matchers
from stream_detector.core.series import Series

BOUND_LABEL = "le"
SUM_ENDING, MEAN_ENDING, RATE_ENDING = "_sum", "_mean", "_rate"

_HISTOGRAM_OUTPUT = re.compile(r"(.+)_(mean|rate|p\d+(_\d+)?)", re.DOTALL)


class Recipe(NamedTuple):
    """How a group's values become one. An `automatic` one is a single series' own histogram.

    `selecting` has the labels that tell a ratio's two sides apart, so that they name no cause.
    """

    function: Function = "sum"
    is_ratio: bool = False
    quantile: float | None = None
    automatic: bool = False
    selecting: tuple[str, ...] = ()


class Feed(NamedTuple):
    """A series as the member `name` of a group, which is known by its derived series' key.

    For a histogram that is the key of its mean. Its buckets and its sum are one member, and only
    the buckets have a `bound`.
    """

    group: bytes
    recipe: Recipe
    name: str
    is_value: bool = True
    is_divisor: bool = False
    bound: float | None = None


class Slice(NamedTuple):
    """A series' place under `dimensions`, and its values of them."""

    feed: Feed
    dimensions: dict[str, str]

    @property
    def aggregate_key(self) -> bytes:
        """The key of the sum or ratio that it is part of."""
        return self.feed.group


_OWN_HISTOGRAM = Recipe("histogram", is_ratio=True, automatic=True)


class Recipes:
    """The configured derivations, `dimensions`, and the histograms that need no configuration."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._by_input: dict[str, list[tuple[Derivation, Recipe]]] = {}
        tables = config.derive
        self._names = {table.name for table in tables}
        for table in tables:
            for metric in table.inputs:
                self._by_input.setdefault(metric, []).append((table, _recipe(table)))

    @property
    def input_metrics(self) -> list[str]:
        """The metrics that `[[derive]]` tables read."""
        return list(self._by_input)

    def derived_from(self, pattern: str) -> list[str]:
        """Patterns for the metrics that are derived from those that fit a pattern."""
        names: list[str] = []
        families: list[str] = []
        for table in self._config.derive:
            if any(fnmatchcase(metric, pattern) for metric in table.inputs):
                (families if table.function == "histogram" else names).append(table.name)
        for each in self._config.metrics:
            inputs = each.match.metric, each.per or ""
            if each.dimensions and any(fnmatchcase(metric, pattern) for metric in inputs):
                names.append("_per_".join(filter(None, inputs)))
        if pattern.endswith(BUCKET_ENDING):
            families.append(pattern.removesuffix(BUCKET_ENDING))
        endings = MEAN_ENDING, RATE_ENDING, "_p[0-9]*"
        return names + [family + ending for family in families for ending in endings]

    def may_feed(self, metric: str) -> bool:
        """Whether any series of a metric can have feeds."""
        return metric in self._by_input or metric.endswith((BUCKET_ENDING, SUM_ENDING))

    def feeds(self, series: Series) -> list[Feed]:
        """The groups that take the raw values of `series`."""
        tables = self._by_input.get(series.metric, ())
        feeds = [feed for table, recipe in tables if (feed := _feed(table, recipe, series))]
        if (mean := histogram_of(series)) and not self.dimensions_of(series):
            feeds.append(Feed(mean.key, _OWN_HISTOGRAM, "", bound=bound_of(series)))
        return feeds

    def dimensions_of(self, series: Series) -> tuple[str, ...]:
        """The labels that a series' metric is summed over."""
        if not self._config.has_dimensions:
            return ()
        is_derived = series.metric in self._names or histogram_family(series.metric) in self._names
        return () if is_derived else self._config.settings_for(series).dimensions

    def slice_of(self, series: Series) -> Slice | None:
        """Where `series` belongs, if it has a label that its metric declares as a dimension."""
        config, dividend = self._config, series
        if not config.has_dimensions:
            return None
        for table in config.metrics:
            candidate = Series(table.match.metric, series.labels)
            if table.per == series.metric and table.match.covers(candidate):
                dividend = candidate
        names, per = self.dimensions_of(dividend), config.settings_for(dividend).per
        if not (dimensions := {k: v for k, v in series.labels.items() if k in names}):
            return None
        metric = f"{dividend.metric}_per_{per}" if per else dividend.metric
        key = Series(metric, {k: v for k, v in series.labels.items() if k not in names}).key
        recipe, is_value = Recipe(is_ratio=per is not None), dividend is series
        return Slice(Feed(key, recipe, series.key.decode(), is_value, not is_value), dimensions)


def bound_of(series: Series) -> float | None:
    """The upper bound of a histogram's bucket, or None for any other series."""
    if not series.metric.endswith(BUCKET_ENDING):
        return None
    try:
        bound = float(series.labels.get(BOUND_LABEL, ""))
    except ValueError:
        return None
    return None if math.isnan(bound) else bound


def histogram_of(series: Series) -> Series | None:
    """The mean of the histogram that `series` is a bucket of, or may be the sum of."""
    if bound_of(series) is not None:
        labels = {k: v for k, v in series.labels.items() if k != BOUND_LABEL}
        return Series(series.metric.removesuffix(BUCKET_ENDING) + MEAN_ENDING, labels)
    if series.metric.endswith(SUM_ENDING):
        return Series(series.metric.removesuffix(SUM_ENDING) + MEAN_ENDING, series.labels)
    return None


def quantile_ending(quantile: float) -> str:
    """Such as `_p99`, or `_p99_9` for 0.999."""
    return "_p" + f"{100 * quantile:.6f}".rstrip("0").rstrip(".").replace(".", "_")


def histogram_family(metric: str) -> str | None:
    """The histogram whose mean, rate or quantile a metric would be, going by its name."""
    found = _HISTOGRAM_OUTPUT.fullmatch(metric)
    return found[1] if found else None


def group_of_output(series: Series) -> Series | None:
    """The mean of that histogram."""
    family = histogram_family(series.metric)
    return Series(family + MEAN_ENDING, series.labels) if family else None


def _recipe(table: Derivation) -> Recipe:
    differing = _conditions(table.match) ^ _conditions(table.per) if table.per else set()
    selecting = tuple(sorted({label for label, *_ in differing}))
    is_ratio = table.per is not None or table.function == "histogram"
    return Recipe(table.function, is_ratio, table.quantile, selecting=selecting)


def _conditions(match: Match) -> set[tuple[str, ...]]:
    return {*match.labels.items(), *parse_matchers(match.where)}


def _feed(table: Derivation, recipe: Recipe, series: Series) -> Feed | None:
    if table.function != "histogram":
        sides = table.match.covers(series), table.per is not None and table.per.covers(series)
        group = _group_key(table, table.name, series)
        return Feed(group, recipe, series.key.decode(), *sides) if any(sides) else None
    mean = histogram_of(series)
    if mean is None or not table.match.covers(Series(table.match.metric, series.labels)):
        return None
    group = _group_key(table, table.name + MEAN_ENDING, mean)
    return Feed(group, recipe, mean.key.decode(), bound=bound_of(series))


def _group_key(table: Derivation, metric: str, series: Series) -> bytes:
    labels = {
        name: value
        for name, value in series.labels.items()
        if (name not in table.without if table.by is None else name in table.by)
    }
    return Series(metric, labels).key
