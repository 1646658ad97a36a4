"""Files of any format to a batch of values."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.base import validated
from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.core.batch import Batch
from stream_detector.ingest.decoder import reordered, topic_settings
from stream_detector.ingest.files import records as record_files
from stream_detector.ingest.files.options import FileOptions, Problem
from stream_detector.ingest.files.source import FileSource, open_source
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.tables.cells import Grid
from stream_detector.ingest.tables.header import split_text
from stream_detector.ingest.tables.series import read_series
from stream_detector.ingest.tables.table import Table
from stream_detector.ingest.tables.xlsx import sheet_text

__all__ = ["FileData", "FileOptions", "Problem", "Table", "read_files", "read_table"]

_Values = tuple[Batch, NDArray[np.bool_] | None]

_UNREAD_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV",
    b"\xfd7zXZ\0": "packed with xz; unpack it first",
    b"BZh91AY": "packed with bzip2; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
}


class FileData(NamedTuple):
    """What some files hold."""

    batch: Batch
    """The values, oldest first."""
    problems: list[Problem]
    """What was left out, by file and line, and notes on how each file was read."""
    labels: NDArray[np.bool_] | None
    """For each row, whether its `label` cell marks an incident. None if no file has the column."""


def read_files(
    paths: Iterable[str | Path],
    options: FileOptions | None = None,
    settings: InputSettings | None = None,
    timezone: str | None = None,
) -> FileData:
    """Read files as one. Raises InputError for a file that is ambiguous or has no usable value.

    `timezone` is for times whose zone neither `options` nor `[[input.topics]]` gives.
    """
    options, settings = options or FileOptions(), settings or InputSettings()
    parts: list[_Values] = []
    problems: list[Problem] = []
    for path in paths:
        source = open_source(path, settings.max_file_bytes)
        topic = _topic_settings(source, options, settings, timezone)
        parts.append(
            _read_values(source, topic, replace(options, timezone=topic.timezone), settings)
        )
        source.problems.sort(key=lambda problem: problem.line or 0)
        if not len(parts[-1][0]):
            causes = [f"; line {p.line}: {p.text}" for p in source.problems if p.line]
            raise source.error("there is no usable number" + "".join(causes[:1]))
        problems += source.problems
    batch = Batch.concat([batch for batch, _ in parts])
    order = np.argsort(batch.time_ms, kind="stable")
    labels = None
    if any(marks is not None for _, marks in parts):
        filled = [
            np.zeros(len(part), np.bool_) if marks is None else marks for part, marks in parts
        ]
        labels = np.concatenate(filled)[order]
    return FileData(reordered(batch, order), problems, labels)


def read_table(
    path: str | Path, options: FileOptions | None = None, settings: InputSettings | None = None
) -> Table:
    """A CSV, TSV or xlsx file as a table, whose columns the caller gives a meaning."""
    options, settings = options or FileOptions(), settings or InputSettings()
    source = open_source(path, settings.max_file_bytes)
    if _is_workbook(source, options):
        return _workbook_table(source, options, settings)
    return Table(source, split_text(source.text(options.encoding), options.separator), options)


def _topic_settings(
    source: FileSource, options: FileOptions, settings: InputSettings, timezone: str | None
) -> TopicSettings:
    """How the configuration reads a file of this name, under the flags."""
    topic = topic_settings(settings, source.stem)
    given = topic.model_dump() | {"timezone": options.timezone or topic.timezone or timezone}
    if options.format not in ("auto", "csv", "xlsx"):
        given |= {"format": options.format, "paths": None}
    return validated(TopicSettings, given)


def _read_values(
    source: FileSource, topic: TopicSettings, options: FileOptions, settings: InputSettings
) -> _Values:
    metric = options.metric or source.stem
    if _is_workbook(source, options):
        return read_series(_workbook_table(source, options, settings), options, Naming(settings))
    if topic.format in ("auto", "otlp_proto") and (
        records := record_files.binary_records(source.data)
    ):
        numbered = list(range(1, len(records) + 1)), records
        topic = topic.model_copy(update={"format": "otlp_proto"})
        return record_files.read_records(source, numbered, topic, metric, settings), None
    if topic.format == "otlp_proto":
        raise source.error("not OTLP metrics in protobuf")
    text = source.text(options.encoding)
    chosen = topic.format != "auto" or topic.paths
    if options.format != "csv" and (chosen or record_files.holds_records(text)):
        numbered = record_files.text_records(source, text, settings.max_depth)
        topic = record_files.with_column_flags(source, numbered[1], topic, options)
        return record_files.read_records(source, numbered, topic, metric, settings), None
    table = Table(source, split_text(text, options.separator), options)
    return read_series(table, options, Naming(settings))


def _is_workbook(source: FileSource, options: FileOptions) -> bool:
    for start, kind in _UNREAD_KINDS.items():
        if source.data.startswith(start):
            raise source.error(f"this is {kind}")
    return options.format == "xlsx" or source.data.startswith(b"PK\x03\x04")


def _workbook_table(source: FileSource, options: FileOptions, settings: InputSettings) -> Table:
    grid = Grid.split(sheet_text(source, options.sheet, settings.max_file_bytes), "\t")
    # A workbook stores numbers with a point, as a comma-separated file does.
    return Table(source, replace(grid, separator=","), options)
