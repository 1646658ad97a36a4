"""Finding the separator and the header, below whatever title or export details come first."""

import re
from collections import Counter

from stream_detector.ingest.tables.cells import Grid
from stream_detector.ingest.tables.numbers import is_number
from stream_detector.ingest.tables.spellings import date_match, shape_of

_SEPARATORS = "\t;|, "
_SAMPLE_BYTES = 2**18
_SAMPLE_ROWS = 100
_DECLARED = re.compile(rb'"?sep=([\t -~])"?[ ,;]*\n', re.I)
_UNIX_TIME = re.compile(r"9{10}(999){0,3}([.,]9+)?")
_TIME_NAME = re.compile(
    r"[_@#\W]*(?:(?:event|start|local|utc|unix|sample)[_ ]?)?"
    r"(?:time ?stamps?|date[ _/]?time|time|date|ts|ds|dt|t|epoch|day|month|year|period"
    r"|year[_ -]?month|yyyymm(?:dd)?"
    r"|datum|zeit|zeitstempel|uhrzeit|fecha|hora|heure|horodatage|data|ora|tijd|дата|время"
    r"|日期|时间|日付|日時)(?:[_ ](?:utc|local|[mun]?s|unix)| ?[(\[].*[)\]])?"
)
_UNIT = re.compile(r"|[(\[].*[)\]]|units?|[^\w\s]")


def is_time_name(name: str) -> bool:
    """Whether a column's name says that it holds the time."""
    return len(name) < 100 and bool(_TIME_NAME.fullmatch(name.casefold()))


def looks_like_time(shape: str) -> bool:
    """Whether a shape is a date, or has the size of a present-day Unix time."""
    return bool(date_match(shape) or _UNIX_TIME.fullmatch(shape))


def split_text(text: bytes, separator: str | None) -> Grid:
    """Cut delimited text at the separator that is given, declared, or makes the best table."""
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() - 1 :], separator or declared[1].decode()
    if separator is None:
        sample = text[: text.find(b"\n", _SAMPLE_BYTES) + 1 or None]
        present = [mark for mark in _SEPARATORS if mark.encode() in sample]
        scores = {mark: _score(Grid.split(sample, mark)) for mark in present}
        # Spaces are in dates and names too, so they separate only where nothing else does.
        if any(scores[mark][0] for mark in present if mark != " "):
            scores.pop(" ", None)
        separator = max(scores, key=scores.__getitem__, default=",")
    return Grid.split(text, separator)


def _score(grid: Grid) -> tuple[int, int]:
    """How many of the first rows have a time beside other cells, and how many agree in width."""
    rows = [row for row in _first_rows(grid) if len(row) > 1]
    timed = sum(any(looks_like_time(shape_of(cell)) for cell in row) for row in rows)
    return timed, max(Counter(map(len, rows)).values(), default=0)


def _first_rows(grid: Grid) -> list[list[str]]:
    rows, cells = [], 0
    for row in range(min(len(grid), _SAMPLE_ROWS)):
        rows.append(grid.row(row))
        cells += len(rows[-1])
        if cells > 5000 and len(rows) >= 10:
            break
    return rows


def find_header(grid: Grid, given_names: tuple[str, ...]) -> int | None:
    """The row that names the columns, or None if the data starts without one."""
    rows = _first_rows(grid)
    timed = [sum(looks_like_time(shape_of(cell)) for cell in row) for row in rows]
    first_data = next((n for n, row in enumerate(rows) if timed[n] and _has_value(row)), None)
    above = [n for n in range(len(rows))[:first_data] if not timed[n]]
    if first_data is None:
        above.reverse()  # with no data row to go by, the first candidate is the best
    elif not any(len(rows[n]) > 1 for n in above):
        return None
    given = {name.casefold() for name in given_names}

    def rank(n: int) -> tuple[int, bool, int]:
        names = [cell for cell in rows[n] if not _UNIT.fullmatch(cell.casefold())]
        names_time = len(names) > 1 and any(map(is_time_name, names))
        return len(given & {name.casefold() for name in names}), names_time, len(names)

    return max(reversed(above), key=rank, default=None)


def _has_value(row: list[str]) -> bool:
    """Whether a row that has a time has a number too."""
    shapes = [shape_of(cell) for cell in row]
    del shapes[next(n for n, shape in enumerate(shapes) if looks_like_time(shape))]
    return any(map(is_number, shapes))
