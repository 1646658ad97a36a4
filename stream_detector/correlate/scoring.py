"""The score of a group of members in a place.

For each metric that has n series in the place, k of them members with weights that add up to w,

    score = max(w - 0.01 n, 0) * (k / n) ** 0.4

and the place's score is the sum over its metrics. The first term takes away what n healthy series
give by chance. The second prefers the place in which the fault is densest.
"""

import base64
import heapq
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from stream_detector.correlate.evidence import SKETCH_SIZE
from stream_detector.correlate.members import Member

_BACKGROUND = 10
_DENSITY_POWER = 0.4
_MOST_COMPARED = 200
_NO_SKETCH = bytes(SKETCH_SIZE)


def cell_score(count: int, weight: float, population: int) -> float:
    """The score of one metric in one place."""
    population = max(population, count)
    excess = weight - _BACKGROUND * (population - 1)
    return excess * math.pow(count / population, _DENSITY_POWER) if excess > 0 else 0.0


class Tally:
    """The running count, weight and surprise of some members, by metric.

    The weight of an alert stands for as long as it fires, so it is no part of the surprise.
    """

    __slots__ = ("cells", "weight")

    def __init__(self, members: Iterable[Member] = ()) -> None:
        self.cells: dict[str, list[int]] = {}
        self.weight = 0
        for member in members:
            self.add(member)

    def add(self, member: Member, sign: int = 1) -> None:
        """Count a member in, or with a `sign` of -1 out again, before its weight changes."""
        if member.weight:
            cell = self.cells.setdefault(member.entry.metric, [0, 0, 0])
            cell[0] += sign
            cell[1] += sign * member.weight
            cell[2] += 0 if member.alerts else sign * member.surprise
            self.weight += sign * member.weight
            if not cell[0]:
                del self.cells[member.entry.metric]

    def score(self, population: Mapping[str, int], of_surprise: bool = False) -> float:
        """The score with every member counted as an independent witness."""
        return math.fsum(
            cell_score(cell[0], cell[1 + of_surprise], population.get(metric, 0))
            for metric, cell in self.cells.items()
        )


def cell_scores(members: Sequence[Member], population: Mapping[str, int]) -> dict[str, float]:
    """Each metric's score, with series that always move together counted as one witness."""
    cells: dict[str, list[float]] = {}
    for member, share in zip(members, _independence(members), strict=True):
        cells.setdefault(member.entry.metric, []).append(member.weight * share)
    return {
        metric: cell_score(len(weights), math.fsum(weights), population.get(metric, 0))
        for metric, weights in cells.items()
    }


def _independence(members: Sequence[Member]) -> list[float]:
    """The share of its weight that each member keeps: 1 / Σ ρ⁴ min(1, w' / w) over all members.

    ρ is the usual correlation of two series. Of a large group only the heaviest are compared.
    """
    heaviest = heapq.nlargest(_MOST_COMPARED, members, lambda member: (member.weight, member.key))
    rows = (m.sketch if m.silent_ms is None else "" for m in heaviest)
    data = b"".join(base64.b64decode(row) if row else _NO_SKETCH for row in rows)
    # Products of whole numbers are exact, so every machine gets the same result.
    sketches = np.frombuffer(data, np.int8).reshape(-1, SKETCH_SIZE).astype(np.float64)
    products = sketches @ sketches.T
    norms = np.maximum(np.diag(products), 1)
    likeness = np.square(np.square(products) / np.outer(norms, norms))
    np.fill_diagonal(likeness, 1)
    weights = np.array([max(member.weight, 1) for member in heaviest])
    shares = 1 / (likeness * np.minimum(weights / weights[:, None], 1)).sum(axis=1)
    by_key = dict(zip((member.key for member in heaviest), shares.tolist(), strict=True))
    typical = float(np.median(shares)) if len(members) > len(heaviest) else 1.0
    return [by_key.get(member.key, typical) for member in members]
