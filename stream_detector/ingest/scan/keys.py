"""Series keys taken apart without parsing them, and written out as native JSON."""

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.pointers import Bytes, copy_bytes, pointer_to
from stream_detector.ingest.scan.output import is_counter_name
from stream_detector.ingest.scan.tokens import COMMA, QUOTE, word

_BACKSLASH = ord("\\")
_METRIC, _LABELS = word(b'{"metric":'), word(b',"labels":')
_IS_COUNTER, _IS_LEVEL = word(b',"counter":true'), word(b',"counter":false')
_IS_GUESSED, _IS_STALE = word(b',"guessed":true'), word(b',"stale":true')
_TIMESTAMP, _VALUE, _END = word(b',"timestamp":"'), word(b'","value":'), word(b"}\n")

MOST_MARKUP_BYTES = 110
"""What a record holds besides its key, its time and its value."""


def metric_ends(blob: NDArray[np.uint8], ends: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each key, the position of the quote that closes its metric's name."""
    quotes = np.empty(len(ends), np.int64)
    _find_quotes(blob, ends, quotes)
    return quotes


@compiled
def _find_quotes(
    blob: NDArray[np.uint8], ends: NDArray[np.int64], quotes: NDArray[np.int64]
) -> None:
    for index in range(len(ends)):
        at = (ends[index - 1] if index else 0) + 2
        while at < ends[index] and blob[at] != QUOTE:
            at += 2 if blob[at] == _BACKSLASH else 1
        quotes[index] = at


@compiled
def write_records(
    blob: NDArray[np.uint8],
    spans: NDArray[np.int64],
    kind: NDArray[np.uint8],
    is_stale: NDArray[np.bool_],
    numbers: NDArray[np.uint8],
    lines: NDArray[np.uint8],
) -> int:
    """Write a line of JSON for each row to `lines`, and give their size.

    A row of `spans` holds places in `blob`: the key's start, its metric's end, the key's end, and
    the start and end of the time. `numbers` has each value's text and a comma.
    """
    text, digits, out = pointer_to(blob), pointer_to(numbers), pointer_to(lines)
    at = number = 0
    for row in range(len(spans)):
        key, quote, key_end = spans[row, 0], spans[row, 1], spans[row, 2]
        at = _copy(text, key + 1, quote + 1, out, _put(_METRIC, out, at))
        at = _copy(text, quote + 2, key_end - 1, out, _put(_LABELS, out, at))
        is_counter = (kind[row] & COUNTER) != 0
        if kind[row] & DECLARED or is_counter != is_counter_name(text, key + 2, quote, False):
            at = _put(_IS_COUNTER, out, at) if is_counter else _put(_IS_LEVEL, out, at)
            at = at if kind[row] & DECLARED else _put(_IS_GUESSED, out, at)
        if is_stale[row]:
            at = _put(_IS_STALE, out, at)
        at = _copy(text, spans[row, 3], spans[row, 4], out, _put(_TIMESTAMP, out, at))
        at = _put(_VALUE, out, at)
        while digits[number] != COMMA:
            out[at] = digits[number]
            at, number = at + 1, number + 1
        at, number = _put(_END, out, at), number + 1
    return at


@inner
def _put(constant: NDArray[np.uint8], out: Bytes, at: int) -> int:
    return copy_bytes(pointer_to(constant), 0, len(constant), out, at)


@inner
def _copy(text: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    return copy_bytes(text, start, end - start, out, at)
