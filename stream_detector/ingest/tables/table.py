"""A table: its header, its rows of text cells, and its columns read as times, numbers or text."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.text import suggestion
from stream_detector.ingest.files.options import FileOptions, FileProblem
from stream_detector.ingest.files.source import FileSource
from stream_detector.ingest.tables import numbers
from stream_detector.ingest.tables.cells import Cells, Grid
from stream_detector.ingest.tables.dates import AmbiguousDateError, duration_seconds, parse_dates
from stream_detector.ingest.tables.header import find_header, looks_like_time
from stream_detector.ingest.tables.local_times import to_utc
from stream_detector.ingest.tables.spellings import date_match, is_duration, shape_of
from stream_detector.ingest.tables.time_columns import find_time_columns, join_time_columns


class Parsed(NamedTuple):
    """A column's values, and which cells were readable. A missing number is a usable NaN."""

    values: NDArray[Any]
    usable: NDArray[np.bool_]


class Table:
    """The rows below a header. Reading a column adds its bad cells to `problems`."""

    def __init__(self, source: FileSource, grid: Grid, options: FileOptions) -> None:
        self.source = source
        self._options = options
        self._separator = grid.separator
        if not len(grid):
            raise source.error("the file is empty")
        given = (*options.time_columns, *options.value_columns, *options.label_columns)
        header_row = find_header(grid, given)
        names = _invented_names(grid) if header_row is None else grid.row(header_row)
        first_row = 0 if header_row is None else header_row + 1
        if first_row == len(grid):
            raise source.error("there are no rows below the header")
        # A separator that ends only the header adds no column.
        widest = int(np.median(np.diff(grid.first_cells[first_row:])))
        while len(names) > widest and not names[-1]:
            names.pop()
        rows = self._fitting_rows(grid, first_row, names)
        self.lines: NDArray[np.int32] = grid.lines[rows]
        self.unnamed = {f"column {n}" for n, name in enumerate(names, 1) if not name}
        self._columns: dict[str, Cells] = {}
        for n, (name, cells) in enumerate(zip(names, grid.columns(rows, len(names)), strict=True)):
            if name in self._columns:
                raise source.error(f"two columns are called {name!r:.60}; rename one")
            if name or (cells.starts != cells.ends).any():
                self._columns[name or f"column {n + 1}"] = cells
        self.header = list(self._columns)

    def _fitting_rows(self, grid: Grid, first_row: int, names: list[str]) -> NDArray[np.intp]:
        fits = grid.fits(len(names), len(names))[first_row:]
        rows = np.arange(first_row, len(grid))
        for row in rows[~fits].tolist():
            width = grid.first_cells[row + 1] - grid.first_cells[row]
            self.source.report(int(grid.lines[row]), f"{width} cells, but {len(names)} columns")
        if not fits.any():
            raise self.source.error(
                f"line {grid.lines[first_row]} and all below do not fit the columns "
                f"{names!r:.200}; check --separator"
            )
        return rows[fits]

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def problems(self) -> list[FileProblem]:
        """What was left out so far, and notes on how the file was read."""
        return self.source.problems

    def find(self, name: str) -> str:
        """The header's own spelling of a column's name, whatever its case."""
        wanted = unicodedata.normalize("NFC", name).strip()
        alike = [column for column in self.header if column.casefold() == wanted.casefold()]
        if not alike:
            raise self.source.error(
                f"no column is called {name!r} among {self.header!r:.300}"
                + suggestion(name, self.header)
            )
        return wanted if wanted in alike else alike[0]

    def share(self, name: str, test: Callable[[str], object]) -> float:
        """The share of a column's cells, missing ones aside, whose shape passes `test`."""
        for cells in (self._columns[name].sample, self._columns[name]):
            if shapes := [shape for shape in cells.shapes if not numbers.is_missing(shape.text)]:
                passed = sum(len(shape.rows) for shape in shapes if test(shape.text))
                return passed / sum(len(shape.rows) for shape in shapes)
        return 0.0

    @cached_property
    def time_names(self) -> tuple[str, ...]:
        """The column of the time, or its columns, such as a date and a time of day."""
        if self._options.time_columns:
            return tuple(map(self.find, self._options.time_columns))
        if names := find_time_columns(self.header, self.share, self.distinct_count):
            return names
        raise self.source.error(
            f"none of the columns {self.header!r:.300} holds dates with a year or Unix times; "
            "times must run down a column, which --time-column can name"
        )

    def times(self, series: NDArray[Any] | None = None) -> Parsed:
        """Unix milliseconds. `series`, a number for each row, helps to place a repeated hour."""
        cells = join_time_columns(
            self.time_names, [self._columns[name] for name in self.time_names]
        )
        try:
            time_ms, usable, local = parse_dates(cells, self._options.date_order)
        except AmbiguousDateError as error:
            place = f"line {self.lines[error.row]}: {cells[error.row]!r}"
            raise self.source.error(f"{place} {error}") from None
        self._report(cells, np.flatnonzero(~usable), "is not a time")
        zone = self._options.timezone or "UTC"
        if zone != "UTC":
            rows = np.flatnonzero(usable & local)
            owners = np.zeros(len(rows), np.int64) if series is None else series[rows]
            time_ms[rows], shown = to_utc(time_ms[rows], ZoneInfo(zone), owners.astype(np.int64))
            usable[rows[~shown]] = False
            self._report(
                cells, rows[~shown], f"was skipped by the clocks of {zone}; check --timezone"
            )
        return Parsed(time_ms, usable)

    def numbers(self, name: str) -> Parsed:
        """A column's numbers, NaN where a cell is missing or bad."""
        name = self.find(name)
        cells = self._columns[name]
        if self.share(name, is_duration) > 0.5:
            values, usable = duration_seconds(cells)
        else:
            mark = self._options.decimal or self._mark(name)
            is_temperature = any(word in name.casefold() for word in ("temp", "kelvin"))
            values, usable, unit = numbers.parse_numbers(cells, mark, is_temperature)
            if unit:
                self.source.report(None, f"the column {name!r:.60} is converted to {unit}")
        self._report(
            cells,
            np.flatnonzero(~usable),
            f"in the column {name!r:.60} is not a number like the others",
        )
        return Parsed(values, usable)

    def texts(self, name: str) -> tuple[NDArray[np.int32], list[str]]:
        """A code for each cell of a column, and the text of each code."""
        return self._columns[self.find(name)].distinct()

    def distinct_count(self, name: str) -> int:
        """How many different cells a column has."""
        return len(self._columns[name].numbering[1])

    def filled(self, name: str) -> float:
        """The share of a column's cells that are not empty."""
        cells = self._columns[name]
        return float(np.mean(cells.starts != cells.ends))

    def fill_down(self, labels: list[str], others: list[str]) -> list[str]:
        """Fill the empty cells of `labels` from above, if only that tells all rows apart.

        A pivot table names each group once, as does a workbook with merged cells saved as CSV.
        `others` are the further columns that identify a row. Gives the columns that were filled.
        """
        gapped = {n: self._columns[n] for n in labels if self._columns[n][0] and self.filled(n) < 1}
        if not gapped or len(self.group_by([*others, *labels])[1]) == len(self):
            return []
        self._columns |= {name: cells.filled_down() for name, cells in gapped.items()}
        if len(self.group_by([*others, *labels])[1]) == len(self):
            return list(gapped)
        self._columns |= gapped
        return []

    def group_by(self, names: Iterable[str]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
        """A number for each row's cells in the named columns, and the first row of each number."""
        group, count = np.zeros(len(self), np.int64), 1
        for name in names:
            codes, firsts = self._columns[name].numbering
            group, count = group * len(firsts) + codes, count * len(firsts)
            if count > len(self):
                distinct, group = np.unique(group, return_inverse=True)
                count = len(distinct)
        first_rows = np.full(count, len(self), np.intp)
        np.minimum.at(first_rows, group, np.arange(len(self)))
        used = first_rows < len(self)
        return (np.cumsum(used) - 1)[group], first_rows[used]

    def _mark(self, name: str) -> str:
        """A column's decimal mark, by its own cells, or else by the rest of the file."""
        own = numbers.mark_evidence(self._columns[name])
        if own["."] or own[","] or not (own["?."] or own["?,"]):
            return "," if own[","] > own["."] else "."
        if bool(self._evidence["."]) != bool(self._evidence[","]):
            return "." if self._evidence["."] else ","
        continental = self._separator == ";" or self.share(self.time_names[0], _has_dots) > 0.5
        if not own["?,"] and (self._separator == "," or not continental):
            return "."
        shape = next(s for s in self._columns[name].shapes if ",999" in s.text or ".999" in s.text)
        question = (
            f"{shape.example!r} in the column {name!r:.60} may have a decimal or a thousands mark"
        )
        # Spreadsheets separate cells by commas only where the decimal mark is a point, and by
        # semicolons where it is a comma. Beside 987, though, 1,234 is hardly a fraction.
        mark = {",": ".", ";": None if own["hundreds"] else ","}.get(self._separator)
        if mark and not own["?."]:
            taken = "thousands" if mark == "." else "decimal"
            self.source.report(None, f"{question}; read as a {taken} mark, which --decimal changes")
            return mark
        line = self.lines[shape.rows[0]]
        raise self.source.error(f"line {line}: {question}; say --decimal . or --decimal ,")

    @cached_property
    def _evidence(self) -> Counter[str]:
        evidence: Counter[str] = Counter()
        for name, cells in self._columns.items():
            if name not in self.time_names and self.share(name, numbers.is_number) > 0.5:
                evidence += numbers.mark_evidence(cells)
        return evidence

    def _report(self, cells: Cells, rows: NDArray[np.intp], complaint: str) -> None:
        for row in rows.tolist():
            self.source.report(int(self.lines[row]), f"{cells[row]!r:.60} {complaint}")


def _has_dots(shape: str) -> bool:
    return shape.startswith(("9.9", "99.9")) and date_match(shape) is not None


def _invented_names(grid: Grid) -> list[str]:
    """Names for a table without a header: a lone column of numbers is the value."""
    shapes = [shape_of(cell) for cell in grid.row(min(len(grid) - 1, 100))]
    values = [n for n, s in enumerate(shapes) if numbers.is_number(s) and not looks_like_time(s)]
    return ["value" if values == [n] else f"column {n + 1}" for n in range(len(shapes))]
