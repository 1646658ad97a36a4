"""Kafka's record batches (magic 2), taken apart without a step in Python for each record.

The format is described at https://kafka.apache.org/documentation/#recordbatch.
"""

import struct
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from aiokafka import codec
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled, inner
from stream_detector.core.pointers import copy_bytes, pointer_to
from stream_detector.ingest.payloads import PackedPayloads
from stream_detector.stream.kafka.reader import FetchedRecords

# Base offset, length, (leader epoch), magic, (CRC), attributes, last offset delta, base time,
# latest time, producer id, (producer epoch, base sequence), number of records.
_HEADER = struct.Struct(">qi4xb4xhiqqq6xi")
_BEFORE_LENGTH_COUNTS = 12
_CODEC, _LOG_APPEND_TIME, _TRANSACTIONAL, _CONTROL = 7, 8, 16, 32
_DECOMPRESS = (bytes, codec.gzip_decode, codec.snappy_decode, codec.lz4_decode, codec.zstd_decode)
_LEAST_RECORD_BYTES = 7


class RecordBatch(NamedTuple):
    """A batch whose `records` may still be compressed. `append_ms` is -1 for a producer's times."""

    base_offset: int
    base_ms: int
    append_ms: int
    size: int
    next_offset: int
    codec: int
    records: memoryview


def committed_batches(
    data: bytes, aborted: Iterable[tuple[int, int]]
) -> tuple[list[RecordBatch], int | None]:
    """The committed batches of a fetch, and the offset after its last whole batch of any kind.

    `aborted` has the producer id and first offset of each aborted transaction in it. Raises
    ValueError for an older format.
    """
    view, batches, next_offset, start = memoryview(data), [], None, 0
    to_come = sorted(aborted, key=lambda transaction: -transaction[1])
    aborting: set[int] = set()
    while start + _HEADER.size <= len(data):
        base, length, magic, attributes, last, base_ms, latest_ms, producer, size = (
            _HEADER.unpack_from(data, start)
        )
        end = start + _BEFORE_LENGTH_COUNTS + length
        if magic != 2 or end < start + _HEADER.size or size < 0:
            raise ValueError(f"the batch at offset {base} is not of magic 2")
        if end > len(data):
            break
        records, start, next_offset = view[start + _HEADER.size : end], end, base + last + 1
        while to_come and to_come[-1][1] < next_offset:
            aborting.add(to_come.pop()[0])
        if attributes & _CONTROL:
            aborting.discard(producer)  # Whichever marker it is, the transaction has ended.
        elif size and not (attributes & _TRANSACTIONAL and producer in aborting):
            append_ms = latest_ms if attributes & _LOG_APPEND_TIME else -1
            batches.append(
                RecordBatch(
                    base, base_ms, append_ms, size, next_offset, attributes & _CODEC, records
                )
            )
    return batches, next_offset


def read_batches(batches: Sequence[RecordBatch], first_offset: int) -> FetchedRecords:
    """The records from `first_offset` on. Raises ValueError if a batch is damaged."""
    try:
        data = b"".join(_DECOMPRESS[b.codec](b.records) if b.codec else b.records for b in batches)
    except Exception as error:  # Each codec has errors of its own.
        raise ValueError(f"a batch cannot be decompressed: {error}") from None
    headers = np.array([batch[:4] for batch in batches], np.int64)
    if (count := int(headers[:, 3].sum())) * _LEAST_RECORD_BYTES > len(data):
        raise ValueError("a batch is too short for its records")
    found, text = np.empty((4, count), np.int64), np.empty(len(data), np.uint8)
    rows, size = _copy_values(np.frombuffer(data, np.uint8), headers, first_offset, found, text)
    if rows < 0:
        raise ValueError("a batch's records do not fit its length")
    offsets, times, lengths, key_sizes = found[:, :rows]
    payloads: Sequence[bytes | None]
    payloads = PackedPayloads(text[: max(0, size - 1)].data, np.maximum(lengths, 0))
    if (is_tombstone := lengths < 0).any():
        pairs = zip(payloads, is_tombstone.tolist(), strict=True)
        payloads = [None if is_none else payload for payload, is_none in pairs]
    # Of the keys, only whether the first record has one is of use.
    keys = [b"" if length >= 0 else None for length in key_sizes[:1].tolist()]
    position = max(first_offset, batches[-1].next_offset)
    return FetchedRecords.of(payloads, keys, offsets, times, position)


@compiled
def _copy_values(
    data: NDArray[np.uint8],
    headers: NDArray[np.int64],
    first_offset: int,
    found: NDArray[np.int64],
    text: NDArray[np.uint8],
) -> tuple[int, int]:
    """Fill `found` with each record's offset, time and sizes of value and key.

    The values go to `text`, each followed by a zero. Gives the number of records, which is -1 if
    they are damaged, and the length of the text.
    """
    at = row = size = 0
    for batch in range(len(headers)):
        base_offset, base_ms, append_ms = headers[batch, 0], headers[batch, 1], headers[batch, 2]
        for _ in range(headers[batch, 3]):
            length, at = _varint(data, at)
            if not 0 < length <= len(data) - at:
                return -1, 0
            end = at + length
            time_delta, at = _varint(data, at + 1)
            offset_delta, at = _varint(data, at)
            key_size, at = _varint(data, at)
            if not -1 <= key_size <= end - at:
                return -1, 0
            value_size, at = _varint(data, at + max(key_size, 0))
            if at > end or not -1 <= value_size <= end - at:
                return -1, 0
            if base_offset + offset_delta >= first_offset:
                found[0, row] = base_offset + offset_delta
                found[1, row] = append_ms if append_ms >= 0 else base_ms + time_delta
                found[2, row], found[3, row] = value_size, key_size
                size = copy_bytes(pointer_to(data), at, max(value_size, 0), pointer_to(text), size)
                text[size], size, row = 0, size + 1, row + 1
            at = end
    return (row if at == len(data) else -1), size


@inner
def _varint(data: NDArray[np.uint8], at: int) -> tuple[int, int]:
    """A zigzag number and the place after it, which lies past the data if it is cut short."""
    bits = np.uint64(0)
    for shift in range(0, 64, 7):
        if at >= len(data):
            break
        byte, at = data[at], at + 1
        bits |= np.uint64(byte & 0x7F) << np.uint64(shift)
        if byte < 0x80:
            return int(np.int64(bits >> np.uint64(1)) ^ -np.int64(bits & np.uint64(1))), at
    return 0, len(data) + 1
