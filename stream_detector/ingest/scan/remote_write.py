"""The samples in a remote-write request of version 1.0 or 2.0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.pointers import Bytes, copy_bytes, pointer_to
from stream_detector.core.times import EARLIEST_MS, LATEST_MS
from stream_detector.ingest.scan.output import (
    Columns,
    add_row,
    begin_record,
    is_counter_name,
    is_word,
    pointers,
    put_label,
    write_key,
)
from stream_detector.ingest.scan.tokens import word
from stream_detector.ingest.scan.wire import (
    BAD_FIELD,
    BYTES,
    FIXED64,
    VARINT,
    as_double,
    next_field,
    only_field,
    tag,
    varint,
)

_SERIES_1, _SYMBOL, _SERIES_2 = tag(1, BYTES), tag(4, BYTES), tag(5, BYTES)
_LABELS, _SAMPLE, _METADATA = tag(1, BYTES), tag(2, BYTES), tag(5, BYTES)
_HISTOGRAM_1, _HISTOGRAM_2, _UNPACKED_LABEL = tag(4, BYTES), tag(3, BYTES), tag(1, VARINT)
_LABEL_NAME, _LABEL_VALUE = tag(1, BYTES), tag(2, BYTES)
_VALUE, _TIMESTAMP, _TYPE = tag(1, FIXED64), tag(2, VARINT), tag(1, VARINT)
_COUNTER_TYPE, _HISTOGRAM_TYPE, _SUMMARY_TYPE, _LAST_TYPE = 1, 3, 5, 7
_NAME_LABEL = word(b"__name__")


@compiled
def scan_request(
    joined: NDArray[np.uint8],
    end: int,
    is_version_2: bool,
    spans: NDArray[np.int64],
    state: Any,
    arrays: Columns,
) -> int:
    """Scan a request that ends at `end`, and copy to `texts` every field that it does not take.

    Those are a smaller request for the general reader. Gives the number of them, symbols aside.
    `spans` is room for the start and the end of each symbol.
    """
    text, out = pointer_to(joined), pointers(arrays)
    symbols = pointer_to(spans)
    begin_record(state, 0, -1)
    state.seen = 0  # the number of symbols
    at, left = state.prefix_end, 0
    while at < end:
        first, rows, keys_end = at, state.rows, state.keys_end
        field, start, at = next_field(text, at, end)
        if field == (_SERIES_2 if is_version_2 else _SERIES_1) and _read_series(
            text, start, at, is_version_2, symbols, state, out
        ):
            continue
        state.rows, state.keys_end = rows, keys_end
        if is_version_2 and field == _SYMBOL:
            symbols[2 * state.seen], symbols[2 * state.seen + 1] = start, at
            state.seen += 1
        else:
            left += 1
        state.texts_end = copy_bytes(text, first, at - first, out.texts, state.texts_end)
    return left


@inner
def _read_series(
    text: Bytes, start: int, end: int, is_version_2: bool, symbols: Any, state: Any, out: Columns
) -> bool:
    state.metric = state.metric_end = state.label_count = 0
    state.value = 0  # the size of the labels' names
    at, samples = start, end
    while at < end:
        first = at
        field, content, at = next_field(text, at, end)
        if field == _LABELS and is_version_2:
            is_good = _read_references(text, content, at, symbols, state, out)
        elif field == _LABELS:
            is_good = _read_label(text, content, at, state, out)
        else:
            histogram = _HISTOGRAM_2 if is_version_2 else _HISTOGRAM_1
            is_good = field not in (BAD_FIELD, histogram, _UNPACKED_LABEL)
            samples = min(samples, first)
        if not is_good:
            return False
    metric_type = _declared_type(text, samples, end) if is_version_2 else 0
    state.kind = _kind(text, metric_type, state)
    has_samples = False
    while samples < end:
        field, content, samples = next_field(text, samples, end)
        if field == _SAMPLE and not _read_sample(text, content, samples, state, out):
            return False
        has_samples |= field == _SAMPLE
    return has_samples and 0 <= metric_type <= _LAST_TYPE


@inner
def _read_label(text: Bytes, at: int, end: int, state: Any, out: Columns) -> bool:
    first, name, name_end = next_field(text, at, end)
    if first != _LABEL_NAME or name_end == end:
        return False
    second, value, value_end = next_field(text, name_end, end)
    is_plain = second == _LABEL_VALUE and value_end == end
    return is_plain and _put(text, (name, name_end, value, value_end), state, out)


@inner
def _read_references(
    text: Bytes, at: int, end: int, symbols: Any, state: Any, out: Columns
) -> bool:
    while at < end:
        name, at = varint(text, at)
        value, at = varint(text, at)
        if at > end or not (0 <= name < state.seen and 0 <= value < state.seen):
            return False
        span = symbols[2 * name], symbols[2 * name + 1], symbols[2 * value], symbols[2 * value + 1]
        if not _put(text, span, state, out):
            return False
    return True


@inner
def _put(text: Bytes, span: tuple[int, int, int, int], state: Any, out: Columns) -> bool:
    if is_word(text, span[0], span[1], _NAME_LABEL):
        state.metric, state.metric_end = span[2], span[3]
        return True
    # References to long symbols would make a small request slow to sort.
    state.value += span[1] - span[0] + 1
    is_short = state.value <= state.max_key_bytes
    return bool(is_short) and put_label(text, state, out.labels, span)


@inner
def _declared_type(text: Bytes, at: int, end: int) -> int:
    at, end = only_field(text, at, end, _METADATA)
    metric_type = min(at, 0)
    while at < end:
        field, content, at = next_field(text, at, end)
        if field == BAD_FIELD:
            return -1
        metric_type = content if field == _TYPE else metric_type
    return metric_type


@inner
def _kind(text: Bytes, metric_type: int, state: Any) -> int:
    guess = COUNTER * is_counter_name(text, state.metric, state.metric_end, True)
    if metric_type == 0:
        return guess
    if metric_type in (_HISTOGRAM_TYPE, _SUMMARY_TYPE):
        return DECLARED | guess
    return DECLARED | COUNTER * (metric_type == _COUNTER_TYPE)


@inner
def _read_sample(text: Bytes, at: int, end: int, state: Any, out: Columns) -> bool:
    bits = state.time_ms = 0
    while at < end:
        field, content, at = next_field(text, at, end)
        if field == _VALUE:
            bits = content
        elif field == _TIMESTAMP:
            state.time_ms = content
        elif field == BAD_FIELD:
            return False
    out.value[state.rows] = as_double(bits)
    is_dated = EARLIEST_MS <= state.time_ms < LATEST_MS
    return bool(is_dated) and add_row(state, out, write_key(text, state, out))
