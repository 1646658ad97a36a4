"""What all scanners of records write: series keys and columns, a whole record or none of it.

A scanner takes only what it is sure of. It passes over any other record, and the general readers
then decide, and word the errors. So a scanner never changes a result, only how soon it comes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import inner
from stream_detector.core.pointers import CHUNK, Bytes, copy_bytes, plain_bytes, pointer_to
from stream_detector.ingest.scan.tokens import (
    CLOSE,
    COLON,
    COMMA,
    OPEN,
    QUOTE,
    short_number,
    starts_with,
    word,
)

NO_KEY = -1
"""In place of a position in `keys`: the key is too long, or has a control character."""
STALE_ROW = 64
"""A bit of `kind` that marks a stale row whose value is written as text."""
# Each field of a record repeats the record's labels, so a small record can name a great deal.
# Its values, each with its key, may take this many times `max_record_bytes`.
EXPANSION = 16
ROW_BYTES = 64

_OPEN_KEY, _CLOSE_KEY, _BACKSLASH, _SPACE = b"[]\\ "
_TOTAL, _COUNT, _SUM, _BUCKET = word(b"_total"), word(b"_count"), word(b"_sum"), word(b"_bucket")

STATE = np.dtype(
    [
        (name, np.int64)
        for name in (
            # Limits and options, which the caller sets.
            *("max_record_bytes", "max_key_bytes", "max_labels", "max_depth"),
            *("row_room", "key_room", "prefix_end", "scratch", "local_is_utc", "is_detecting"),
            # How much has been written, now and when the record began.
            *("rows", "keys_end", "texts_end", "units_end", "first_row", "first_key", "first_text"),
            # The record and the value in hand. Names and values are spans of the text.
            *("record", "record_time_ms", "time_ms", "kind", "label_count"),
            *("metric", "metric_end", "value", "value_end", "seen"),
        )
    ]
)


class Columns(NamedTuple):
    """Where a scanner writes. Compiled code holds them as bare pointers, from `pointers`."""

    record: Any
    time_ms: Any
    kind: Any
    value: Any
    key_ends: Any
    keys: Any
    texts: Any
    """For a text format the digits of each value that is NaN, and a comma."""
    units: Any
    """Metrics' names and their units."""
    labels: Any
    """Room for the labels in hand: the start and end of each name and each value."""
    names: Any
    """Room for the hashes of an OTLP resource's metric names."""


@inner
def pointers(arrays: Columns) -> Columns:
    """The same columns, without the test for a negative index that an array makes."""
    return Columns(
        pointer_to(arrays.record),
        pointer_to(arrays.time_ms),
        pointer_to(arrays.kind),
        pointer_to(arrays.value),
        pointer_to(arrays.key_ends),
        pointer_to(arrays.keys),
        pointer_to(arrays.texts),
        pointer_to(arrays.units),
        pointer_to(arrays.labels),
        pointer_to(arrays.names),
    )


@inner
def begin_record(state: Any, record: int, time_ms: int) -> None:
    """Start on a record that was written at `time_ms`."""
    state.record, state.record_time_ms = record, time_ms
    state.first_row, state.first_key, state.first_text = state.rows, state.keys_end, state.texts_end


@inner
def drop_record(state: Any) -> None:
    """Take back all that was written for the record in hand."""
    state.rows, state.keys_end, state.texts_end = state.first_row, state.first_key, state.first_text


@inner
def add_row(state: Any, out: Columns, key_end: int) -> bool:
    """Finish a row whose key ends at `key_end`, if it is within the limits."""
    taken = key_end - state.first_key + (state.rows + 1 - state.first_row) * ROW_BYTES
    if key_end == NO_KEY or key_end > state.key_room or state.rows >= state.row_room:
        return False
    if key_end - state.keys_end > state.max_key_bytes or taken > EXPANSION * state.max_record_bytes:
        return False
    row = state.rows
    out.record[row], out.time_ms[row], out.kind[row] = state.record, state.time_ms, state.kind
    out.key_ends[row] = state.keys_end = key_end
    state.rows = row + 1
    return True


@inner
def put_label(text: Bytes, state: Any, labels: Any, span: tuple[int, int, int, int]) -> bool:
    """Add a label in the order of names, or replace the one of its name, if there is room."""
    name, name_end = span[0], span[1]
    place, order = state.label_count, 1
    while place:
        order = _compare(text, name, name_end, labels[4 * place - 4], labels[4 * place - 3])
        if order >= 0:
            break
        place -= 1
    if order == 0:
        place -= 1
    elif state.label_count >= state.max_labels:
        return False
    else:
        at = 4 * state.label_count
        while at > 4 * place:
            at -= 1
            labels[at + 4] = labels[at]
        state.label_count += 1
    labels[4 * place], labels[4 * place + 1] = name, name_end
    labels[4 * place + 2], labels[4 * place + 3] = span[2], span[3]
    return True


@inner
def _compare(text: Bytes, one: int, one_end: int, other: int, other_end: int) -> int:
    while one < one_end and other < other_end:
        if text[one] != text[other]:
            return 1 if text[one] > text[other] else -1
        one, other = one + 1, other + 1
    return (one_end - one) - (other_end - other)


@inner
def write_key(text: Bytes, state: Any, out: Columns) -> int:
    """Write the key of the metric and labels in hand, as `Series.key` does. Gives its end."""
    return write_labels(text, state, out, begin_key(text, state, out))


@inner
def begin_key(text: Bytes, state: Any, out: Columns) -> int:
    """Write a key up to the end of the metric's name."""
    if state.metric_end <= state.metric:
        return NO_KEY
    out.keys[state.keys_end], out.keys[state.keys_end + 1] = _OPEN_KEY, QUOTE
    return write_text(text, state.metric, state.metric_end, state, out.keys, state.keys_end + 2)


@inner
def write_labels(text: Bytes, state: Any, out: Columns, at: int) -> int:
    """Write the rest of a key after the metric's name."""
    keys, labels = out.keys, out.labels
    if at == NO_KEY:
        return NO_KEY
    keys[at], keys[at + 1], keys[at + 2] = QUOTE, COMMA, OPEN
    at += 3
    for part in range(2 * state.label_count):
        keys[at] = QUOTE
        at = write_text(text, labels[2 * part], labels[2 * part + 1], state, keys, at + 1)
        if at == NO_KEY:
            return NO_KEY
        keys[at], keys[at + 1] = QUOTE, COMMA if part & 1 else COLON
        at += 2
    if state.label_count:
        at -= 1
    keys[at], keys[at + 1] = CLOSE, _CLOSE_KEY
    return at + 2


@inner
def write_text(text: Bytes, start: int, end: int, state: Any, keys: Bytes, at: int) -> int:
    """Write a span as the inside of a JSON string."""
    if at == NO_KEY or at + end - start > state.keys_end + state.max_key_bytes:
        return NO_KEY
    while start < end:
        count = min(plain_bytes(text, start), end - start)
        copy_bytes(text, start, CHUNK, keys, at)  # a fixed size is a single instruction
        at, start = at + count, start + count
        if count < CHUNK and start < end:
            if text[start] < _SPACE:
                return NO_KEY
            keys[at], keys[at + 1] = _BACKSLASH, text[start]
            at, start = at + 2, start + 1
    return at


@inner
def add_number(text: Bytes, start: int, end: int, state: Any, out: Columns) -> None:
    """Give the last row its value. If that is not a short number, it is NaN and goes to `texts`."""
    out.value[state.rows - 1] = number = short_number(text, start, end)
    if math.isnan(number):
        at = copy_bytes(text, start, end - start, out.texts, state.texts_end)
        out.texts[at], state.texts_end = COMMA, at + 1


@inner
def is_word(text: Bytes, start: int, end: int, wanted: NDArray[np.uint8]) -> bool:
    """Whether a span is exactly `wanted`."""
    return end - start == len(wanted) and starts_with(text, start, wanted)


@inner
def _ends_with(text: Bytes, start: int, end: int, ending: NDArray[np.uint8]) -> bool:
    return end - start >= len(ending) and starts_with(text, end - len(ending), ending)


@inner
def is_counter_name(text: Bytes, start: int, end: int, is_prometheus: bool) -> bool:
    """The guess of `kinds.guess`, or of `kinds.guess_prometheus`."""
    return _ends_with(text, start, end, _TOTAL) or (
        is_prometheus
        and (
            _ends_with(text, start, end, _COUNT)
            or _ends_with(text, start, end, _SUM)
            or _ends_with(text, start, end, _BUCKET)
        )
    )
