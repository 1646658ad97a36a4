"""Choosing the few slices that best account for the leaves' moves.

The model: a leaf outside every cause moves by its own heavy-tailed noise around a background, which
is zero or a move common to all. The leaves of a cause move by one effect, give or take a share of
it, the spread. A slice's evidence is the log likelihood ratio of its leaves, less a price for each
label. Leaves that did not move therefore count against a slice that is too wide, and leaves that
moved are lost to one that is too narrow.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detector.analysis.causes.baseline import Baseline, own_past_correction, shared_move
from stream_detector.analysis.causes.slices import Cube, Slice
from stream_detector.analysis.fit import MEDIAN_SIZE, Flags, Floats, Integers

_MOST_CAUSES = 5
_RUNNERS_UP = 5
_FREEDOM = 8  # of the Student's t that all noise follows
_LOOSE, _TIGHT = 1 / 3, 0.05  # spreads
_LABEL_PRICE = 1.0
_CAUSE_PRICE = 2.0
# Leaves are not independent, so a label or a further cause also costs a share of the evidence.
_LABEL_DISCOUNT = 0.9
_CAUSE_DISCOUNT = 0.9
_MINOR = 0.25  # a further cause must make this much of the change that the greatest one makes
_CHANCE = 1e-4  # of naming one of a set of slices when none changed, were noise normal


class Finding(NamedTuple):
    """A slice, and its move in standard deviations of the moves that such slices make by chance."""

    part: Slice
    significance: float
    convincing: bool


class Account(NamedTuple):
    """One way to account for the step. `score` is its evidence against nothing having moved."""

    causes: list[Finding]
    runners_up: list[Finding]
    widespread: bool
    score: float


def best_account(cube: Cube, baseline: Baseline, change: Floats) -> Account:
    """The best account of the last step. `change` is each leaf's part in the metric's change."""
    moves, variances = baseline.moves, baseline.variances
    past = np.array([shared_move(*step, 0.5) for step in zip(moves, variances, strict=True)])[:-1]
    accounts = []
    for background in _backgrounds(moves[-1], variances[-1]):
        search = _Search(cube, baseline, change, np.append(past, background))
        accounts += [search.account(_LOOSE), search.account(_TIGHT)]
    return max(accounts, key=lambda account: account.score)


def _backgrounds(moves: Floats, variances: Floats) -> list[float]:
    """Zero, and the other moves around which many leaves gather."""
    found, known = [0.0], ~np.isnan(moves)
    for quantile in (0.5, 0.2, 0.8) if known.any() else ():
        start = np.array([shared_move(moves, variances, quantile)])
        group = np.zeros(known.sum(), np.int64)
        move = float(_effects(moves[known], variances[known], group, start, _TIGHT)[0])
        error = math.hypot(np.sum(1 / variances[known]) ** -0.5, _TIGHT * move)
        if all(abs(move - other) > 3 * error for other in found):
            found.append(move)
    return found


def _effects(
    moves: Floats, variances: Floats, group: Integers, start: Floats, spread: float
) -> Floats:
    """Each group's likeliest effect near `start`, by reweighted means."""
    effects = start
    for _ in range(4):
        effect = effects[group]
        weights = 1 / (_FREEDOM * (variances + (spread * effect) ** 2) + (moves - effect) ** 2)
        effects = _means(moves, weights, group, len(start))
    return effects


def _means(values: Floats, weights: Floats, group: Integers, groups: int) -> Floats:
    totals = np.bincount(group, weights, groups)
    return np.asarray(np.bincount(group, weights * values, groups) / np.maximum(totals, 1e-300))


def _standard_moves(moves: Floats, variances: Floats, group: Integers) -> Floats:
    """Each group's move at each step, in standard deviations as if leaves were independent."""
    weights = np.where(np.isnan(moves), 0, 1 / variances)
    sums, totals = (
        np.array([np.bincount(group, row) for row in rows])
        for rows in (np.nan_to_num(moves) * weights, weights)
    )
    return np.asarray(np.abs(sums) / np.sqrt(np.where(totals > 0, totals, np.nan)))


def _noise(standard_moves: Floats) -> float:
    known = standard_moves[~np.isnan(standard_moves)]
    size = float(np.median(known)) / MEDIAN_SIZE if len(known) else 0.0
    return max(size * math.sqrt(own_past_correction(len(standard_moves))), 1.0)


def _threshold(slices: int) -> float:
    return math.sqrt(2 * math.log(slices / _CHANCE))


class _Search:
    """The search for causes against one background. `common` has it after the past steps' own."""

    def __init__(self, cube: Cube, baseline: Baseline, change: Floats, common: Floats) -> None:
        self._cube, self._baseline, self._change = cube, baseline, change
        self._own_moves, self._background = baseline.moves - common[:, None], float(common[-1])
        self._known = ~np.isnan(baseline.moves[-1])
        self._moves = np.nan_to_num(baseline.moves[-1])
        self._variances = np.where(self._known, baseline.variances[-1], 1)
        at_zero, *rests = (
            self._log_density(np.arange(len(change)), *rest) * self._known
            for rest in ((0, 0), (self._background, _LOOSE), (self._background, _TIGHT))
        )
        self._at_rest = max(rests, key=np.sum)
        self._rest_score = float((self._at_rest - at_zero).sum())

        own = np.nan_to_num(self._own_moves[-1])
        squares = own**2 / (self._variances + (_TIGHT * self._background) ** 2)
        self._slices = cube.promising(np.sign(own) * np.log1p(squares / _FREEDOM) ** 2)
        self._depth = np.array([len(part.labels) for part in self._slices])
        self._leaf = np.concatenate([np.zeros(0, int), *(part.leaves for part in self._slices)])
        self._slice = np.repeat(range(len(self._slices)), [len(p.leaves) for p in self._slices])
        self._findings: dict[int, Finding] = {}

    def account(self, spread: float) -> Account:
        """Take the best slice, then the best for the leaves that are left, and so on."""
        free = self._known.copy()
        taken: list[int] = []
        first_ranking: list[int] = []
        score, greatest = self._rest_score - _CAUSE_PRICE * bool(self._background), 0.0
        while self._slices and free.any() and len(taken) < _MOST_CAUSES:
            evidence = self._evidence(free, spread)
            ranking = np.argsort(-evidence, kind="stable")
            first_ranking = first_ranking or ranking[evidence[ranking] > 0].tolist()
            best = int(ranking[0])
            leaves = self._slices[best].leaves
            size = abs(float(self._change[leaves] @ free[leaves]))
            if evidence[best] < _CAUSE_PRICE or size < _MINOR * greatest:
                break
            if not self._finding(best).convincing:
                break
            taken.append(best)
            score += evidence[best] - _CAUSE_PRICE
            greatest = max(greatest, size)
            free[leaves] = False
        others = [at for at in first_ranking if at not in taken][:_RUNNERS_UP]
        return Account(
            list(map(self._finding, taken)),
            list(map(self._finding, others)),
            self._is_widespread(free),
            score * _CAUSE_DISCOUNT ** max(len(taken) - 1, 0),
        )

    def _log_density(self, leaf: Integers, effect: Floats | float, spread: float) -> Floats:
        """Of some leaves' moves, under an effect."""
        variances = self._variances[leaf]
        if self._baseline.parts is not None:
            # Had a tiny leaf grown by the effect, it would be large enough to show it clearly.
            parts = np.nan_to_num(self._baseline.parts[leaf])
            grown = np.maximum(1 - effect * np.sign(parts), _TIGHT)
            variances = variances * grown / np.maximum(np.abs(parts), grown)
        variances = variances + (spread * effect) ** 2
        tail = np.log1p((self._moves[leaf] - effect) ** 2 / (_FREEDOM * variances))
        return np.asarray(-(np.log(variances) + (_FREEDOM + 1) * tail) / 2)

    def _evidence(self, free: Flags, spread: float) -> Floats:
        """Each slice's evidence from the leaves that no cause holds yet."""
        kept, count = free[self._leaf], len(self._slices)
        leaf, group = self._leaf[kept], self._slice[kept]
        moves, variances = self._moves[leaf], self._variances[leaf]
        start = _means(moves, 1 / variances, group, count)
        effects = _effects(moves, variances, group, start, spread)
        gains = self._log_density(leaf, effects[group], spread) - self._at_rest[leaf]
        evidence = np.bincount(group, gains, count).clip(0) * _LABEL_DISCOUNT ** (self._depth - 1)
        # A slice that stayed nearer its past than the others did is no cause.
        moved = np.abs(effects) > abs(self._background)
        return np.asarray(evidence * moved - _LABEL_PRICE * self._depth)

    def _finding(self, index: int) -> Finding:
        """Leaves that wander together make a slice noisier than its leaves say; the past tells.

        Its own past is short and may hold the same fault, so its siblings' past counts as much.
        """
        if index not in self._findings:
            part = self._slices[index]
            group = self._cube.siblings(part)
            moves = _standard_moves(self._own_moves, self._baseline.variances, group)
            own = moves[:, group[part.leaves[0]]]
            noise = math.sqrt(_noise(own[:-1]) * _noise(moves[:-1]))
            significance = float(np.nan_to_num(own[-1])) / noise
            convincing = significance > _threshold(moves.shape[1])
            self._findings[index] = Finding(part, significance, convincing)
        return self._findings[index]

    def _is_widespread(self, free: Flags) -> bool:
        """Whether the leaves outside the causes moved more than they have together in the past."""
        if abs(self._background) <= _threshold(1) * self._baseline.swing or not free.any():
            return False
        moves, variances = self._baseline.moves[:, free], self._baseline.variances[:, free]
        whole = _standard_moves(moves, variances, np.zeros(free.sum(), np.int64))[:, 0]
        return bool(whole[-1] > _threshold(1) * _noise(whole[:-1]))
