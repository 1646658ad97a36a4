"""Values in columns: the one form in which they travel from a reader to the engine."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_detector.core.compiled import compiled
from stream_detector.core.pointers import copy_bytes, pointer_to
from stream_detector.core.series import Series

# The bits of a row's `kind`. Without DECLARED, the COUNTER bit is only a guess from the name.
COUNTER = 1
DECLARED = 2

# Prometheus's stale marker: a NaN with these bits says that the series has ended.
# Copying keeps the bits, but arithmetic and conversion to float32 do not.
STALE_BITS = 0x7FF0000000000002
STALE: float = np.uint64(STALE_BITS).view(np.float64).item()

_FNV_OFFSET = 0xCBF29CE484222325


def is_stale(values: ArrayLike) -> NDArray[np.bool_]:
    """Which of `values` are stale markers. Any other NaN is only a missing value."""
    return np.asarray(np.asarray(values, np.float64).view(np.uint64) == STALE_BITS)


class Reading(NamedTuple):
    """One row of a batch. A missing value is NaN, and the end of a series is `STALE`."""

    series: Series
    time_ms: int
    value: float
    counter: bool = False
    declared: bool = False


@dataclass(frozen=True, eq=False)
class Keys:
    """Series keys, packed end to end so that no Python object is made for each."""

    blob: NDArray[np.uint8]
    ends: NDArray[np.int64]

    @classmethod
    def of(cls, keys: Sequence[bytes]) -> "Keys":
        """Pack `keys`."""
        lengths = np.fromiter(map(len, keys), np.int64, len(keys))
        return cls(np.frombuffer(bytearray().join(keys), np.uint8), np.cumsum(lengths))

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, index: int) -> bytes:
        return self.blob[self.ends[index - 1] if index else 0 : self.ends[index]].tobytes()

    @cached_property
    def ids(self) -> NDArray[np.uint64]:
        """A 64-bit hash of each key. It places series on shards, so it can never change."""
        ids = np.full(len(self), _FNV_OFFSET, np.uint64)
        _hash_keys(self.blob, self.ends, (self.ends - self._lengths).view(np.uint64), ids)
        return ids

    @cached_property
    def _lengths(self) -> NDArray[np.int64]:
        lengths = self.ends.copy()
        lengths[1:] -= self.ends[:-1]
        return lengths

    def take(self, indices: NDArray[Any]) -> "Keys":
        """The keys at `indices`."""
        lengths = self._lengths[indices]
        ends = np.cumsum(lengths)
        blob = np.empty(ends[-1] if len(ends) else 0, np.uint8)
        _gather(self.blob, self.ends[indices] - lengths, ends, blob)
        return Keys(blob, ends)


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows of values. `series` indexes `keys`, which may hold a key twice or one that no row uses.

    `kind` says whether a row is cumulative, and whether its format declared that.
    Keep the arrays contiguous and writable: Numba compiles anew for any other kind.
    """

    keys: Keys
    series: NDArray[np.int32]
    time_ms: NDArray[np.int64]
    value: NDArray[np.float64]
    kind: NDArray[np.uint8]

    @property
    def counter(self) -> NDArray[np.bool_]:
        """Which rows are cumulative, by their format's word or by their name."""
        return (self.kind & COUNTER).view(np.bool_)

    @classmethod
    def of(cls, readings: Iterable[Reading]) -> "Batch":
        """A batch of `readings`, in their order."""
        rows = list(readings)
        index: dict[bytes, int] = {}
        series = [index.setdefault(row.series.key, len(index)) for row in rows]
        return cls(
            Keys.of(list(index)),
            np.array(series, np.int32),
            np.array([row.time_ms for row in rows], np.int64),
            np.array([row.value for row in rows], np.float64),
            np.array([COUNTER * row.counter | DECLARED * row.declared for row in rows], np.uint8),
        )

    @classmethod
    def concat(cls, batches: Sequence["Batch"]) -> "Batch":
        """The rows of `batches`, one batch after the other."""
        if len(batches) < 2:
            return batches[0] if batches else cls.of([])
        first_byte = np.cumsum([0] + [len(b.keys.blob) for b in batches[:-1]]).tolist()
        first_key = np.cumsum([0] + [len(b.keys) for b in batches[:-1]]).tolist()
        keys = Keys(
            np.concatenate([b.keys.blob for b in batches]),
            np.concatenate([b.keys.ends + at for b, at in zip(batches, first_byte, strict=True)]),
        )
        return cls(
            keys,
            np.concatenate([b.series + at for b, at in zip(batches, first_key, strict=True)]),
            np.concatenate([b.time_ms for b in batches]),
            np.concatenate([b.value for b in batches]),
            np.concatenate([b.kind for b in batches]),
        )

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, row: int) -> Reading:
        series = Series.from_key(self.keys[int(self.series[row])])
        kind = bool(self.kind[row] & COUNTER), bool(self.kind[row] & DECLARED)
        return Reading(series, int(self.time_ms[row]), float(self.value[row]), *kind)

    def take(self, rows: NDArray[Any] | slice) -> "Batch":
        """The chosen rows, with only the keys that they use."""
        used = self.series[rows]
        if (used[1:] > used[:-1]).all():  # a key a row, as decoded records have: nothing to sort
            series = np.arange(len(used))
        else:
            used, series = np.unique(used, return_inverse=True)
        return Batch(
            self.keys.take(used),
            series.astype(np.int32),
            self.time_ms[rows],
            self.value[rows],
            self.kind[rows],
        )

    def in_time_order(self) -> "Batch":
        """The same rows, oldest first. Rows of one time keep their order."""
        return self.take(np.argsort(self.time_ms, kind="stable"))


@compiled
def _hash_keys(
    blob: NDArray[np.uint8],
    ends: NDArray[np.int64],
    starts: NDArray[np.uint64],
    ids: NDArray[np.uint64],
) -> None:
    """FNV-1a, then MurmurHash3's finaliser so that the low bits are fit for a modulus."""
    prime = np.uint64(0x100000001B3)
    # Each step waits for the last one's product, so four keys go side by side as far as they can.
    for first in range(0, len(ends) - 3, 4):
        shortest = ends[first] - np.int64(starts[first])
        for index in range(first + 1, first + 4):
            shortest = min(shortest, ends[index] - ends[index - 1])
        a = b = c = d = ids[first]
        for step in range(np.uint64(shortest)):
            a = (a ^ np.uint64(blob[starts[first] + step])) * prime
            b = (b ^ np.uint64(blob[starts[first + 1] + step])) * prime
            c = (c ^ np.uint64(blob[starts[first + 2] + step])) * prime
            d = (d ^ np.uint64(blob[starts[first + 3] + step])) * prime
        ids[first], ids[first + 1], ids[first + 2], ids[first + 3] = a, b, c, d
        for index in range(first, first + 4):
            starts[index] += np.uint64(shortest)
    for index in range(len(ends)):
        state = ids[index]
        for position in range(starts[index], np.uint64(ends[index])):
            state = (state ^ np.uint64(blob[position])) * prime
        state = (state ^ (state >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
        state = (state ^ (state >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
        ids[index] = state ^ (state >> np.uint64(33))


@compiled
def _gather(
    source: NDArray[np.uint8],
    starts: NDArray[np.int64],
    ends: NDArray[np.int64],
    out: NDArray[np.uint8],
) -> None:
    begin = 0
    for index in range(len(ends)):
        count = ends[index] - begin
        begin = copy_bytes(pointer_to(source), starts[index], count, pointer_to(out), begin)
