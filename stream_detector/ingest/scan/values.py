"""Records of one plain value, straight to series keys and columns.

It takes a bare number, a native value or prometheus-kafka-adapter's sample, with keys in any order.
At anything else, or anything wrong, it passes: the general readers decide, and word the errors.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled, inner
from stream_detector.ingest.scan.tokens import (
    CLOSE,
    COLON,
    COMMA,
    FAILED,
    OPEN,
    QUOTE,
    Bytes,
    after_mark,
    after_number,
    after_space,
    after_string,
    pointer_to,
    rfc3339_time,
    starts_with,
    unix_time,
    word,
)

_METRIC, _NAME, _LABELS = word(b'"metric"'), word(b'"name"'), word(b'"labels"')
_TIMESTAMP, _VALUE, _NAME_LABEL = word(b'"timestamp"'), word(b'"value"'), word(b'"__name__"')
_TOTAL, _COUNT = word(b'_total"'), word(b'_count"')
_SUM, _BUCKET = word(b'_sum"'), word(b'_bucket"')
_OPEN_KEY, _CLOSE_KEY = b"[]"
_NO_LABELS = _TAKEN = -1
KEY_MARKS = len("[,{}]")

OPTIONS = np.dtype(
    [
        ("max_record_bytes", np.int64),
        ("max_key_bytes", np.int64),
        ("default_metric_end", np.int64),
        ("local_is_utc", np.bool_),
        ("detect_prometheus", np.bool_),
    ],
    align=True,
)
# Spans of the text. Those of strings include the quotes.
LABEL = np.dtype([(name, np.int64) for name in ("name", "name_end", "value", "value_end")])
FOUND = np.dtype(
    [
        *((name, np.int64) for name in ("metric", "metric_end", "value", "value_end")),
        ("label_count", np.int64),
        ("time_ms", np.int64),
        ("timed", np.bool_),
        ("prometheus", np.bool_),
    ],
    align=True,
)


class Columns(NamedTuple):
    """Where the scanner writes. `numbers` gets each value's text and a comma."""

    record: NDArray[np.int32]
    time_ms: NDArray[np.int64]
    counter: NDArray[np.uint8]
    key_ends: NDArray[np.int64]
    keys: NDArray[np.uint8]
    numbers: NDArray[np.uint8]


@compiled
def scan_values(
    joined: NDArray[np.uint8],
    lengths: NDArray[np.int64],
    record_time_ms: NDArray[np.int64],
    options: Any,
    found: Any,
    labels: NDArray[Any],
    out: Columns,
) -> tuple[int, int]:
    """Scan the default metric's JSON string and then the records, all between zero bytes.

    `found` and `labels` are room to work in. Returns the rows written and the size of `numbers`.
    """
    rows = keys_end = numbers_end = 0
    text = pointer_to(joined)
    keys, numbers = pointer_to(out.keys), pointer_to(out.numbers)
    end = options.default_metric_end
    for record in range(len(lengths)):
        start, end = end + 1, end + 1 + lengths[record]
        if lengths[record] > options.max_record_bytes:
            continue
        found.time_ms = record_time_ms[record]
        if _after_record(text, start, options, found, labels) != end:
            continue
        if found.metric == FAILED and not found.prometheus:
            found.metric, found.metric_end = 1, options.default_metric_end
        if found.metric_end - found.metric <= 2 or (found.time_ms < 0 and not found.timed):
            continue
        key_end = _write_key(text, found, labels, keys, keys_end)
        if key_end - keys_end > options.max_key_bytes:
            continue
        numbers_end = _copy(text, found.value, found.value_end, numbers, numbers_end, COMMA)
        out.key_ends[rows] = keys_end = key_end
        out.record[rows] = record
        out.time_ms[rows] = found.time_ms
        out.counter[rows] = _is_counter(text, found)
        rows += 1
    return rows, numbers_end


@inner
def _after_record(text: Bytes, at: int, options: Any, found: Any, labels: NDArray[Any]) -> int:
    found.metric = found.metric_end = found.value = FAILED
    found.label_count = _NO_LABELS
    found.timed = found.prometheus = False
    at = after_space(text, at)
    if text[at] != OPEN:
        return after_space(text, _after_value(text, at, found))
    at = after_space(text, at + 1)
    while at != FAILED:
        at = after_space(text, _after_member(text, at, options, found, labels))
        if text[at] == CLOSE and found.value != FAILED:
            return after_space(text, at + 1)
        at = after_mark(text, at, COMMA)
    return FAILED


@inner
def _after_member(text: Bytes, key: int, options: Any, found: Any, labels: NDArray[Any]) -> int:
    """Pass a known key that has not come before, and its value."""
    at = after_mark(text, after_string(text, key), COLON)
    if starts_with(text, key, _VALUE) and found.value == FAILED:
        return _after_value(text, at, found)
    if starts_with(text, key, _TIMESTAMP) and not found.timed:
        found.timed = True
        if text[at] == QUOTE:
            at, found.time_ms = rfc3339_time(text, at, options.local_is_utc)
        else:
            at, found.time_ms = unix_time(text, at)
        return at
    if starts_with(text, key, _LABELS) and found.label_count == _NO_LABELS:
        at = _after_labels(text, at, found, labels)
        return FAILED if found.prometheus and not options.detect_prometheus else at
    if found.metric == FAILED and (
        starts_with(text, key, _METRIC) or starts_with(text, key, _NAME)
    ):
        found.metric, found.metric_end = at, after_string(text, at)
        return int(found.metric_end)
    return FAILED


@inner
def _after_value(text: Bytes, at: int, found: Any) -> int:
    quoted = text[at] == QUOTE
    found.value = at + 1 if quoted else at
    at = found.value_end = after_number(text, found.value)
    if quoted:
        return at + 1 if text[at] == QUOTE else FAILED
    return at


@inner
def _after_labels(text: Bytes, at: int, found: Any, labels: NDArray[Any]) -> int:
    """Pass an object of strings, and list them in `labels` in the order of their names."""
    found.label_count = 0
    at = after_mark(text, at, OPEN)
    if text[at] == CLOSE:
        return at + 1
    while at != FAILED and found.label_count < len(labels):
        name, name_end = at, after_string(text, at)
        value = after_mark(text, name_end, COLON)
        value_end = after_string(text, value)
        if value_end == FAILED:
            break
        if starts_with(text, name, _NAME_LABEL):
            found.prometheus = True
        else:
            place = _make_place(text, name, labels, found.label_count)
            if place == _TAKEN:
                break
            label = labels[place]
            label.name, label.name_end = name, name_end
            label.value, label.value_end = value, value_end
            found.label_count += 1
        at = after_space(text, value_end)
        if text[at] == CLOSE:
            return at + 1
        at = after_mark(text, at, COMMA)
    return FAILED


@inner
def _make_place(text: Bytes, name: int, labels: NDArray[Any], place: int) -> int:
    """Move up the labels that sort after `name`. Gives _TAKEN if one has that name."""
    while place:
        mine, other = name + 1, labels[place - 1].name + 1
        while text[mine] == text[other] and text[mine] != QUOTE:
            mine, other = mine + 1, other + 1
        if text[mine] == text[other]:
            return _TAKEN
        if text[mine] != QUOTE and (text[other] == QUOTE or text[other] < text[mine]):
            break
        labels[place] = labels[place - 1]
        place -= 1
    return place


@inner
def _write_key(text: Bytes, found: Any, labels: NDArray[Any], keys: Bytes, at: int) -> int:
    keys[at] = _OPEN_KEY
    at = _copy(text, found.metric, found.metric_end, keys, at + 1, COMMA)
    keys[at] = OPEN
    at += 1
    for index in range(found.label_count):
        label = labels[index]
        at = _copy(text, label.name, label.name_end, keys, at, COLON)
        at = _copy(text, label.value, label.value_end, keys, at, COMMA)
    if found.label_count > 0:
        at -= 1
    keys[at], keys[at + 1] = CLOSE, _CLOSE_KEY
    return at + 2


@inner
def _copy(text: Bytes, start: int, end: int, out: Bytes, at: int, mark: int) -> int:
    """Copy a span and then a mark."""
    while start < end and text[start]:  # the second test spares a slow vectorising pass
        out[at] = text[start]
        at, start = at + 1, start + 1
    out[at] = mark
    return at + 1


@inner
def _is_counter(text: Bytes, found: Any) -> bool:
    if _ends_with(text, found, _TOTAL):
        return True
    return bool(found.prometheus) and (
        _ends_with(text, found, _COUNT)
        or _ends_with(text, found, _SUM)
        or _ends_with(text, found, _BUCKET)
    )


@inner
def _ends_with(text: Bytes, found: Any, ending: NDArray[np.uint8]) -> bool:
    at = found.metric_end - len(ending)
    return bool(at > found.metric) and starts_with(text, at, ending)
