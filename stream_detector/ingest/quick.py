"""The quick way through records that hold one plain value each, with no Python step for any."""

from collections.abc import Sequence

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.core.batch import Batch, Keys
from stream_detector.ingest.scan import values


def scan_plain_values(
    payloads: Sequence[bytes],
    record_time_ms: NDArray[np.int64],
    metric: str,
    topic: TopicSettings,
    settings: InputSettings,
) -> tuple[Batch, NDArray[np.int32]]:
    """The rows that the scanner can vouch for, with all their labels, and their records."""
    count = len(payloads)
    default_metric = orjson.dumps(metric)
    text = b"\0".join([b"", default_metric, *payloads, b""])
    if not text.isascii() and not _is_utf8(text):
        payloads = [payload if _is_utf8(payload) else b"" for payload in payloads]
        return scan_plain_values(payloads, record_time_ms, metric, topic, settings)
    options = np.zeros(1, values.OPTIONS)[0]
    options["max_record_bytes"] = settings.max_record_bytes
    options["max_key_bytes"] = min(settings.max_label_bytes, settings.max_series_bytes)
    options["default_metric_end"] = 1 + len(default_metric)
    options["local_is_utc"] = topic.timezone in (None, "UTC")
    options["detect_prometheus"] = topic.format == "auto"
    out = values.Columns(
        record=np.empty(count, np.int32),
        time_ms=np.empty(count, np.int64),
        counter=np.empty(count, np.uint8),
        key_ends=np.empty(count, np.int64),
        keys=np.empty(len(text) + count * (len(default_metric) + values.KEY_MARKS), np.uint8),
        numbers=np.empty(len(text), np.uint8),
    )
    rows, numbers_end = values.scan_values(
        np.frombuffer(text, np.uint8),
        np.fromiter(map(len, payloads), np.int64, count),
        np.array(record_time_ms, np.int64),
        options,
        np.zeros(1, values.FOUND)[0],
        np.zeros(settings.max_labels, values.LABEL),
        out,
    )
    # orjson rounds correctly, which is hard, and does a whole list in one call.
    numbers = orjson.loads(b"[%b]" % out.numbers[:numbers_end][:-1].tobytes())
    keys = Keys(out.keys[: out.key_ends[rows - 1] if rows else 0], out.key_ends[:rows])
    value = np.fromiter(numbers, np.float64, rows)
    batch = Batch(
        keys, np.arange(rows, dtype=np.int32), out.time_ms[:rows], value, out.counter[:rows]
    )
    return batch, out.record[:rows]


def _is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True
