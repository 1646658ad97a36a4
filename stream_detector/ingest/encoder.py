"""A batch as native JSON records, which decode to the same batch."""

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.core.batch import Batch, Keys, is_stale
from stream_detector.ingest.scan.keys import MOST_MARKUP_BYTES, metric_ends, write_records

_LONGEST_TIME = len("2026-03-15T12:00:00.000Z")


def encode(batch: Batch) -> list[bytes]:
    """One record for each row. `counter` is written where it is declared or the name misleads."""
    return _lines(batch).split(b"\n")[:-1]


def encode_many(batch: Batch, record_bytes: int) -> list[bytes]:
    """Records with a row on each line, and of at most `record_bytes` unless one row is longer."""
    lines = _lines(batch)
    if b"\\" not in lines:
        return _cut(lines, record_bytes)
    # The scanner passes over a whole record for one escape, so such series travel apart.
    each = lines.splitlines(keepends=True)
    plain = b"".join(line for line in each if b"\\" not in line)
    escaped = b"".join(line for line in each if b"\\" in line)
    return _cut(plain, record_bytes) + _cut(escaped, record_bytes)


def _cut(lines: bytes, record_bytes: int) -> list[bytes]:
    records, start = [], 0
    while start < len(lines):
        end = lines.rfind(b"\n", start, start + record_bytes + 1)
        end = end if end >= 0 else lines.index(b"\n", start)
        records.append(lines[start:end])
        start = end + 1
    return records


def _lines(batch: Batch) -> bytes:
    if not len(batch):
        return b""
    keys = batch.keys
    times, time_of = np.unique(batch.time_ms, return_inverse=True)
    stamps = _spelled(times)
    key_bounds = np.concatenate([[0], keys.ends])
    time_bounds = np.concatenate([[0], stamps.ends]) + len(keys.blob)
    spans = np.column_stack(
        [
            key_bounds[batch.series],
            metric_ends(keys.blob, keys.ends)[batch.series],
            keys.ends[batch.series],
            time_bounds[time_of],
            time_bounds[time_of + 1],
        ]
    )
    values = np.ascontiguousarray(batch.value)
    numbers = orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1] + b","
    key_bytes = int((spans[:, 2] - spans[:, 0]).sum())
    room = key_bytes + len(numbers) + len(batch) * (MOST_MARKUP_BYTES + _LONGEST_TIME)
    lines = np.empty(room, np.uint8)
    size = write_records(
        np.concatenate([keys.blob, stamps.blob]),
        spans,
        np.array(batch.kind, np.uint8),
        is_stale(values),
        np.frombuffer(numbers, np.uint8),
        lines,
    )
    return lines[:size].tobytes()


def _spelled(times_ms: NDArray[np.int64]) -> Keys:
    """RFC 3339, as `format_time` gives it, because a Unix time near 1970 does not tell its unit."""
    text = "Z".join(np.datetime_as_string(times_ms.astype("M8[ms]")).tolist()) + "Z"
    blob = np.frombuffer(text.replace(".000Z", "Z").encode(), np.uint8)
    return Keys(blob, np.flatnonzero(blob == ord("Z")) + 1)
