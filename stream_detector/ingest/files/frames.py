"""JSON that is really a table: flat records, or a data frame in any of pandas' orientations."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np

from stream_detector.core.errors import InputError
from stream_detector.ingest.files.options import FileOptions
from stream_detector.ingest.files.records import Numbered
from stream_detector.ingest.files.source import FileSource
from stream_detector.ingest.formats.dispatch import json_format, parse_json
from stream_detector.ingest.formats.documents import envelopes, native
from stream_detector.ingest.tables.cells import Grid, tabbed_line
from stream_detector.ingest.tables.header import is_time_name, looks_like_time
from stream_detector.ingest.tables.spellings import shape_of

_MOST_CELLS = 20_000_000

_JsonRow = dict[str, Any]


def json_grid(
    source: FileSource, numbered: Numbered, max_depth: int, options: FileOptions
) -> Grid | None:
    """The table that a file's JSON records make, or None if they are of any other shape."""
    lines, records = numbered
    try:
        first = envelopes.unwrap(parse_json(records[0], max_depth)) if records else None
    except InputError:
        return None
    if len(records) == 1 and isinstance(first, dict) and (rows := _frame_rows(first)):
        return _grid(source, rows, [lines[0]] * len(rows))
    # In records, the flags that name the values or the time are paths.
    has_paths = options.value_columns or (options.time_columns and json_format(first))
    if has_paths or not _is_table_row(first):
        return None
    rows, row_lines = [], []
    for line, record in zip(lines, records, strict=True):
        try:
            row = envelopes.unwrap(parse_json(record, max_depth))
        except InputError as error:
            source.report(line, str(error))
            continue
        if _is_flat(row):
            rows.append(row)
            row_lines.append(line)
        elif row is not envelopes.NO_ROW:
            source.report(line, "the record is not a flat object like the first")
    return _grid(source, rows, row_lines)


def _is_flat(row: object) -> TypeGuard[_JsonRow]:
    return isinstance(row, dict) and not any(isinstance(x, dict | list) for x in row.values())


def _is_time(value: object) -> bool:
    return looks_like_time(shape_of(str(value)))


def _is_table_row(row: Any) -> bool:
    """Whether a record has a time that only a table's reader would find, or no `value`."""
    if not _is_flat(row):
        return False
    if json_format(row) is None:
        return any(_is_time(value) or is_time_name(name) for name, value in row.items())
    # A number of ten digits may as well be an id.
    others = [x for name, x in row.items() if isinstance(x, str) or is_time_name(name)]
    is_untimed = "value" in row and native.first_key(row, native.TIME_KEYS) is None
    return is_untimed and any(map(_is_time, others))


def _frame_rows(frame: dict[str, Any]) -> list[_JsonRow]:
    """The rows of a whole data frame, or none if `frame` is no such thing."""
    data, parts = frame.get("data"), list(frame.values())
    if isinstance(data, list) and data:
        if all(map(_is_flat, data)):  # "table"
            return data
        if "columns" in frame or "index" in frame:
            return _split_rows(frame, data)
    if parts and all(map(_is_flat, parts)):
        if _is_index(frame):  # "index"
            return _indexed(list(frame), parts)
        if _is_index(parts[0]):  # "columns", the default
            index = list(dict.fromkeys(key for column in parts for key in column))
            return _indexed(index, [{n: c.get(key) for n, c in frame.items()} for key in index])
    if parts and _is_flat(frame) and all(map(_is_time, frame)):  # a series
        return _indexed(list(frame), [{"value": value} for value in parts])
    is_columns = len(parts) > 1 and all(isinstance(part, list) for part in parts)
    if is_columns and json_format(frame) in (None, "native") and len(set(map(len, parts))) == 1:
        rows = [dict(zip(frame, cells, strict=True)) for cells in zip(*parts, strict=True)]
        return rows if all(map(_is_flat, rows)) else []
    return []


def _split_rows(frame: dict[str, Any], data: list[Any]) -> list[_JsonRow]:
    names, index = frame.get("columns", [frame.get("name") or "value"]), frame.get("index")
    cells = [row if isinstance(row, list) else [row] for row in data]
    if not isinstance(names, list) or any(len(row) != len(names) for row in cells):
        return []
    rows = [dict(zip(map(str, names), row, strict=True)) for row in cells]
    return _indexed(index, rows) if isinstance(index, list) and len(index) == len(rows) else rows


def _is_index(keys: Iterable[str]) -> bool:
    shapes = set(map(shape_of, keys))
    return bool(shapes) and all(shape.isdecimal() or looks_like_time(shape) for shape in shapes)


def _indexed(index: Sequence[object], rows: list[_JsonRow]) -> list[_JsonRow]:
    """The rows, each with its index if that is a time."""
    if not _is_time(index[0]):
        return rows
    name = "index" if "timestamp" in rows[0] else "timestamp"
    return [{name: key} | row for key, row in zip(index, rows, strict=True)]


def _grid(source: FileSource, rows: list[_JsonRow], lines: list[int]) -> Grid:
    header = list(dict.fromkeys(name for row in rows for name in row))
    if len(header) * len(rows) > _MOST_CELLS:
        raise source.error(f"its keys and records make over {_MOST_CELLS} cells; save it as CSV")
    texts = [tabbed_line(header), *(tabbed_line(map(row.get, header)) for row in rows)]
    grid = Grid.of_tabbed(b"\n".join(texts))
    return replace(grid, lines=np.array([0, lines[0], *lines], np.int32)[grid.lines])
