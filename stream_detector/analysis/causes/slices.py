"""The slices worth a closer look, found in bounded work however many there could be."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_detector.analysis.fit import Floats, Integers

MAX_DEPTH = 5

_KEPT = 48  # slices of each depth
_EXTENDED = 24  # of those, the ones that get one more dimension


class Slice(NamedTuple):
    """Numbered labels, each a dimension with one value, and the leaves that have them all."""

    labels: tuple[int, ...]
    leaves: Integers


class Cube:
    """The leaves' labels as numbers. A leaf that lacks a dimension has the empty value there."""

    def __init__(self, leaves: Sequence[Mapping[str, str]]) -> None:
        self._labels: list[tuple[str, str]] = []
        columns = []
        for name in sorted({name for leaf in leaves for name in leaf}):
            cells = [leaf.get(name, "") for leaf in leaves]
            number = {value: len(self._labels) + at for at, value in enumerate(sorted(set(cells)))}
            self._labels += [(name, value) for value in number]
            columns.append([number[cell] for cell in cells])
        self._codes = np.array(columns, np.int64).reshape(len(columns), len(leaves))
        self._dimension = np.zeros(len(self._labels), np.int64)
        self._dimension[self._codes] = np.arange(len(columns))[:, None]

    def name(self, part: Slice) -> dict[str, str]:
        """A slice's labels as the user knows them."""
        return dict(self._labels[label] for label in part.labels)

    def siblings(self, part: Slice) -> Integers:
        """For each leaf, the number of its slice among those over the same dimensions."""
        group = np.zeros(self._codes.shape[1], np.int64)
        for label in part.labels:
            codes = group * len(self._labels) + self._codes[self._dimension[label]]
            group = np.unique(codes, return_inverse=True)[1]
        return group

    def promising(self, surprise: Floats) -> list[Slice]:
        """A beam search for the slices in which the leaves' signed `surprise` gathers.

        Of slices with the same leaves, only the one with the fewest labels is given.
        """
        found: list[Slice] = []
        parents = [Slice((), np.arange(len(surprise)))]
        seen = {parents[0].leaves.tobytes()}
        for _ in range(MAX_DEPTH):
            ranked = sorted(
                (-round(promise, 9), tuple(sorted((*parent.labels, label))), label, number)
                for number, parent in enumerate(parents)
                for label, promise in self._best_labels(parent, surprise)
            )
            children: list[Slice] = []
            for _, labels, label, number in ranked:
                leaves = parents[number].leaves
                leaves = leaves[self._codes[self._dimension[label], leaves] == label]
                if (key := leaves.tobytes()) not in seen:
                    seen.add(key)
                    children.append(Slice(labels, leaves))
                if len(children) == _KEPT:
                    break
            found += children
            parents = children[:_EXTENDED]
        return found

    def _best_labels(self, parent: Slice, surprise: Floats) -> list[tuple[int, float]]:
        codes, size = self._codes[:, parent.leaves].ravel(), len(self._labels)
        counts = np.bincount(codes, minlength=size)
        sums = np.bincount(codes, np.tile(surprise[parent.leaves], len(self._codes)), size)
        narrower = np.flatnonzero((counts > 0) & (counts < len(parent.leaves)))
        promise = np.abs(sums[narrower]) / np.sqrt(counts[narrower])
        best = np.argsort(-promise, kind="stable")[:_KEPT]
        return list(zip(narrower[best].tolist(), promise[best].tolist(), strict=True))
