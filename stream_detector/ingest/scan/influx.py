"""Influx lines whose names have no escapes, any number of them in a record."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.pointers import Bytes, copy_bytes, pointer_to
from stream_detector.ingest.scan.output import (
    NO_KEY,
    Columns,
    add_number,
    add_row,
    begin_key,
    begin_record,
    drop_record,
    is_counter_name,
    is_word,
    pointers,
    put_label,
    write_labels,
    write_text,
)
from stream_detector.ingest.scan.tokens import (
    COMMA,
    FAILED,
    OPEN,
    QUOTE,
    after_number,
    starts_with,
    unix_time,
    word,
)

_SPACE, _EQUALS, _BACKSLASH, _LINE_FEED, _RETURN, _UNDERSCORE = b" =\\\n\r_"
_SMALL_A, _SMALL_Z, _I, _U, _MINUS, _ZERO, _NINE = b"aziu-09"
_SMALL = 0x20  # the bit that makes a capital letter small
_TRUE, _FALSE = word(b"true"), word(b"false")
_COUNTER, _GAUGE, _VALUE = word(b"counter"), word(b"gauge"), word(b"value")
_PROMETHEUS = word(b"prometheus")


@compiled
def scan_influx(
    joined: NDArray[np.uint8],
    lengths: NDArray[np.int64],
    record_time_ms: NDArray[np.int64],
    state: Any,
    arrays: Columns,
) -> None:
    """Scan the records, each of which lies between zero bytes."""
    text, out = pointer_to(joined), pointers(arrays)
    end = state.prefix_end
    for record in range(len(lengths)):
        at, end = end + 1, end + 1 + lengths[record]
        begin_record(state, record, record_time_ms[record])
        while FAILED < at < end and lengths[record] <= state.max_record_bytes:
            at = _after_line(text, at, state, out)
        if at != end:
            drop_record(state)


@inner
def _after_name(text: Bytes, start: int) -> int:
    """Pass a name or a tag's value. A brace could make it Prometheus text, so there is none."""
    at = start
    while text[at] > _SPACE and text[at] != COMMA and text[at] != _EQUALS:
        if text[at] == _BACKSLASH or text[at] == OPEN:
            return FAILED
        at += 1
    return at if at > start else FAILED


@inner
def _after_line(text: Bytes, at: int, state: Any, out: Columns) -> int:
    if not _SMALL_A <= text[at] | _SMALL <= _SMALL_Z:
        return FAILED
    state.metric, state.metric_end = at, _after_name(text, at)
    at = _after_tags(text, state.metric_end, state, out)
    if text[at] != _SPACE:
        return FAILED
    first_row = state.rows
    state.value = state.value_end = NO_KEY  # where in `keys` this line's labels were written
    at = _after_field(text, at + 1, state, out)
    while text[at] == COMMA:
        at = _after_field(text, at + 1, state, out)
    time_ms = state.record_time_ms
    if text[at] == _SPACE:
        start = at + 1
        at, time_ms = unix_time(text, start)
        if not _is_whole(text, start, at):
            return FAILED
    if time_ms < 0:
        return FAILED
    for row in range(first_row, state.rows):
        out.time_ms[row] = time_ms
    if text[at] == _RETURN:
        at += 1
    return at + 1 if text[at] == _LINE_FEED else at if text[at] == 0 else FAILED


@inner
def _after_tags(text: Bytes, at: int, state: Any, out: Columns) -> int:
    state.label_count = 0
    while text[at] == COMMA:
        name, name_end = at + 1, _after_name(text, at + 1)
        at = _after_name(text, name_end + 1) if text[name_end] == _EQUALS else FAILED
        span = (name, name_end, name_end + 1, at)
        if at == FAILED or not put_label(text, state, out.labels, span):
            return FAILED
    return at


@inner
def _after_field(text: Bytes, name: int, state: Any, out: Columns) -> int:
    name_end = _after_name(text, name)
    if text[name_end] != _EQUALS:
        return FAILED
    if text[name_end + 1] == QUOTE:
        return _after_text(text, name_end + 2)
    state.kind = _kind(text, name, name_end, state)
    if not add_row(state, out, _write_key(text, name, name_end, state, out)):
        return FAILED
    return _after_value(text, name_end + 1, state, out)


@inner
def _after_text(text: Bytes, at: int) -> int:
    while text[at] != QUOTE:
        at += 1 if text[at] == _BACKSLASH else 0
        if text[at] < _SPACE:
            return FAILED
        at += 1
    return at + 1


@inner
def _after_value(text: Bytes, start: int, state: Any, out: Columns) -> int:
    end = after_number(text, start)
    if end != FAILED:
        add_number(text, start, end, state, out)
        is_integer = (text[end] == _I or text[end] == _U) and _is_whole(text, start, end)
        return end + 1 if is_integer else end
    is_true = starts_with(text, start, _TRUE)
    if not is_true and not starts_with(text, start, _FALSE):
        return FAILED
    out.value[state.rows - 1] = is_true
    return start + (len(_TRUE) if is_true else len(_FALSE))


@inner
def _is_whole(text: Bytes, at: int, end: int) -> bool:
    at += 1 if text[at] == _MINUS else 0
    while _ZERO <= text[at] <= _NINE:
        at += 1
    return at == end


@inner
def _write_key(text: Bytes, name: int, name_end: int, state: Any, out: Columns) -> int:
    """The labels are spelled once for a line, and copied for its other fields."""
    at = begin_key(text, state, out)
    if at == NO_KEY:
        return NO_KEY
    out.keys[at] = _UNDERSCORE
    at = write_text(text, name, name_end, state, out.keys, at + 1)
    if at == NO_KEY or state.value == NO_KEY:
        state.value, state.value_end = at, write_labels(text, state, out, at)
        return int(state.value_end)
    return copy_bytes(out.keys, state.value, state.value_end - state.value, out.keys, at)


@inner
def _kind(text: Bytes, name: int, name_end: int, state: Any) -> int:
    """As `kinds.guess_field`."""
    if is_word(text, name, name_end, _COUNTER):
        return DECLARED | COUNTER
    if is_word(text, name, name_end, _GAUGE):
        return DECLARED
    if is_word(text, name, name_end, _VALUE):
        name, name_end, is_prometheus = state.metric, state.metric_end, False
    else:
        is_prometheus = is_word(text, state.metric, state.metric_end, _PROMETHEUS)
    return COUNTER * is_counter_name(text, name, name_end, is_prometheus)
