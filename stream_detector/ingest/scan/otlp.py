"""OTLP in protobuf: gauges, sums and histograms with explicit bounds.

Attributes must be text, integers or booleans.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED, STALE_BITS
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.pointers import Bytes, pointer_to
from stream_detector.ingest.scan.otlp_labels import (
    add_unit,
    keep_shared_labels,
    note_name,
    put_bound,
    read_attribute,
    read_attributes,
    restore_shared_labels,
)
from stream_detector.ingest.scan.output import (
    NO_KEY,
    Columns,
    add_row,
    begin_key,
    begin_record,
    drop_record,
    pointers,
    write_key,
    write_labels,
)
from stream_detector.ingest.scan.tokens import word
from stream_detector.ingest.scan.wire import (
    BAD_FIELD,
    BYTES,
    FIXED64,
    VARINT,
    as_double,
    fixed64,
    next_field,
    only_field,
    tag,
)

# Most messages have their one own part, such as a name, in field 1, and their list in field 2.
_FIRST, _SECOND = tag(1, BYTES), tag(2, BYTES)
_UNIT, _GAUGE, _SUM = tag(3, BYTES), tag(5, BYTES), tag(7, BYTES)
_HISTOGRAM, _EXPONENTIAL, _SUMMARY = tag(9, BYTES), tag(10, BYTES), tag(11, BYTES)
_TEMPORALITY, _IS_MONOTONIC, _DELTA = tag(2, VARINT), tag(3, VARINT), 1
_TIME, _AS_DOUBLE, _AS_INT = tag(3, FIXED64), tag(4, FIXED64), tag(6, FIXED64)
_ATTRIBUTE, _FLAGS, _NO_RECORDED_VALUE = tag(7, BYTES), tag(8, VARINT), 1
# A histogram's point.
_COUNT, _TOTAL, _COUNTS, _BOUNDS = tag(4, FIXED64), tag(5, FIXED64), tag(6, BYTES), tag(7, BYTES)
_HISTOGRAM_ATTRIBUTE, _HISTOGRAM_FLAGS = tag(9, BYTES), tag(10, VARINT)
_UNPACKED_COUNT, _UNPACKED_BOUND = tag(6, FIXED64), tag(7, FIXED64)
_COUNT_ENDING, _SUM_ENDING, _BUCKET_ENDING = word(b"_count"), word(b"_sum"), word(b"_bucket")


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
    end = state.prefix_end
    for record in range(len(lengths)):
        at, end = end + 1, end + 1 + lengths[record]
        begin_record(state, record, record_time_ms[record])
        is_good = lengths[record] <= state.max_record_bytes
        while is_good and at < end:
            field, start, at = next_field(text, at, end)
            is_good = field == _FIRST and _read_resource(text, start, at, state, out)
        if not is_good:
            drop_record(state)


@inner
def _read_resource(text: Bytes, at: int, end: int, state: Any, out: Columns) -> bool:
    """`out.names` gets the hash of each metric's name, since two scopes must not share one."""
    inside, inside_end = only_field(text, at, end, _FIRST)
    state.label_count, state.value = 0, state.scratch
    if inside < 0 or not read_attributes(text, inside, inside_end, _FIRST, state, out):
        return False
    shared = keep_shared_labels(state, out)
    name_count = 0
    while at < end:
        field, scope, at = next_field(text, at, end)
        earlier_names = name_count
        while field == _SECOND and scope < at:
            part, metric, scope = next_field(text, scope, at)
            if part == _SECOND and _read_metric(text, metric, scope, state, out, shared):
                name_count = note_name(text, state, out.names, name_count, earlier_names)
            elif part in (_SECOND, BAD_FIELD):
                return False
            if name_count < 0:
                return False
    return True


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
        elif field in (_GAUGE, _SUM, _HISTOGRAM) and not kind:
            data, data_end, kind = start, at, field
        elif field in (_GAUGE, _SUM, _HISTOGRAM, _EXPONENTIAL, _SUMMARY, BAD_FIELD):
            return False
    add_unit(text, unit, unit_end, state, out)
    state.kind = DECLARED | COUNTER * _is_cumulative(text, data, data_end, kind)
    is_good = True
    while is_good and data < data_end:
        field, point, data = next_field(text, data, data_end)
        is_good = field != BAD_FIELD
        if field == _FIRST and kind == _HISTOGRAM:
            is_good = _read_histogram(text, point, data, state, out, shared)
        elif field == _FIRST:
            restore_shared_labels(state, out, shared)
            is_good = _read_point(text, point, data, state, out)
    return is_good


@inner
def _is_cumulative(text: Bytes, at: int, end: int, kind: int) -> bool:
    is_delta, is_monotonic = False, False
    while at < end and kind != _GAUGE:
        field, number, at = next_field(text, at, end)
        if field == _TEMPORALITY:
            is_delta = number & 0xFFFFFFFF == _DELTA
        elif field == _IS_MONOTONIC:
            is_monotonic = number != 0
    return (is_monotonic or kind == _HISTOGRAM) and not is_delta


@inner
def _read_point(text: Bytes, at: int, end: int, state: Any, out: Columns) -> bool:
    value, nanoseconds, flags = np.nan, 0, 0
    while at < end:
        field, content, at = next_field(text, at, end)
        if field == _ATTRIBUTE:
            if not read_attribute(text, content, at, state, out):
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
def _read_histogram(
    text: Bytes, start: int, end: int, state: Any, out: Columns, shared: tuple[int, int]
) -> bool:
    """The rows of `histogram.add_histogram`, in its order."""
    counts, counts_end = only_field(text, start, end, _COUNTS)
    bounds, bounds_end = only_field(text, start, end, _BOUNDS)
    at, total, count, nanoseconds = start, np.nan, 0, 0
    while at < end:
        field, content, at = next_field(text, at, end)
        if field in (_UNPACKED_COUNT, _UNPACKED_BOUND) or (field == _HISTOGRAM_FLAGS and content):
            return False
        nanoseconds = content if field == _TIME else nanoseconds
        count = content if field == _COUNT else count
        total = as_double(content) if field == _TOTAL else total
    state.time_ms = nanoseconds // 1_000_000 if nanoseconds else state.record_time_ms
    size = bounds_end - bounds
    if min(counts, bounds, count, state.time_ms) < 0 or size % 8 or counts_end - counts != size + 8:
        return False
    for is_first_half in (True, False):
        restore_shared_labels(state, out, shared)
        if not read_attributes(text, start, end, _HISTOGRAM_ATTRIBUTE, state, out):
            return False
        if is_first_half and not (
            _add_part(text, _COUNT_ENDING, float(count), state, out)
            and _add_buckets(text, bounds, bounds_end, counts, state, out)
        ):
            return False
    return (
        _add_part(text, _SUM_ENDING, total, state, out)
        and put_bound(text, np.inf, state, out)
        and _add_part(text, _BUCKET_ENDING, float(count), state, out)
    )


@inner
def _add_buckets(text: Bytes, bounds: int, end: int, counts: int, state: Any, out: Columns) -> bool:
    below, last = 0.0, -1.0
    for offset in range(0, end - bounds, 8):
        bound, count = as_double(fixed64(text, bounds + offset)), fixed64(text, counts + offset)
        below += count
        if count < 0 or not last < bound < np.inf or not put_bound(text, bound, state, out):
            return False
        if not _add_part(text, _BUCKET_ENDING, below, state, out):
            return False
        last = bound
    return True


@inner
def _add_part(
    text: Bytes, ending: NDArray[np.uint8], value: float, state: Any, out: Columns
) -> bool:
    at = begin_key(text, state, out)
    if at == NO_KEY:
        return False
    for place in range(len(ending)):
        out.keys[at + place] = ending[place]
    out.value[state.rows] = value
    return add_row(state, out, write_labels(text, state, out, at + len(ending)))
