"""A metric with dimensions, as rows that each belong to a leaf: one combination of its labels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_detector.analysis.fit import Floats, Integers
from stream_detector.analysis.grid import usual_step

Labels = Mapping[str, str]


class LeafRows(NamedTuple):
    """`leaf` indexes `leaves`. With `per`, the metric is the sum of `value` over that of `per`."""

    leaves: Sequence[Labels]
    leaf: Integers
    time_ms: Integers
    value: Floats
    per: Floats | None = None

    def aligned(self) -> "LeafRows":
        """Leaves that report at the same pace but each at its own moment, on shared times."""
        order = np.lexsort((self.time_ms, self.leaf))
        gaps = np.diff(self.time_ms[order])[np.diff(self.leaf[order]) == 0]
        gaps = gaps[gaps > 0]
        if not len(gaps):
            return self
        step_ms = usual_step(gaps[gaps <= 1.5 * np.quantile(gaps, 0.2)])
        if np.median(np.diff(np.unique(self.time_ms))) > step_ms / 2:
            return self
        # A step's times are cut apart in the longest lull between the leaves' moments.
        phases = np.unique(self.time_ms % step_ms)
        first = phases[np.diff(phases, prepend=phases[-1] - step_ms).argmax()]
        start_ms = self.time_ms - (self.time_ms - first) % step_ms
        return self._replace(time_ms=(start_ms + step_ms // 2) // step_ms * step_ms)

    def table(self, places: Integers, steps: Sequence[int]) -> tuple[Floats, Floats | None]:
        """The sums of the values and denominators as [step, leaf], for ascending `steps`."""
        rows = np.flatnonzero(np.isin(places, steps))
        cell = np.searchsorted(steps, places[rows]) * len(self.leaves) + self.leaf[rows]
        shape = len(steps), len(self.leaves)

        def sums(column: Floats) -> Floats:
            flat = np.bincount(cell, np.nan_to_num(column[rows]), shape[0] * shape[1])
            return flat.astype(np.float64).reshape(shape)

        return sums(self.value), None if self.per is None else sums(self.per)


def number_leaves(
    columns: Mapping[str, tuple[Integers, Sequence[str]]],
) -> tuple[list[Labels], Integers]:
    """The distinct leaves and each row's leaf, from each dimension's codes and their texts."""
    leaf = np.zeros(1, np.int64)
    for codes, texts in columns.values():
        _, first, leaf = np.unique(
            leaf * len(texts) + codes, return_index=True, return_inverse=True
        )
    named = {
        name: [texts[code] for code in codes[first]] for name, (codes, texts) in columns.items()
    }
    return [
        dict(zip(named, cells, strict=True)) for cells in zip(*named.values(), strict=True)
    ], leaf
