"""Cutting delimited text into cells, and finding the distinct ones."""

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled, inner

Bytes = NDArray[np.uint8]
Offsets = NDArray[np.int32]

_QUOTE, _SPACE, _TAB, _LINE_FEED = b'" \t\n'


@compiled
def split_cells(
    text: Bytes, separator: int, blob: Bytes, bounds: Offsets, first_cells: Offsets, lines: Offsets
) -> int:
    """Copy the cells of `text`, which ends in a line feed, to `blob`, unquoted and trimmed.

    Cell c is `blob[bounds[c] : bounds[c + 1]]`. Row r starts at cell `first_cells[r]`, on line
    `lines[r]`. Rows with nothing in them are left out. Returns the number of rows.
    """
    at = size = cells = rows = 0
    line = 1
    bounds[0] = first_cells[0] = 0
    while at < len(text):
        lines[rows] = line
        row_start = size
        while True:
            while _is_padding(text[at], separator):
                at += 1
            closing = _closing_quote(text, at, separator) if text[at] == _QUOTE else -1
            while at < closing - 1:
                at += 2 if text[at + 1] == _QUOTE else 1
                line += text[at] == _LINE_FEED
                if size > bounds[cells] or not _is_blank(text[at]):
                    blob[size] = text[at]
                    size += 1
            at = max(at, closing + 1)
            while text[at] != separator and text[at] != _LINE_FEED:
                blob[size] = text[at]
                size += 1
                at += 1
            while size > bounds[cells] and _is_blank(blob[size - 1]):
                size -= 1
            cells += 1
            bounds[cells] = size
            at += 1
            if text[at - 1] == _LINE_FEED:
                break
        line += 1
        if size == row_start:
            cells = first_cells[rows]
        else:
            rows += 1
            first_cells[rows] = cells
    return rows


@inner
def _is_blank(byte: int) -> bool:
    return byte in (_SPACE, _TAB, 0)


@inner
def _is_padding(byte: int, separator: int) -> bool:
    """Blanks before a cell. Several spaces in a row are one separator, several tabs are not."""
    return byte == _SPACE or (byte == _TAB and separator != _TAB)


@inner
def _closing_quote(text: Bytes, opening: int, separator: int) -> int:
    """Where the quoted cell ends, or -1 if the quote is a stray that must not swallow rows."""
    at = opening + 1
    while at < len(text) and (text[at] != _QUOTE or text[at + 1] == _QUOTE):
        at += 2 if text[at] == _QUOTE else 1
    if at >= len(text):
        return -1
    after = at + 1
    while text[after] != separator and _is_blank(text[after]):
        after += 1
    return at if text[after] == separator or text[after] == _LINE_FEED else -1


@compiled
def number_distinct(
    blob: Bytes, starts: Offsets, ends: Offsets, slots: Offsets, codes: Offsets, firsts: Offsets
) -> int:
    """Give equal cells equal `codes`, counted from 0, and list each code's first cell in `firsts`.

    `slots` is a hash table of zeros, its size a power of two. Returns the number of codes.
    """
    mask = len(slots) - 1
    count = 0
    for cell in range(len(starts)):
        if cell and _same(blob, starts, ends, cell, cell - 1):
            codes[cell] = codes[cell - 1]
            continue
        state = 0
        for at in range(starts[cell], ends[cell]):
            state = (state + blob[at]) * 0x2545F4914F6CDD1D
        slot = (state >> 31) & mask
        while slots[slot] and not _same(blob, starts, ends, cell, firsts[slots[slot] - 1]):
            slot = (slot + 1) & mask
        if not slots[slot]:
            firsts[count] = cell
            count += 1
            slots[slot] = count
        codes[cell] = slots[slot] - 1
    return count


@inner
def _same(blob: Bytes, starts: Offsets, ends: Offsets, one: int, other: int) -> bool:
    length = ends[one] - starts[one]
    if length != ends[other] - starts[other]:
        return False
    offset = 0
    while offset < length and blob[starts[one] + offset] == blob[starts[other] + offset]:
        offset += 1
    return bool(offset == length)
