"""What the configuration makes of a series: the derived series that it is an input of.

This depends on names alone, so the route stage and every shard agree on it.
"""

import math
import re
from enum import Enum
from typing import NamedTuple

from stream_detector.config.derive import BUCKET_ENDING, Derivation, Function
from stream_detector.config.root import Config
from stream_detector.core.series import Series

BOUND_LABEL = "le"
SUM_ENDING, MEAN_ENDING, RATE_ENDING = "_sum", "_mean", "_rate"

_HISTOGRAM_OUTPUT = re.compile(r"(.+)_(rate|p\d+(_\d+)?)", re.DOTALL)


class Role(Enum):
    """An input's part in its group. A histogram's `_sum` is a VALUE."""

    VALUE, DIVISOR, BUCKET = range(3)


class Recipe(NamedTuple):
    """How a group's values become one. An `automatic` one is a single series' own histogram."""

    function: Function = "sum"
    is_ratio: bool = False
    quantile: float | None = None
    automatic: bool = False


class Contribution(NamedTuple):
    """One input of one group. `group` is the derived series' key, or for a histogram its mean's."""

    group: bytes
    recipe: Recipe
    role: Role


class Slice(NamedTuple):
    """A series' place under `dimensions`, and its values of them."""

    contribution: Contribution
    dimensions: dict[str, str]

    @property
    def aggregate_key(self) -> bytes:
        """The key of the sum or ratio that it is part of."""
        return self.contribution.group


_OWN_HISTOGRAM = Recipe("histogram", automatic=True)


class Recipes:
    """The configured derivations, `dimensions`, and the histograms that need no configuration."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._by_input: dict[str, list[Derivation]] = {}
        for table in getattr(config, "derive", ()):
            for metric in table.inputs:
                self._by_input.setdefault(metric, []).append(table)

    @property
    def input_metrics(self) -> list[str]:
        """The metrics that `[[derive]]` tables read."""
        return list(self._by_input)

    def contributions(self, series: Series) -> list[Contribution]:
        """The groups that take the raw values of `series`."""
        found = [
            Contribution(_group_key(table, series), _recipe(table), role)
            for table in self._by_input.get(series.metric, ())
            for role in _roles(table, series)
        ]
        if mean := histogram_of(series):
            role = Role.VALUE if bound_of(series) is None else Role.BUCKET
            found.append(Contribution(mean.key, _OWN_HISTOGRAM, role))
        return found

    def slice_of(self, series: Series) -> Slice | None:
        """Where `series` belongs, if it has a label that its metric declares as a dimension."""
        config = self._config
        if not config.has_dimensions:
            return None
        settings, dividend = config.settings_for(series), series
        for table in config.metrics:
            if table.per == series.metric:
                candidate = Series(table.match.metric, series.labels)
                if table.match.covers(candidate):
                    settings, dividend = config.settings_for(candidate), candidate
        dimensions = {k: v for k, v in series.labels.items() if k in settings.dimensions}
        if not dimensions:
            return None
        metric = f"{dividend.metric}_per_{settings.per}" if settings.per else dividend.metric
        labels = {k: v for k, v in series.labels.items() if k not in dimensions}
        recipe = Recipe(is_ratio=settings.per is not None)
        role = Role.VALUE if dividend is series else Role.DIVISOR
        return Slice(Contribution(Series(metric, labels).key, recipe, role), dimensions)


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


def group_of_output(series: Series) -> Series | None:
    """The mean of the histogram whose rate or quantile `series` would be, going by its name."""
    found = _HISTOGRAM_OUTPUT.fullmatch(series.metric)
    return Series(found[1] + MEAN_ENDING, series.labels) if found else None


def _recipe(table: Derivation) -> Recipe:
    return Recipe(table.function, table.per is not None, table.quantile)


def _roles(table: Derivation, series: Series) -> list[Role]:
    if table.function != "histogram":
        matches = (Role.VALUE, table.match), (Role.DIVISOR, table.per)
        return [role for role, match in matches if match and match.covers(series)]
    if series.metric != table.match.metric:
        return [Role.VALUE] * table.match.covers(Series(table.match.metric, series.labels))
    return [Role.BUCKET] * (bound_of(series) is not None and table.match.covers(series))


def _group_key(table: Derivation, series: Series) -> bytes:
    is_histogram = table.function == "histogram"
    labels = {
        name: value
        for name, value in series.labels.items()
        if (name not in table.without if table.by is None else name in table.by)
        and not (is_histogram and name == BOUND_LABEL)
    }
    return Series(table.name + MEAN_ENDING * is_histogram, labels).key
