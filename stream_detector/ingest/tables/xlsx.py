"""A workbook's sheet as tab-separated text, so that it is read like any other table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.files.source import FileSource, check_size
from stream_detector.ingest.tables.cells import tabbed_line

_MAX_ROWS = 2**20  # as in Excel
_MAX_CELLS = 20_000_000
_EMPTY = (0, b"")
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^<>]*?ref="([A-Z]{1,3})(\d{1,7}):[A-Z]+(\d{1,7})"')


def sheet_text(source: FileSource, sheet: str | None, max_bytes: int) -> bytes:
    """The named sheet, or the first that has a table. Each of its rows is one line."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
            # zipfile never unpacks more than a member declares.
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        check_size(source, unpacked_bytes, len(source.data), max_bytes)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
            return _text(source, _choose(source, book, sheet), max_bytes)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in any of openpyxl's layers
        raise source.error(f"not a readable xlsx workbook: {error!s:.200}") from None


def _choose(source: FileSource, book: Any, wanted: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # some writers state them wrongly
    if wanted is not None:
        if wanted not in sheets:
            raise source.error(f"no sheet is called {wanted!r}; there are {list(sheets)}")
        return sheets[wanted]
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    title = next((title for title in visible if _has_table(sheets[title])), next(iter(sheets)))
    if len(visible) > 1:
        source.report(None, f"read the sheet {title!r} of {visible}; --sheet names another")
    return sheets[title]


def _has_table(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=100, values_only=True)
    return sum(len(row) - row.count(None) > 1 for row in rows) > 1


def _text(source: FileSource, sheet: Any, max_bytes: int) -> bytes:
    lines = list(_lines(source, sheet, max_bytes))
    width = max((cells for cells, _ in lines), default=0)
    if width * sum(cells > 0 for cells, _ in lines) > _MAX_CELLS:
        raise source.error(f"the sheet spans over {_MAX_CELLS} cells; save it as CSV")
    return b"\n".join(line + b"\t" * (width - cells) if cells else b"" for cells, line in lines)


def _lines(source: FileSource, sheet: Any, max_bytes: int) -> Iterator[tuple[int, bytes]]:
    """The width and the text of each row. Few bytes can name a far cell or repeat a long text."""
    cells = characters = 0
    for number, row in enumerate(_filled_rows(sheet)):
        cells += len(row)
        if number >= _MAX_ROWS or cells > _MAX_CELLS:
            raise source.error(f"the sheet spans over {_MAX_ROWS} rows or {_MAX_CELLS} cells")
        if row:
            characters += sum(len(value) for value in row if isinstance(value, str))
            check_size(source, characters, len(source.data), max_bytes)
        yield (len(row), tabbed_line(row)) if row else _EMPTY


def _filled_rows(sheet: Any) -> Iterator[Sequence[Any]]:
    """The rows, with a cell that is merged down over several repeated in each of them."""
    from openpyxl.utils import column_index_from_string

    starting: dict[int, list[tuple[int, int]]] = {}
    with sheet._get_source() as xml:  # a sheet that is opened read-only does not list its merges
        for letters, first, last in _MERGED.findall(xml.read()):
            column = column_index_from_string(letters.decode()) - 1
            starting.setdefault(int(first), []).append((column, int(last)))
    merged: dict[int, tuple[Any, int]] = {}
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = list(row)
        if merged and any(cell is not None for cell in cells):
            merged = {column: one for column, one in merged.items() if one[1] >= number}
            cells += [None] * (max(merged, default=0) + 1 - len(cells))
            for column, (value, _) in merged.items():
                cells[column] = value
        for column, last in starting.get(number, ()):
            if column < len(cells) and last > number:
                merged[column] = cells[column], last
        yield cells
