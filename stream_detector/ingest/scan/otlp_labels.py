"""The labels, names and units of OTLP, for its scanners.

An attribute that is not text in protobuf is spelled in the scratch, the room after the records.
`state.value` is its first free place.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import inner
from stream_detector.core.pointers import Bytes
from stream_detector.ingest.scan.output import Columns, put_label
from stream_detector.ingest.scan.tokens import word
from stream_detector.ingest.scan.wire import BAD_FIELD, BYTES, VARINT, next_field, tag

SCRATCH_BYTES_PER_LABEL = 24
MOST_NAMES = 2000

_FIRST, _SECOND = tag(1, BYTES), tag(2, BYTES)
_BOOLEAN, _INTEGER = tag(2, VARINT), tag(3, VARINT)
_TRUE, _FALSE, _LE, _INFINITY = word(b"true"), word(b"false"), word(b"le"), word(b"+Inf")
_ZERO, _POINT = b"0."
_DECIMALS = 6


@inner
def keep_shared_labels(state: Any, out: Columns) -> tuple[int, int]:
    """Set the resource's labels aside. Gives their number, and the end of the scratch in use."""
    for at in range(4 * state.label_count):
        out.labels[4 * state.max_labels + at] = out.labels[at]
    return state.label_count, state.value


@inner
def restore_shared_labels(state: Any, out: Columns, shared: tuple[int, int]) -> None:
    """Start a point with the labels of its resource."""
    state.label_count, state.value = shared
    for at in range(4 * state.label_count):
        out.labels[at] = out.labels[4 * state.max_labels + at]


@inner
def note_name(text: Bytes, state: Any, names: Any, count: int, earlier: int) -> int:
    """Add the metric in hand to `names`. Gives -1 if it may be among the first `earlier` ones."""
    hashed = 0
    for at in range(state.metric, state.metric_end):
        hashed = (hashed + text[at]) * 0x2545F4914F6CDD1D
    if earlier >= MOST_NAMES:
        return -1
    for place in range(earlier):
        if names[place] == hashed:
            return -1
    if count < MOST_NAMES:
        names[count] = hashed
    return count + 1


@inner
def add_unit(text: Bytes, start: int, end: int, state: Any, out: Columns) -> None:
    """Note the unit of the metric in hand, if it has one. A zero byte ends a name and a unit."""
    at = state.units_end
    if start >= end or at + state.metric_end - state.metric + end - start + 2 > state.scratch:
        return
    for first, last in ((state.metric, state.metric_end), (start, end)):
        while first < last and text[first]:
            out.units[at] = text[first]
            at, first = at + 1, first + 1
        out.units[at] = 0
        at += 1
    state.units_end = at


@inner
def read_attributes(text: Bytes, at: int, end: int, wanted: int, state: Any, out: Columns) -> bool:
    """Take a message's fields of the tag `wanted` as labels."""
    while at < end:
        field, start, at = next_field(text, at, end)
        if field == BAD_FIELD or (
            field == wanted and not read_attribute(text, start, at, state, out)
        ):
            return False
    return True


@inner
def read_attribute(text: Bytes, at: int, end: int, state: Any, out: Columns) -> bool:
    """Take a key and then a value, as every encoder writes them, as a label."""
    first, name, name_end = next_field(text, at, end)
    if first != _FIRST or name_end == end:
        return False
    second, inside, at = next_field(text, name_end, end)
    if second != _SECOND or at != end or inside == end:
        return False
    kind, value, value_end = next_field(text, inside, end)
    if value_end != end:
        return False
    if kind == _BOOLEAN or (kind == _INTEGER and value >= 0):
        value_end = _reserve(state)
        if value_end < 0:
            return False
        if kind == _INTEGER:
            value = _write_digits(text, value, 0, value_end)
        else:
            value = _write_word(text, _TRUE if value else _FALSE, value_end)
    elif kind != _FIRST:
        return False
    return put_label(text, state, out.labels, (name, name_end, value, value_end))


@inner
def put_bound(text: Bytes, bound: float, state: Any, out: Columns) -> bool:
    """Set the label `le` as `repr` spells a bound, less any `.0`, if that takes few digits."""
    end = _reserve(state)
    if end < 0:
        return False
    state.value -= SCRATCH_BYTES_PER_LABEL  # the next bound replaces this one
    name = _write_word(text, _LE, state.value + len(_LE))
    if bound == np.inf:
        start = _write_word(text, _INFINITY, end)
    elif (bound == 0 or 1e-4 <= bound < 1e9) and round(bound * 1e6) / 1e6 == bound:
        digits, decimals = round(bound * 1e6), _DECIMALS
        while decimals and digits % 10 == 0:
            digits, decimals = digits // 10, decimals - 1
        start = _write_digits(text, digits, decimals, end)
    else:
        return False
    return put_label(text, state, out.labels, (name, name + len(_LE), start, end))


@inner
def _reserve(state: Any) -> int:
    """The end of a new place in the scratch, or -1 if it is full."""
    state.value += SCRATCH_BYTES_PER_LABEL
    has_room = state.value <= state.scratch + SCRATCH_BYTES_PER_LABEL * state.max_labels
    return int(state.value) if has_room else -1


@inner
def _write_word(text: Bytes, letters: NDArray[np.uint8], end: int) -> int:
    for place in range(len(letters)):
        text[end - len(letters) + place] = letters[place]
    return end - len(letters)


@inner
def _write_digits(text: Bytes, number: int, decimals: int, at: int) -> int:
    """Write a number that ends at `at` and has `decimals` decimals. Gives its start."""
    while number or decimals >= 0:
        at -= 1
        text[at], number, decimals = _ZERO + number % 10, number // 10, decimals - 1
        if decimals == 0:
            at -= 1
            text[at] = _POINT
    return at
