"""OTLP in protobuf that has only gauges and sums, with attributes of text, integers or booleans."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED, STALE_BITS
from stream_detector.core.compiled import compiled, inner
from stream_detector.ingest.scan.output import (
    Columns,
    add_row,
    add_text,
    begin_record,
    drop_record,
    pointers,
    put_label,
    write_key,
)
from stream_detector.ingest.scan.tokens import Bytes, pointer_to, word
from stream_detector.ingest.scan.wire import (
    BAD_FIELD,
    BYTES,
    FIXED64,
    VARINT,
    as_double,
    next_field,
    only_field,
    tag,
)

# Most messages have their one own part, such as a name, in field 1, and their list in field 2.
_FIRST, _SECOND = tag(1, BYTES), tag(2, BYTES)
_UNIT, _GAUGE, _SUM = tag(3, BYTES), tag(5, BYTES), tag(7, BYTES)
_HISTOGRAM, _SUMMARY = tag(9, BYTES), tag(11, BYTES)
_TEMPORALITY, _IS_MONOTONIC, _DELTA = tag(2, VARINT), tag(3, VARINT), 1
_TIME, _AS_DOUBLE, _AS_INT = tag(3, FIXED64), tag(4, FIXED64), tag(6, FIXED64)
_ATTRIBUTE, _FLAGS, _NO_RECORDED_VALUE = tag(7, BYTES), tag(8, VARINT), 1
_BOOLEAN, _INTEGER = tag(2, VARINT), tag(3, VARINT)
_TRUE, _FALSE = word(b"true"), word(b"false")
_ZERO = ord("0")

SCRATCH_BYTES_PER_LABEL = 20
"""After the text there is room to spell each attribute that is a number or a boolean."""
_MOST_NAMES = 2000


@compiled
def scan_otlp(
    joined: NDArray[np.uint8],
    lengths: NDArray[np.int64],
    record_time_ms: NDArray[np.int64],
    state: Any,
    arrays: Columns,
) -> None:
    """Scan the records, each of which follows a zero byte."""
    text, out = pointer_to(joined), pointers(arrays)
    names = np.empty(_MOST_NAMES, np.int64)
    end = state.prefix_end
    for record in range(len(lengths)):
        at, end = end + 1, end + 1 + lengths[record]
        begin_record(state, record, record_time_ms[record])
        is_good = lengths[record] <= state.max_record_bytes
        while is_good and at < end:
            field, start, at = next_field(text, at, end)
            is_good = field == _FIRST and _read_resource(text, start, at, state, out, names)
        if not is_good:
            drop_record(state)


@inner
def _read_resource(
    text: Bytes, at: int, end: int, state: Any, out: Columns, names: NDArray[np.int64]
) -> bool:
    """`names` gets the hash of each metric's name, since two scopes must not share one."""
    inside, inside_end = only_field(text, at, end, _FIRST)
    state.label_count, state.value = 0, state.scratch
    if inside < 0 or not _read_attributes(text, inside, inside_end, _FIRST, state, out):
        return False
    shared = keep_shared_labels(state, out)
    name_count = 0
    while at < end:
        field, scope, at = next_field(text, at, end)
        earlier_names = name_count
        while field == _SECOND and scope < at:
            part, metric, scope = next_field(text, scope, at)
            if part == _SECOND and _read_metric(text, metric, scope, state, out, shared):
                name_count = note_name(text, state, names, name_count, earlier_names)
            elif part in (_SECOND, BAD_FIELD):
                return False
            if name_count < 0:
                return False
    return True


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
def note_name(text: Bytes, state: Any, names: NDArray[np.int64], count: int, earlier: int) -> int:
    """Add the metric in hand to `names`. Gives -1 if it may be among the first `earlier` ones."""
    hashed = 0
    for at in range(state.metric, state.metric_end):
        hashed = (hashed + text[at]) * 0x2545F4914F6CDD1D
    if earlier >= len(names):
        return -1
    for place in range(earlier):
        if names[place] == hashed:
            return -1
    if count < len(names):
        names[count] = hashed
    return count + 1


@inner
def _read_metric(
    text: Bytes, at: int, end: int, state: Any, out: Columns, shared: tuple[int, int]
) -> bool:
    state.metric = state.metric_end = data = data_end = kind = unit = unit_end = 0
    while at < end:
        field, start, at = next_field(text, at, end)
        if field == _FIRST:
            state.metric, state.metric_end = start, at
        elif field == _UNIT:
            unit, unit_end = start, at
        elif field in (_GAUGE, _SUM) and not kind:
            data, data_end, kind = start, at, field
        elif field in (_GAUGE, _SUM, BAD_FIELD) or _HISTOGRAM <= field <= _SUMMARY:
            return False
    if kind and unit < unit_end:
        add_text(text, state.metric, state.metric_end, state, out, 0)
        add_text(text, unit, unit_end, state, out, 0)
    state.kind = DECLARED | COUNTER * (kind == _SUM and _is_counter(text, data, data_end))
    while data < data_end:
        field, point, data = next_field(text, data, data_end)
        if field == _FIRST:
            restore_shared_labels(state, out, shared)
        if field == BAD_FIELD or (
            field == _FIRST and not _read_point(text, point, data, state, out)
        ):
            return False
    return True


@inner
def _is_counter(text: Bytes, at: int, end: int) -> bool:
    is_delta = is_monotonic = False
    while at < end:
        field, number, at = next_field(text, at, end)
        if field == _TEMPORALITY:
            is_delta = number & 0xFFFFFFFF == _DELTA
        elif field == _IS_MONOTONIC:
            is_monotonic = number != 0
    return is_monotonic and not is_delta


@inner
def _read_point(text: Bytes, at: int, end: int, state: Any, out: Columns) -> bool:
    value, nanoseconds, flags = np.nan, 0, 0
    while at < end:
        field, content, at = next_field(text, at, end)
        if field == _ATTRIBUTE:
            if not _read_attribute(text, content, at, state, out):
                return False
        elif field == _TIME:
            nanoseconds = content
        elif field in (_AS_DOUBLE, _AS_INT):
            value = as_double(content) if field == _AS_DOUBLE else float(content)
        elif field == _FLAGS:
            flags = content
        elif field == BAD_FIELD:
            return False
    state.time_ms = nanoseconds // 1_000_000 if nanoseconds else state.record_time_ms
    out.value[state.rows] = as_double(STALE_BITS) if flags & _NO_RECORDED_VALUE else value
    return bool(state.time_ms >= 0) and add_row(state, out, write_key(text, state, out))


@inner
def _read_attributes(text: Bytes, at: int, end: int, wanted: int, state: Any, out: Columns) -> bool:
    while at < end:
        field, start, at = next_field(text, at, end)
        if field == BAD_FIELD or (
            field == wanted and not _read_attribute(text, start, at, state, out)
        ):
            return False
    return True


@inner
def _read_attribute(text: Bytes, at: int, end: int, state: Any, out: Columns) -> bool:
    """A key and then a value, as every encoder writes them."""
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
        value, value_end = _spell(text, value, kind == _BOOLEAN, state)
    elif kind != _FIRST:
        return False
    return value >= 0 and put_label(text, state, out.labels, (name, name_end, value, value_end))


@inner
def _spell(text: Bytes, number: int, is_boolean: bool, state: Any) -> tuple[int, int]:
    """Write a number or a boolean to the scratch, whose first free place is `state.value`."""
    end = at = state.value + SCRATCH_BYTES_PER_LABEL
    if end > state.scratch + SCRATCH_BYTES_PER_LABEL * state.max_labels:
        return -1, -1
    state.value = end
    if is_boolean:
        at -= len(_TRUE) if number else len(_FALSE)
        for place in range(end - at):
            text[at + place] = _TRUE[place] if number else _FALSE[place]
        return at, end
    while number or at == end:
        at -= 1
        text[at], number = _ZERO + number % 10, number // 10
    return at, end
