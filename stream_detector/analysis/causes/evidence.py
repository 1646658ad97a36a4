"""Choosing the few slices that best account for the leaves' moves.

The model: a leaf outside every cause moves by its own heavy-tailed noise around a background, which
is zero or a move common to all. The leaves of a cause move by one effect, give or take a quarter.
A slice's evidence is the log likelihood ratio of its leaves at its best effect, less a price for
each label. Leaves that did not move therefore count against a slice that is too wide, and leaves
that moved are lost to one that is too narrow.
"""

from typing import NamedTuple

import numpy as np

from stream_detector.analysis.causes.baseline import Baseline, common_move
from stream_detector.analysis.causes.slices import Cube, Slice
from stream_detector.analysis.fit import Floats

MIN_SIGNIFICANCE = 5.0

_MOST_CAUSES = 5
_RUNNERS_UP = 5
_FREEDOM = 8  # of the Student's t that all noise follows
_EFFECT_SPREAD = 0.25
_EFFECTS = np.geomspace(0.2, 2, 9)  # as multiples of the typical large move
_LABEL_PRICE = 1.0
_LABEL_DISCOUNT = 0.95  # leaves are not independent, so the price also grows with the evidence
_CAUSE_PRICE = 5.0
_MINOR = 0.25  # a further cause must make this much of the change that the greatest one makes
_STRICT = 5.0
_MEDIAN_SIZE = 0.6745  # of a standard normal


class Finding(NamedTuple):
    """A slice, and its move in standard deviations of the moves that such slices make by chance."""

    part: Slice
    significance: float


class Account(NamedTuple):
    """One way to account for the step, with its log likelihood less the prices."""

    causes: list[Finding]
    runners_up: list[Finding]
    widespread: bool
    score: float


def best_account(cube: Cube, baseline: Baseline, change: Floats) -> Account:
    """The best account of the last step. `change` is each leaf's part in the metric's change."""
    common = np.array(list(map(common_move, baseline.moves, baseline.variances)))
    now = _standard_moves(baseline.moves[-1:], baseline.variances[-1:], np.zeros(len(change), int))
    backgrounds = [0.0, float(common[-1])] if abs(now.item()) > 3 and common[-1] else [0.0]
    accounts = []
    for background in backgrounds:
        search = _Search(cube, baseline, change, common, background)
        accounts.append(search.account(1.0))
        # Greed takes the parent of two causes for one; a round that spares the innocent does not.
        if accounts[-1].causes:
            accounts.append(search.account(_STRICT))
    best = max(accounts, key=lambda account: account.score)
    usual = float(np.median(np.abs(common[:-1]))) / _MEDIAN_SIZE
    stands_out = abs(common[-1]) > 3 * usual and abs(now.item()) > MIN_SIGNIFICANCE
    return best._replace(widespread=bool(best.widespread and stands_out))


def _standard_moves(moves: Floats, variances: Floats, group: np.ndarray) -> Floats:
    """Each group's move at each step, in standard deviations as if leaves were independent."""
    weights = np.where(np.isnan(moves), 0, 1 / variances)
    sums, totals = (
        np.array([np.bincount(group, row) for row in rows])
        for rows in (np.nan_to_num(moves) * weights, weights)
    )
    return np.asarray(sums / np.sqrt(np.where(totals > 0, totals, np.nan)))


def _log_density(moves: Floats, variances: Floats, effect: Floats | float) -> Floats:
    variances = variances + (_EFFECT_SPREAD * effect) ** 2
    tail = np.log1p((moves - effect) ** 2 / (_FREEDOM * variances))
    return np.asarray(np.nan_to_num(-(np.log(variances) + (_FREEDOM + 1) * tail) / 2))


class _Search:
    """The search for causes against one background."""

    def __init__(
        self, cube: Cube, baseline: Baseline, change: Floats, common: Floats, background: float
    ) -> None:
        self._cube, self._change, self._background = cube, change, background
        self._variances = baseline.variances
        self._own_moves = baseline.moves - np.append(common[:-1], background)[:, None]
        self._moves = baseline.moves[-1]
        self._at_rest = _log_density(self._moves, self._variances[-1], background)
        spread = self._variances[-1] + (_EFFECT_SPREAD * background) ** 2
        self._sigmas = np.nan_to_num(self._own_moves[-1] / np.sqrt(spread))
        surprise = np.sign(self._sigmas) * np.log1p(self._sigmas**2 / _FREEDOM) ** 2
        self._slices = cube.promising(surprise)
        self._depth = np.array([len(part.labels) for part in self._slices])

    def account(self, strictness: float) -> Account:
        """Take slices one by one. `strictness` multiplies the evidence of leaves against one."""
        free = np.ones(len(self._moves), np.bool_)
        causes: list[Finding] = []
        first_ranking: list[int] = []
        score, greatest = float(self._at_rest.sum()) - _CAUSE_PRICE * bool(self._background), 0.0
        while self._slices and free.any() and len(causes) < _MOST_CAUSES:
            gains = self._gains(free)
            evidence = self._evidence(np.where(gains < 0, strictness * gains, gains))
            ranking = np.argsort(-evidence, kind="stable")
            first_ranking = first_ranking or ranking[evidence[ranking] > 0].tolist()
            part = self._slices[ranking[0]]
            leaves = part.leaves[free[part.leaves]]
            gain = gains[:, leaves].sum(axis=1).max() - _LABEL_PRICE * len(part.labels)
            size = abs(float(self._change[leaves].sum()))
            if gain < _CAUSE_PRICE or size < _MINOR * greatest:
                break
            finding = self._finding(part)
            if finding.significance < MIN_SIGNIFICANCE:
                break
            causes.append(finding)
            score += gain * _LABEL_DISCOUNT ** (len(part.labels) - 1) - _CAUSE_PRICE
            greatest = max(greatest, size)
            free[leaves] = False
        named = {finding.part.labels for finding in causes}
        others = [self._slices[at] for at in first_ranking if self._slices[at].labels not in named]
        runners_up = [self._finding(part) for part in others[:_RUNNERS_UP]]
        return Account(causes, runners_up, bool(self._background), score)

    def _gains(self, free: np.ndarray) -> Floats:
        """[effect, leaf]: the log likelihood ratio of each leaf that no cause holds yet."""
        weight = (np.abs(self._change) * (np.abs(self._sigmas) > 3) + 1e-300) * free
        typical = np.average(np.abs(np.nan_to_num(self._own_moves[-1])), weights=weight)
        effects = self._background + typical * np.concatenate([_EFFECTS, -_EFFECTS])
        # A slice that stayed where it was is no cause, even when all the others moved.
        effects = effects[np.abs(effects) >= abs(self._background) / 2]
        moved = _log_density(self._moves, self._variances[-1], effects[:, None])
        return np.asarray((moved - self._at_rest) * free)

    def _evidence(self, gains: Floats) -> Floats:
        best = np.array([gains[:, part.leaves].sum(axis=1).max() for part in self._slices])
        discounted = np.where(best > 0, best * _LABEL_DISCOUNT ** (self._depth - 1), best)
        return np.asarray(discounted - _LABEL_PRICE * self._depth)

    def _finding(self, part: Slice) -> Finding:
        """Leaves that wander together make a slice noisier than its leaves say; the past tells.

        Its own past is short and may hold the same fault, so its siblings' past counts as much.
        """
        group = self._cube.siblings(part)
        moves = np.abs(_standard_moves(self._own_moves, self._variances, group))
        own = moves[:, group[part.leaves[0]]]
        noise = 1.0
        for past in (own[:-1], moves[:-1]):
            known = past[~np.isnan(past)]
            noise *= max(float(np.median(known)) / _MEDIAN_SIZE, 1) if len(known) else 1
        return Finding(part, float(np.nan_to_num(own[-1]) / np.sqrt(noise)))
