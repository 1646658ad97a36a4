"""Plain values: a bare number, or native values or prometheus-kafka-adapter's samples.

A record may hold one, a list of them, or one after the other. Their keys may come in any order.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.pointers import Bytes, pointer_to
from stream_detector.ingest.scan.output import (
    STALE_ROW,
    Columns,
    add_number,
    add_row,
    begin_record,
    drop_record,
    is_counter_name,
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
    may_be_compact_date,
    rfc3339_time,
    starts_with,
    unix_time,
    word,
)

_METRIC, _NAME, _LABELS = word(b'"metric"'), word(b'"name"'), word(b'"labels"')
_TIMESTAMP, _VALUE, _NAME_LABEL = word(b'"timestamp"'), word(b'"value"'), word(b'"__name__"')
# As the encoder spells them.
_IS_COUNTER, _IS_LEVEL = word(b'"counter":true'), word(b'"counter":false')
_IS_GUESSED, _IS_STALE, _NULL = word(b'"guessed":true'), word(b'"stale":true'), word(b"null")

# The bits of `state.seen`: what the value in hand has had so far.
_HAS_METRIC, _HAS_LABELS, _HAS_TIME, _HAS_VALUE, _HAS_NAME_LABEL = 1, 2, 4, 8, 16
_COUNTER, _LEVEL, _GUESSED, _STALE, _MISSING = 32, 64, 128, 256, 512
_TYPED = _COUNTER | _LEVEL


@compiled
def scan_values(
    joined: NDArray[np.uint8],
    lengths: NDArray[np.int64],
    record_time_ms: NDArray[np.int64],
    state: Any,
    arrays: Columns,
) -> None:
    """Scan the records, which follow the default metric's name, all between zero bytes."""
    text, out = pointer_to(joined), pointers(arrays)
    end = state.prefix_end
    for record in range(len(lengths)):
        start, end = end + 1, end + 1 + lengths[record]
        begin_record(state, record, record_time_ms[record])
        if end - start > state.max_record_bytes or _after_record(text, start, state, out) != end:
            drop_record(state)


@inner
def _after_record(text: Bytes, at: int, state: Any, out: Columns) -> int:
    at = after_space(text, at)
    is_list = text[at] == OPEN_LIST and state.max_depth > 2
    if is_list:
        at = after_space(text, at + 1)
    while True:
        is_object = text[at] == OPEN
        at = _after_one(text, at, state, out)
        if is_list and text[at] == COMMA:
            at = after_space(text, at + 1)
        elif is_list:
            return after_mark(text, at, CLOSE_LIST)
        elif not is_object or text[at] != OPEN:
            return at


@inner
def _after_one(text: Bytes, at: int, state: Any, out: Columns) -> int:
    """Pass one value and the space after it, and write its row."""
    state.seen = state.label_count = 0
    state.metric, state.metric_end, state.time_ms = 1, state.prefix_end, state.record_time_ms
    at = _after_object(text, at, state, out) if text[at] == OPEN else _after_value(text, at, state)
    seen = state.seen
    if at == FAILED or not seen & _HAS_VALUE or (state.time_ms < 0 and not seen & _HAS_TIME):
        return FAILED
    is_prometheus = (seen & _HAS_NAME_LABEL) != 0
    if is_prometheus and (not state.is_detecting or not seen & _HAS_METRIC or seen >= _COUNTER):
        return FAILED
    if seen & _TYPED:
        state.kind = (COUNTER if seen & _COUNTER else 0) | (0 if seen & _GUESSED else DECLARED)
    else:
        state.kind = COUNTER * is_counter_name(text, state.metric, state.metric_end, is_prometheus)
    if seen & _STALE and seen & _MISSING:
        state.kind |= STALE_ROW
    if not add_row(state, out, write_key(text, state, out)):
        return FAILED
    add_number(text, state.value, state.value_end, state, out)
    return after_space(text, at)


@inner
def _after_object(text: Bytes, at: int, state: Any, out: Columns) -> int:
    at = after_space(text, at + 1)
    while at != FAILED:
        at = after_space(text, _after_member(text, at, state, out))
        if text[at] == CLOSE:
            return at + 1
        at = after_mark(text, at, COMMA)
    return FAILED


@inner
def _is_first(state: Any, bit: int) -> bool:
    """Whether the value in hand had no such key before. From now on it has."""
    is_first: bool = (state.seen & bit) == 0
    state.seen |= bit
    return is_first


@inner
def _after_member(text: Bytes, key: int, state: Any, out: Columns) -> int:
    """Pass a known key that has not come before, and its value."""
    at = after_mark(text, after_string(text, key), COLON)
    if starts_with(text, key, _VALUE):
        return FAILED if state.seen & _HAS_VALUE else _after_value(text, at, state)
    if starts_with(text, key, _TIMESTAMP) and _is_first(state, _HAS_TIME):
        if text[at] == QUOTE:
            end, state.time_ms = rfc3339_time(text, at, state.local_is_utc != 0)
            return end
        end, state.time_ms = unix_time(text, at)
        return FAILED if may_be_compact_date(text, at, end) else end
    if starts_with(text, key, _LABELS) and _is_first(state, _HAS_LABELS):
        return _after_labels(text, at, state, out)
    is_name = starts_with(text, key, _METRIC) or starts_with(text, key, _NAME)
    if is_name and _is_first(state, _HAS_METRIC):
        end = after_string(text, at)
        state.metric, state.metric_end = at + 1, end - 1
        return end
    return _after_flag(text, key, state)


@inner
def _after_flag(text: Bytes, at: int, state: Any) -> int:
    if starts_with(text, at, _IS_COUNTER) and not state.seen & _TYPED:
        state.seen |= _COUNTER
        return at + len(_IS_COUNTER)
    if starts_with(text, at, _IS_LEVEL) and not state.seen & _TYPED:
        state.seen |= _LEVEL
        return at + len(_IS_LEVEL)
    if starts_with(text, at, _IS_GUESSED):
        state.seen |= _GUESSED
        return at + len(_IS_GUESSED)
    if starts_with(text, at, _IS_STALE):
        state.seen |= _STALE
        return at + len(_IS_STALE)
    return FAILED


@inner
def _after_value(text: Bytes, at: int, state: Any) -> int:
    state.seen |= _HAS_VALUE
    quoted = text[at] == QUOTE
    state.value = at + 1 if quoted else at
    end = after_number(text, state.value)
    if end == FAILED and starts_with(text, at, _NULL):
        state.seen |= _MISSING
        end = at + len(_NULL)
    state.value_end = end
    if quoted:
        return end + 1 if text[end] == QUOTE else FAILED
    return end


@inner
def _after_labels(text: Bytes, at: int, state: Any, out: Columns) -> int:
    """Pass an object of strings."""
    at = after_mark(text, at, OPEN)
    if text[at] == CLOSE:
        return at + 1
    while at != FAILED:
        name, name_end = at, after_string(text, at)
        value = after_mark(text, name_end, COLON)
        value_end = after_string(text, value)
        if value_end == FAILED:
            break
        if starts_with(text, name, _NAME_LABEL):
            state.seen |= _HAS_NAME_LABEL
        elif not put_label(
            text, state, out.labels, (name + 1, name_end - 1, value + 1, value_end - 1)
        ):
            break
        at = after_space(text, value_end)
        if text[at] == CLOSE:
            return at + 1
        at = after_mark(text, at, COMMA)
    return FAILED
