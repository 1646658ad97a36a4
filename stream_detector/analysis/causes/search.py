"""From the leaves' recent values to the named slices and their figures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stream_detector.analysis.causes.baseline import PAST_STEPS, ratio_baseline, sum_baseline
from stream_detector.analysis.causes.evidence import Account, Finding, best_account
from stream_detector.analysis.causes.slices import Cube
from stream_detector.analysis.fit import Floats, Integers, usable
from stream_detector.core.errors import InputError


@dataclass(frozen=True)
class Cause:
    """A slice and its figures. `share` is its part of the whole metric's change.

    A share is above 1 or negative when other slices moved the other way. `significance` is the
    slice's move in standard deviations. None stands for a division by zero.
    """

    slice: dict[str, str]
    actual: float | None
    expected: float | None
    share: float | None
    significance: float

    def to_json(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return asdict(self)


@dataclass(frozen=True)
class Causes:
    """The slices at fault, the runners-up, and the whole metric's actual and expected value.

    `widespread`: all slices moved together. `mix`: a ratio changed because the named slices'
    weight in it did, and not their own ratio.
    """

    causes: list[Cause]
    candidates: list[Cause]
    actual: float | None = None
    expected: float | None = None
    widespread: bool = False
    mix: bool = False

    def to_json(self) -> dict[str, Any]:
        """The fields, ready for JSON."""
        return asdict(self)


def find_causes(
    leaves: Sequence[Mapping[str, str]], values: ArrayLike, per: ArrayLike | None = None
) -> Causes:
    """Find the slices that made the sum of `values` change, or its ratio to the sum of `per`.

    Both are [step, leaf], oldest first, with the step to explain last. NaN counts as zero.
    Without a past there is no answer, and the result is empty.
    """
    table = _recent(values, len(leaves))
    if per is None:
        return _of_sum(Cube(leaves), table) if len(table) > 1 and leaves else Causes([], [])
    weights = _recent(per, len(leaves))
    if weights.shape != table.shape:
        raise InputError("the values and their denominators must cover the same steps")
    if not (weights[:-1].sum(axis=1) > 0).any() or weights[-1].sum() <= 0:
        return Causes([], [])
    return _of_ratio(Cube(leaves), table, weights)


def _recent(values: ArrayLike, leaves: int) -> Floats:
    table = np.asarray(values, np.float64)
    if table.ndim != 2 or table.shape[1] != leaves:
        raise InputError(f"expected a row for each step with {leaves} values, one for each leaf")
    return np.nan_to_num(usable(table[-PAST_STEPS - 1 :]))


def _of_sum(cube: Cube, values: Floats) -> Causes:
    baseline = sum_baseline(values)
    change = values[-1] - baseline.expected
    figures = _Figures(cube, change, values[-1], baseline.expected)
    return figures.causes(best_account(cube, baseline, change))


def _of_ratio(cube: Cube, values: Floats, per: Floats) -> Causes:
    """The change is the leaves' own ratios moving, plus weight moving between unlike leaves."""
    baseline, weights = ratio_baseline(values, per), sum_baseline(per)
    usual_per = weights.expected if weights.expected.sum() > 0 else per[:-1].clip(0).mean(axis=0)
    expected = baseline.expected * usual_per
    by_rate = values[-1] - baseline.expected * per[-1]
    by_mix = (per[-1] - usual_per) * (baseline.expected - expected.sum() / usual_per.sum())
    figures = _Figures(cube, by_rate + by_mix, values[-1], expected, (per[-1], usual_per))
    account = best_account(cube, baseline, by_rate)
    if not account.causes and abs(by_mix.sum()) > 3 * abs(by_rate.sum()):
        shifted = best_account(cube, weights, by_mix)
        if shifted.causes:
            return figures.causes(shifted._replace(widespread=False), mix=True)
    return figures.causes(account)


@dataclass(frozen=True)
class _Figures:
    """Each leaf's figures. For a ratio, `per` has the actual and expected denominators."""

    cube: Cube
    change: Floats
    actual: Floats
    expected: Floats
    per: tuple[Floats, Floats] | None = None

    def causes(self, account: Account, mix: bool = False) -> Causes:
        causes = sorted(map(self._cause, account.causes), key=lambda c: -abs(c.share or 0))
        candidates = list(map(self._cause, account.runners_up))
        whole = self._levels(np.arange(len(self.change)))
        return Causes(causes, candidates, *whole, account.widespread, mix)

    def _cause(self, finding: Finding) -> Cause:
        leaves = finding.part.leaves
        share = _quotient(self.change[leaves].sum(), self.change.sum())
        name = self.cube.name(finding.part)
        return Cause(name, *self._levels(leaves), share, finding.significance)

    def _levels(self, leaves: Integers) -> tuple[float | None, float | None]:
        now, usually = (column[leaves].sum() for column in self.per) if self.per else (1.0, 1.0)
        actual, expected = self.actual[leaves].sum(), self.expected[leaves].sum()
        return _quotient(actual, now), _quotient(expected, usually)


def _quotient(above: float, below: float) -> float | None:
    quotient = float(above) / float(below) if below else math.nan
    return quotient if math.isfinite(quotient) else None
