"""The payloads of many records, held without a Python object for each."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray


class PackedPayloads(Sequence[bytes]):
    """`text` is the payloads with a zero byte between them, as the scanners read them."""

    def __init__(self, text: memoryview, lengths: NDArray[np.int64]) -> None:
        self.text, self.lengths = text, lengths
        self._starts = np.cumsum(lengths + 1) - lengths - 1

    def __len__(self) -> int:
        return len(self.lengths)

    @overload
    def __getitem__(self, index: int) -> bytes: ...
    @overload
    def __getitem__(self, index: slice) -> list[bytes]: ...
    def __getitem__(self, index: int | slice) -> bytes | list[bytes]:
        if isinstance(index, slice):
            return list(self)[index]
        start = self._starts[index]
        return self.text[start : start + self.lengths[index]].tobytes()

    def __iter__(self) -> Iterator[bytes]:
        text, ends = self.text.tobytes(), self._starts + self.lengths
        return iter([text[a:b] for a, b in zip(self._starts.tolist(), ends.tolist(), strict=True)])
