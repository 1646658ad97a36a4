"""The records of `NAME.values`: blocks of rows in columns, and controls."""

import functools
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import attrgetter
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.controls import Control, decode_control, encode_control
from stream_detector.core.batch import COUNTER, Batch, Keys
from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.topics import MOST_RECORD_BYTES

_ROWS = b"SD\x01R"
# The same layout, for rows whose kind has more bits than COUNTER. A release that would take them
# all for counters does not know this version, and stops.
_ROWS_WITH_KINDS = b"SD\x02R"
_CONTROL = b"SD\x01C"
_HEADER = struct.Struct("<4sIII")  # the kind, then the numbers of rows, keys and key bytes

_mask = functools.lru_cache(4096)(attrgetter("mask"))


@dataclass(frozen=True, eq=False)
class ValueBlock:
    """Values with the record that each came from: `partitions[origin[row]]`, at `offset[row]`."""

    batch: Batch
    offset: NDArray[np.int64]
    origin: NDArray[np.int32]
    partitions: Sequence[Partition]

    @classmethod
    def concat(cls, parts: Sequence["ValueBlock"]) -> "ValueBlock":
        """The rows of one or more `parts`, one part after the other."""
        if len(parts) == 1:
            return parts[0]
        partitions: list[Partition] = []
        indices = []
        for part in parts:
            indices.append(part.origin + len(partitions))
            partitions += part.partitions
        return cls(
            Batch.concat([part.batch for part in parts]),
            np.concatenate([part.offset for part in parts]),
            np.concatenate(indices),
            partitions,
        )

    @property
    def input_masks(self) -> NDArray[np.uint64]:
        """For each row, the `Partition.mask` of where it came from."""
        return np.array(list(map(_mask, self.partitions)), np.uint64)[self.origin]

    def __len__(self) -> int:
        return len(self.offset)

    def take(self, rows: NDArray[Any] | slice) -> "ValueBlock":
        """The chosen rows. They share the keys with this block, since copying those is slow."""
        batch = self.batch
        keys, series = batch.keys, batch.series[rows]
        if isinstance(rows, slice) and len(series):
            first, last = int(series.min()), int(series.max())
            start = keys.ends[first - 1] if first else 0
            keys = Keys(keys.blob[start : keys.ends[last]], keys.ends[first : last + 1] - start)
            series = series - first
        chosen = Batch(keys, series, batch.time_ms[rows], batch.value[rows], batch.kind[rows])
        return ValueBlock(chosen, self.offset[rows], self.origin[rows], self.partitions)

    def split(self, places: NDArray[np.int32]) -> Iterator[tuple[int, "ValueBlock"]]:
        """The rows of each place that has any, in their order."""
        order = np.argsort(places.astype(np.uint16), kind="stable")  # NumPy's radix sort
        rows, batch = self.take(order), self.batch
        if len(batch.keys) >= len(self):
            # Few rows share a key. With one each, in their order, a slice has just its own keys.
            keys, series = batch.keys.take(rows.batch.series), np.arange(len(self), dtype=np.int32)
            rows = replace(rows, batch=replace(rows.batch, keys=keys, series=series))
        counts = np.bincount(places).tolist()
        for place, end in enumerate(accumulate(counts)):
            if counts[place]:
                yield place, rows.take(slice(end - counts[place], end))


def pack_rows(rows: ValueBlock, most_bytes: int = MOST_RECORD_BYTES) -> Iterator[bytes]:
    """`rows` in order, in records of at most `most_bytes`."""
    batch = rows.batch
    if not np.array_equal(batch.series, np.arange(len(batch.keys))):
        batch = batch.take(slice(None))  # This leaves out the keys that no row uses.
    keys = batch.keys
    is_used = np.bincount(rows.origin) > 0
    origin = (np.cumsum(is_used, dtype=np.int32) - 1)[rows.origin]
    partitions = [list(rows.partitions[index]) for index in np.flatnonzero(is_used).tolist()]
    # Widest first, so that every column is aligned where it lies.
    columns = (batch.time_ms, batch.value, rows.offset, keys.ends, batch.series, origin)
    magic = _ROWS_WITH_KINDS if batch.kind.max(initial=0) > COUNTER else _ROWS
    pieces: list[bytes | memoryview] = [
        _HEADER.pack(magic, len(rows), len(keys), len(keys.blob)),
        *(column.data for column in (*columns, batch.kind, keys.blob)),
        orjson.dumps(partitions),
    ]
    length = sum(memoryview(piece).nbytes for piece in pieces)
    if length <= most_bytes or len(rows) == 1:
        yield b"".join(pieces)
        return
    size = -(-len(rows) // (length // most_bytes + 1))
    for start in range(0, len(rows), size):
        yield from pack_rows(rows.take(slice(start, start + size)), most_bytes)


def pack_control(control: Control) -> bytes:
    """The record for `control`."""
    return _CONTROL + encode_control(control)


def unpack(record: bytes, log: Partition, offset: int) -> ValueBlock | Control:
    """What `pack_rows` or `pack_control` packed. An error names `log` and `offset`."""
    if record.startswith(_CONTROL):
        return decode_control(record[len(_CONTROL) :])
    if not record.startswith((_ROWS, _ROWS_WITH_KINDS)):
        raise RunError(
            f"offset {offset} of {log.topic} partition {log.partition} is not in log format 1"
            " or 2: a later release or another program wrote it"
        )
    _, rows, keys, key_bytes = _HEADER.unpack_from(record)
    data, position = bytearray(record), _HEADER.size

    def column(kind: type, count: int) -> NDArray[Any]:
        nonlocal position
        found: NDArray[Any] = np.frombuffer(data, kind, count, position)
        position += found.nbytes
        return found

    time_ms, value = column(np.int64, rows), column(np.float64, rows)
    offsets, ends = column(np.int64, rows), column(np.int64, keys)
    series, origin = column(np.int32, rows), column(np.int32, rows)
    kind, blob = column(np.uint8, rows), column(np.uint8, key_bytes)
    partitions = [Partition(*pair) for pair in orjson.loads(record[position:])]
    return ValueBlock(
        Batch(Keys(blob, ends), series, time_ms, value, kind), offsets, origin, partitions
    )
