"""OTLP in JSON that has only gauges and sums, with its keys in the order that encoders use."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.pointers import Bytes, pointer_to
from stream_detector.ingest.scan.otlp_labels import (
    add_unit,
    keep_shared_labels,
    note_name,
    restore_shared_labels,
)
from stream_detector.ingest.scan.output import (
    Columns,
    add_number,
    add_row,
    begin_record,
    drop_record,
    pointers,
    put_label,
    write_key,
)
from stream_detector.ingest.scan.tokens import (
    CLOSE,
    CLOSE_LIST,
    COLON,
    COMMA,
    FAILED,
    OPEN,
    OPEN_LIST,
    QUOTE,
    after_mark,
    after_number,
    after_space,
    after_string,
    after_whole_number,
    starts_with,
    unix_time,
    word,
)

_RESOURCES, _RESOURCE = word(b'"resourceMetrics"'), word(b'"resource"')
_SCOPES, _METRICS, _POINTS = word(b'"scopeMetrics"'), word(b'"metrics"'), word(b'"dataPoints"')
_NAME, _UNIT, _GAUGE, _SUM = word(b'"name"'), word(b'"unit"'), word(b'"gauge"'), word(b'"sum"')
_DESCRIPTION, _METADATA = word(b'"description"'), word(b'"metadata"')
_TEMPORALITY, _IS_MONOTONIC = word(b'"aggregationTemporality"'), word(b'"isMonotonic"')
_ATTRIBUTES, _KEY, _VALUE = word(b'"attributes"'), word(b'"key"'), word(b'"value"')
_STRING, _INTEGER, _BOOLEAN = word(b'"stringValue"'), word(b'"intValue"'), word(b'"boolValue"')
_TIME, _AS_DOUBLE, _AS_INT = word(b'"timeUnixNano"'), word(b'"asDouble"'), word(b'"asInt"')
_FLAGS, _TRUE, _FALSE = word(b'"flags"'), word(b"true"), word(b"false")
_BACKSLASH, _SPACE, _DELTA, _CUMULATIVE = b"\\ 12"
_NANOSECOND_DIGITS = 19
# An attribute's value lies this deep, and nothing that is skipped may go further.
_DEPTH = 16


@compiled
def scan_otlp_json(
    joined: NDArray[np.uint8],
    lengths: NDArray[np.int64],
    record_time_ms: NDArray[np.int64],
    state: Any,
    arrays: Columns,
) -> None:
    """Scan the records, each of which lies between zero bytes."""
    text, out = pointer_to(joined), pointers(arrays)
    end = state.prefix_end
    for record in range(len(lengths) if state.max_depth >= 2 * _DEPTH else 0):
        start, end = end + 1, end + 1 + lengths[record]
        begin_record(state, record, record_time_ms[record])
        key = after_mark(text, start, OPEN)
        is_wanted = starts_with(text, key, _RESOURCES) and end - start <= state.max_record_bytes
        at = after_mark(text, _after_key(text, key), OPEN_LIST) if is_wanted else FAILED
        while text[at] == OPEN:
            at = _to_next(text, _after_resource(text, at, state, out))
        if after_mark(text, after_mark(text, at, CLOSE_LIST), CLOSE) != end:
            drop_record(state)


@inner
def _after_key(text: Bytes, key: int) -> int:
    return after_mark(text, after_string(text, key), COLON)


@inner
def _to_next(text: Bytes, at: int) -> int:
    """From the end of a member or an item to the next one, or to the closing bracket."""
    at = after_space(text, at)
    if text[at] == COMMA:
        return after_space(text, at + 1)
    return at if text[at] == CLOSE or text[at] == CLOSE_LIST else FAILED


@inner
def _after_any(text: Bytes, at: int) -> int:
    """Pass a value that is of no use here, looking only at its brackets and quotes."""
    depth = 0
    while text[at] and depth < _DEPTH:
        byte = text[at]
        if depth == 0 and byte in (COMMA, CLOSE, CLOSE_LIST):
            return at
        depth += (byte in (OPEN, OPEN_LIST)) - (byte in (CLOSE, CLOSE_LIST))
        at += 1
        while byte == QUOTE and text[at] != QUOTE:
            at += 1 if text[at] == _BACKSLASH else 0
            if text[at] < _SPACE:
                return FAILED
            at += 1
        at += byte == QUOTE
    return FAILED


@inner
def _after_resource(text: Bytes, at: int, state: Any, out: Columns) -> int:
    state.label_count, has_scopes = 0, False
    key = after_mark(text, at, OPEN)
    while text[key] == QUOTE:
        at = _after_key(text, key)
        if starts_with(text, key, _RESOURCE):
            at = FAILED if has_scopes else _after_resource_labels(text, at, state, out)
        elif starts_with(text, key, _SCOPES):
            at = FAILED if has_scopes else _after_scopes(text, at, state, out)
            has_scopes = True
        else:
            at = _after_any(text, at)
        key = _to_next(text, at)
    return after_mark(text, key, CLOSE)


@inner
def _after_resource_labels(text: Bytes, at: int, state: Any, out: Columns) -> int:
    key = after_mark(text, at, OPEN)
    while text[key] == QUOTE:
        at = _after_key(text, key)
        if starts_with(text, key, _ATTRIBUTES):
            key = _to_next(text, _after_attributes(text, at, state, out))
        else:
            key = _to_next(text, _after_any(text, at))
    return after_mark(text, key, CLOSE)


@inner
def _after_scopes(text: Bytes, at: int, state: Any, out: Columns) -> int:
    shared, name_count = keep_shared_labels(state, out), 0
    at = after_mark(text, at, OPEN_LIST)
    while text[at] == OPEN:
        key, earlier_names = after_mark(text, at, OPEN), name_count
        while text[key] == QUOTE:
            at = _after_key(text, key)
            if not starts_with(text, key, _METRICS):
                key = _to_next(text, _after_any(text, at))
                continue
            at = after_mark(text, at, OPEN_LIST)
            while text[at] == OPEN:
                at = _to_next(text, _after_metric(text, at, state, out, shared))
                name_count = note_name(text, state, out.names, name_count, earlier_names)
                if name_count < 0:
                    return FAILED
            key = _to_next(text, after_mark(text, at, CLOSE_LIST))
        at = _to_next(text, after_mark(text, key, CLOSE))
    return after_mark(text, at, CLOSE_LIST)


@inner
def _after_metric(text: Bytes, at: int, state: Any, out: Columns, shared: tuple[int, int]) -> int:
    state.metric = state.metric_end = 0
    has_data = False
    key = after_mark(text, at, OPEN)
    while text[key] == QUOTE:
        start, is_sum = _after_key(text, key), starts_with(text, key, _SUM)
        if starts_with(text, key, _NAME) and not state.metric:
            at = after_string(text, start)
            state.metric, state.metric_end = start + 1, at - 1
        elif starts_with(text, key, _UNIT) and state.metric:
            at = after_string(text, start)
            add_unit(text, start + 1, at - 1, state, out)
        elif (is_sum or starts_with(text, key, _GAUGE)) and not has_data:
            at, has_data = _after_data(text, start, is_sum, state, out, shared), True
        elif starts_with(text, key, _DESCRIPTION) or starts_with(text, key, _METADATA):
            at = _after_any(text, start)
        else:
            return FAILED
        key = _to_next(text, at)
    return after_mark(text, key, CLOSE) if state.metric < state.metric_end else FAILED


@inner
def _after_data(
    text: Bytes, at: int, is_sum: bool, state: Any, out: Columns, shared: tuple[int, int]
) -> int:
    first_row, is_delta, is_monotonic = state.rows, False, False
    state.kind = DECLARED
    key = after_mark(text, at, OPEN)
    while text[key] == QUOTE:
        at = _after_key(text, key)
        if starts_with(text, key, _POINTS) and state.rows == first_row:
            at = after_mark(text, at, OPEN_LIST)
            while text[at] == OPEN:
                restore_shared_labels(state, out, shared)
                at = _to_next(text, _after_point(text, at, state, out))
            at = after_mark(text, at, CLOSE_LIST)
        elif starts_with(text, key, _TEMPORALITY) and _DELTA <= text[at] <= _CUMULATIVE:
            is_delta, at = text[at] == _DELTA, at + 1
        elif starts_with(text, key, _IS_MONOTONIC):
            is_monotonic, at = starts_with(text, at, _TRUE), _after_boolean(text, at)
        else:
            return FAILED
        key = _to_next(text, at)
    for row in range(first_row, state.rows if is_sum and is_monotonic and not is_delta else 0):
        out.kind[row] = DECLARED | COUNTER
    return after_mark(text, key, CLOSE)


@inner
def _after_boolean(text: Bytes, at: int) -> int:
    if starts_with(text, at, _TRUE):
        return at + len(_TRUE)
    return at + len(_FALSE) if starts_with(text, at, _FALSE) else FAILED


@inner
def _after_point(text: Bytes, at: int, state: Any, out: Columns) -> int:
    value = value_end = FAILED
    state.time_ms = state.record_time_ms
    key = after_mark(text, at, OPEN)
    while text[key] == QUOTE:
        at = _after_key(text, key)
        start = at + (text[at] == QUOTE)  # JSON has 64-bit integers in quotes
        if starts_with(text, key, _ATTRIBUTES):
            at = _after_attributes(text, at, state, out)
        elif starts_with(text, key, _TIME):
            end, state.time_ms = unix_time(text, start)
            at = _after_quote(text, at, end if end - start == _NANOSECOND_DIGITS else FAILED)
            at = at if after_whole_number(text, start) == end else FAILED
        elif starts_with(text, key, _AS_DOUBLE) or starts_with(text, key, _AS_INT):
            value, value_end = start, FAILED if value else after_number(text, start)
            at = _after_quote(text, at, value_end)
        else:
            at = FAILED if starts_with(text, key, _FLAGS) else _after_any(text, at)
        key = _to_next(text, at)
    if not value_end or state.time_ms < 0 or not add_row(state, out, write_key(text, state, out)):
        return FAILED
    add_number(text, value, value_end, state, out)
    return after_mark(text, key, CLOSE)


@inner
def _after_quote(text: Bytes, start: int, end: int) -> int:
    """Pass the quote that closes a number, if one opened it at `start`."""
    if text[start] != QUOTE:
        return end
    return end + 1 if text[end] == QUOTE else FAILED


@inner
def _after_attributes(text: Bytes, at: int, state: Any, out: Columns) -> int:
    at = after_mark(text, at, OPEN_LIST)
    while text[at] == OPEN:
        key = after_space(text, at + 1)
        name = after_mark(text, key + len(_KEY), COLON) if starts_with(text, key, _KEY) else FAILED
        name_end = after_string(text, name)
        key = after_mark(text, name_end, COMMA)
        if not starts_with(text, key, _VALUE) or name_end - name <= 2:
            return FAILED
        key = after_mark(text, after_mark(text, key + len(_VALUE), COLON), OPEN)
        value, value_end, at = _attribute_value(text, key)
        span = (name + 1, name_end - 1, value, value_end)
        if at == FAILED or not put_label(text, state, out.labels, span):
            return FAILED
        at = _to_next(text, after_mark(text, after_mark(text, at, CLOSE), CLOSE))
    return after_mark(text, at, CLOSE_LIST)


@inner
def _attribute_value(text: Bytes, key: int) -> tuple[int, int, int]:
    """The span of the label's text, and the end of the JSON value."""
    at = _after_key(text, key)
    if starts_with(text, key, _STRING):
        end = after_string(text, at)
        return at + 1, end - 1, end
    if starts_with(text, key, _INTEGER):
        start = at + (text[at] == QUOTE)
        end = after_whole_number(text, start)
        return start, end, _after_quote(text, at, end) if end - start < 20 else FAILED
    end = _after_boolean(text, at) if starts_with(text, key, _BOOLEAN) else FAILED
    return at, end, end
