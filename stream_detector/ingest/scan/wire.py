"""Protobuf's wire format. The text ends in zero bytes, so a cut-off varint cannot run past it."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from stream_detector.core.compiled import inner
from stream_detector.core.pointers import Bytes

VARINT, FIXED64, BYTES, FIXED32 = 0, 1, 2, 5
BAD_FIELD = -1


def tag(number: int, wire_type: int) -> int:
    """The tag that `next_field` gives for a field."""
    return number << 3 | wire_type


def _as_double(_typing: Any, _bits: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


as_double: Any = intrinsic(_as_double)


@inner
def varint(text: Bytes, at: int) -> tuple[int, int]:
    """A number of up to ten bytes, and the position after it."""
    number = shift = 0
    while text[at] >= 0x80 and shift < 63:
        number |= (np.int64(text[at]) & 0x7F) << shift  # type: ignore[assignment]
        at, shift = at + 1, shift + 7
    return number | np.int64(text[at]) << shift, at + 1  # type: ignore[return-value]


@inner
def fixed64(text: Bytes, at: int) -> int:
    """Eight bytes, the least significant first."""
    number = 0
    for place in range(8):
        number |= np.int64(text[at + place]) << 8 * place  # type: ignore[assignment]
    return number


@inner
def next_field(text: Bytes, at: int, end: int) -> tuple[int, int, int]:
    """The tag of the field at `at`, its number or else the start of its bytes, and its end.

    A field that does not end by `end` has the tag BAD_FIELD, and ends there.
    """
    field, at = varint(text, at)
    wire_type, content = field & 7, 0
    if at >= end or field < 8:
        return BAD_FIELD, 0, end
    if wire_type in (VARINT, BYTES):
        content, at = varint(text, at)
        if wire_type == BYTES:
            if not 0 <= content <= end - at:
                return BAD_FIELD, 0, end
            return field, at, at + content
    elif wire_type in (FIXED64, FIXED32):
        content, at = fixed64(text, at), at + (8 if wire_type == FIXED64 else 4)
    else:
        return BAD_FIELD, 0, end
    return (field, content, at) if at <= end else (BAD_FIELD, 0, end)


@inner
def only_field(text: Bytes, at: int, end: int, wanted: int) -> tuple[int, int]:
    """The span of a field of bytes that comes at most once: empty if absent, negative if bad."""
    start = stop = 0
    while at < end:
        field, content, at = next_field(text, at, end)
        if field == BAD_FIELD or (field == wanted and stop):
            return -1, -1
        if field == wanted:
            start, stop = content, at
    return start, stop
