"""A batch as native JSON records, which decode to the same batch."""

import numpy as np
import orjson

from stream_detector.core.batch import Batch
from stream_detector.core.series import Series
from stream_detector.core.times import format_time
from stream_detector.ingest.naming import is_counter_name


def encode(batch: Batch) -> list[bytes]:
    """One record for each row. `counter` is written only where the name would mislead."""
    if not len(batch):
        return []
    kinds, kind_of = np.unique(
        batch.series.astype(np.int64) * 2 + batch.counter, return_inverse=True
    )
    heads = [_head(batch.keys[kind // 2], bool(kind % 2)) for kind in kinds.tolist()]
    # RFC 3339, because a Unix time near 1970 does not tell its unit.
    times, time_of = np.unique(batch.time_ms, return_inverse=True)
    stamps = [format_time(time_ms).encode() for time_ms in times.tolist()]
    values = orjson.dumps(batch.value.tolist())[1:-1].split(b",")
    return [
        b'%b,"timestamp":"%b","value":%b}' % (heads[kind], stamps[time], value)
        for kind, time, value in zip(kind_of.tolist(), time_of.tolist(), values, strict=True)
    ]


def _head(key: bytes, counter: bool) -> bytes:
    metric, labels = Series.from_key(key)
    fields: dict[str, object] = {"metric": metric, "labels": labels}
    if counter != is_counter_name(metric):
        fields["counter"] = counter
    return orjson.dumps(fields)[:-1]
