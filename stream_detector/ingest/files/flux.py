"""The CSV of InfluxDB's Flux queries, as native records named as Influx lines would be.

Such a file is a run of tables, each under a header of its own and perhaps some annotations.
"""

import csv
import io
import re
from collections.abc import Iterator

import orjson

from stream_detector.core.batch import COUNTER, DECLARED
from stream_detector.ingest.files.records import Numbered
from stream_detector.ingest.files.source import FileSource
from stream_detector.ingest.kinds import guess_field
from stream_detector.ingest.rows import NUMBER

_HEADER = re.compile(
    rb'^(?:"")?[,;\t]? *"?result"?([,;\t]) *"?table"?\1[^\n]*\b_(?:time|stop)\b', re.M
)
_SAMPLE_BYTES = 2**16
_NO_LABELS = ("", "result", "table", "_start", "_stop", "_time", "_measurement", "_field", "_value")
_NUMBER = re.compile(NUMBER)
_BOOLEANS = {"true": "1", "false": "0"}


def is_flux(text: bytes) -> bool:
    """Whether text has the header of one of Flux's tables near its start."""
    return _HEADER.search(text, 0, _SAMPLE_BYTES) is not None


def flux_records(source: FileSource, text: bytes) -> Numbered:
    """A record for each number. Fields of text are left out, as in Influx lines."""
    lines, records = [], []
    for line, row, fields in _rows(source, text):
        labels = {
            name: cell
            for name, cell in row.items()
            if cell and name not in _NO_LABELS and name not in fields
        }
        if row["result"] not in ("", "_result"):  # a query with several `yield`s
            labels["result"] = row["result"]
        measurement = row.get("_measurement", "")
        for column in fields:
            field = row.get("_field", "") if column == "_value" else column
            kind = guess_field(measurement, field)
            value = {
                "metric": "_".join(filter(None, (measurement, field))) or None,
                "labels": labels,
                "timestamp": row.get("_time") or row.get("_stop"),
                "value": _BOOLEANS.get(row[column], row[column]),
                "counter": bool(kind & COUNTER),
                "guessed": not kind & DECLARED,
            }
            lines.append(line)
            records.append(orjson.dumps(value))
    return lines, records


def _rows(source: FileSource, text: bytes) -> Iterator[tuple[int, dict[str, str], list[str]]]:
    """Each row's line, its cells by column, and the columns that hold its values."""
    separator = first[1].decode() if (first := _HEADER.search(text)) else ","
    lines = io.StringIO(text.decode(errors="replace"))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    header: list[str] = []
    annotations: dict[str, list[str]] = {}
    try:
        for cells in reader:
            if not any(cells):
                annotations = {}
            elif cells[0].startswith("#"):
                annotations[cells[0]] = ["", *cells[1:]]
            elif ["result", "table"] in (cells[:2], cells[1:3]):
                header = cells
            elif not header:
                continue  # a title
            elif len(cells) != len(header):
                source.report(reader.line_num, f"{len(cells)} cells, but {len(header)} columns")
            else:
                defaults, types = (
                    dict(zip(header, annotations.get(name, ()), strict=False))
                    for name in ("#default", "#datatype")
                )
                row = {
                    n: cell or defaults.get(n, "") for n, cell in zip(header, cells, strict=True)
                }
                yield reader.line_num, row, _value_columns(row, types)
    except csv.Error as error:
        raise source.error(f"line {reader.line_num} is not CSV: {error}") from None


def _value_columns(row: dict[str, str], types: dict[str, str]) -> list[str]:
    """`_value`, or after a `pivot` every column of numbers."""
    if "_value" in row:
        return [] if types.get("_value") == "string" else ["_value"]
    return [
        name
        for name, cell in row.items()
        if name not in _NO_LABELS and types.get(name) != "string" and _NUMBER.fullmatch(cell)
    ]
