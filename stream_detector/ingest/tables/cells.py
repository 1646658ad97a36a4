"""Text cells without a Python object for each.

A cell's shape is its text with every digit turned to 9. A column of a million dates or numbers has
a handful of shapes, so a pattern is matched once a shape and the digits are read as arrays.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.ingest.scan.cells import number_distinct, split_cells
from stream_detector.ingest.tables.spellings import TO_SHAPE, shape_of

_WIDE_DIGITS = {0xFF10 + digit: str(digit) for digit in range(10)}
_HAS_WIDE_DIGIT = re.compile("[０-９]")
_BLANKS = str.maketrans("\t\r\n", "   ")
_SAMPLE_CELLS = 2000


@dataclass(frozen=True, eq=False)
class Blob:
    """The bytes of many cells, end to end."""

    text: NDArray[np.uint8]

    @cached_property
    def shapes(self) -> NDArray[np.uint8]:
        """The same bytes with every digit a 9."""
        return np.frombuffer(bytearray(self.text.data).translate(TO_SHAPE), np.uint8)


class Shape(NamedTuple):
    """The cells of a column that are spelled alike."""

    text: str
    example: str
    rows: NDArray[np.intp]
    starts: NDArray[np.intp]
    blob: NDArray[np.uint8]

    def byte_at(self, position: int) -> NDArray[np.uint8]:
        """Each cell's character at a position of the shape."""
        return self.blob[len(self.example[:position].encode()) :].take(self.starts)

    def digits(self, start: int, end: int) -> NDArray[np.int64]:
        """Each cell's digits between two positions of the shape, as one number."""
        number = np.zeros(len(self.rows), np.int64)
        for position in range(start, end):
            if self.text[position] == "9":
                number *= 10
                number += self.byte_at(position) - ord("0")
        return number


@dataclass(frozen=True, eq=False)
class Cells:
    """One column."""

    blob: Blob
    starts: NDArray[np.int32]
    ends: NDArray[np.int32]

    @classmethod
    def of(cls, texts: Sequence[str], codes: NDArray[Any]) -> "Cells":
        """A column whose cells are `texts[code]`."""
        encoded = [text.encode() for text in texts]
        bounds = np.cumsum([0, *map(len, encoded)]).astype(np.int32)
        blob = Blob(np.frombuffer(bytearray().join(encoded), np.uint8))
        return cls(blob, bounds[codes], bounds[codes + 1])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, row: int) -> str:
        return self.blob.text[self.starts[row] : self.ends[row]].tobytes().decode(errors="replace")

    @cached_property
    def numbering(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """A code for each cell, equal for equal cells, and the first row of each code."""
        return self._numbered(self.blob.text)

    def distinct(self) -> tuple[NDArray[np.int32], list[str]]:
        """A code for each cell, and the text of each code, in order of appearance."""
        codes, firsts = self.numbering
        return codes, [self[row] for row in firsts.tolist()]

    def filled_down(self) -> "Cells":
        """The column with each empty cell replaced by the nearest filled one above it."""
        rows = np.maximum.accumulate(np.arange(len(self)) * (self.starts != self.ends))
        return Cells(self.blob, self.starts[rows], self.ends[rows])

    def joined(self, mark: str, other: "Cells", ending: str) -> "Cells":
        """Each cell, a mark, its neighbour in `other`, and an ending."""
        (left, lefts), (right, rights) = self.distinct(), other.distinct()
        pairs, codes = np.unique(left.astype(np.int64) * len(rights) + right, return_inverse=True)
        parts = (divmod(pair, len(rights)) for pair in pairs.tolist())
        return Cells.of([f"{lefts[a]}{mark}{rights[b]}{ending}".strip() for a, b in parts], codes)

    @cached_property
    def shapes(self) -> list[Shape]:
        """The cells, grouped by shape."""
        codes, firsts = self._numbered(self.blob.shapes)
        examples = [self[row] for row in firsts.tolist()]
        if any(map(_HAS_WIDE_DIGIT.search, examples)):
            codes, texts = self.distinct()
            return Cells.of([text.translate(_WIDE_DIGITS) for text in texts], codes).shapes
        return [
            Shape(
                shape_of(example), example, rows, self.starts[rows].astype(np.intp), self.blob.text
            )
            for example, rows in zip(examples, groups(codes, len(firsts)), strict=True)
        ]

    @cached_property
    def sample(self) -> "Cells":
        """Enough of the filled cells to tell what a column holds, always the same ones."""
        rows = np.flatnonzero(self.starts != self.ends)
        if len(rows) <= _SAMPLE_CELLS:
            return self
        rows = np.random.default_rng(0).choice(rows, _SAMPLE_CELLS)
        return Cells(self.blob, self.starts[rows], self.ends[rows])

    def _numbered(self, text: NDArray[np.uint8]) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        slots = np.zeros(1 << (2 * len(self)).bit_length(), np.int32)
        codes, firsts = np.empty(len(self), np.int32), np.empty(len(self), np.int32)
        return codes, firsts[: number_distinct(text, self.starts, self.ends, slots, codes, firsts)]


def groups(codes: NDArray[Any], count: int) -> Iterator[NDArray[np.intp]]:
    """The rows that have each of `count` codes."""
    # NumPy sorts 16-bit numbers in linear time.
    order = np.argsort(codes.astype(np.uint16) if count <= 2**16 else codes, kind="stable")
    start = 0
    for end in np.cumsum(np.bincount(codes, minlength=count)).tolist():
        yield order[start:end]
        start = end


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a file that have anything in them. They may differ in width."""

    separator: str
    blob: Blob
    bounds: NDArray[np.int32]
    first_cells: NDArray[np.int32]
    lines: NDArray[np.int32]

    @classmethod
    def split(cls, text: bytes, separator: str) -> "Grid":
        """Cut text whose lines end in line feeds."""
        text = text if text.endswith(b"\n") else text + b"\n"
        line_count = text.count(b"\n")
        blob = np.empty(len(text), np.uint8)
        bounds = np.empty(line_count + text.count(separator.encode()) + 1, np.int32)
        first_cells, lines = np.empty(line_count + 1, np.int32), np.empty(line_count, np.int32)
        raw = np.frombuffer(text, np.uint8)
        rows = split_cells(raw, ord(separator), blob, bounds, first_cells, lines)
        blob = blob[: bounds[first_cells[rows]]]
        return cls(separator, Blob(blob), bounds, first_cells[: rows + 1], lines[:rows])

    @classmethod
    def of_tabbed(cls, text: bytes) -> "Grid":
        """Cut lines from `tabbed_line`. Their numbers have a point, as in comma-separated text."""
        return replace(cls.split(text, "\t"), separator=",")

    def __len__(self) -> int:
        return len(self.lines)

    def row(self, row: int) -> list[str]:
        """The cells of one row."""
        bounds = self.bounds[self.first_cells[row] : self.first_cells[row + 1] + 1]
        cells = Cells(self.blob, bounds[:-1], bounds[1:])
        return [cells[column] for column in range(len(cells))]

    def fits(self, least: int, most: int) -> NDArray[np.bool_]:
        """Which rows have at least `least` cells, and nothing in any after the first `most`."""
        first, end = self.first_cells[:-1], self.first_cells[1:]
        fits: NDArray[np.bool_] = self.bounds[np.minimum(first + most, end)] == self.bounds[end]
        return fits & (end - first >= least)

    def columns(self, rows: NDArray[Any], count: int) -> list[Cells]:
        """The first `count` columns of some rows that have that many."""
        first = self.first_cells[rows].astype(np.intp)
        edges = [self.bounds[column:].take(first) for column in range(count + 1)]
        return [Cells(self.blob, edges[column], edges[column + 1]) for column in range(count)]


def tabbed_line(values: Iterable[object]) -> bytes:
    """A row of typed values, from a workbook or JSON, as one line of text."""
    return "\t".join(map(_cell_text, values)).encode(errors="replace")


def _cell_text(value: object) -> str:
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value).translate(_BLANKS)
        return '"' + text.replace('"', '""') + '"'
    if isinstance(value, datetime):
        # A serial number is good to about a microsecond, so 13:00 can come as 12:59:59.999999.
        return (
            (value + timedelta(microseconds=500))
            .isoformat(timespec="milliseconds")
            .removesuffix("T00:00:00.000")
        )
    if isinstance(value, time):
        return value.isoformat()
    return "" if value is None else str(value)
