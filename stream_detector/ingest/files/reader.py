"""Files of any format to a batch of values."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.base import validated
from stream_detector.config.inputs import Format, InputSettings, TopicSettings
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS
from stream_detector.ingest.decoder import reordered, topic_settings
from stream_detector.ingest.files import flux
from stream_detector.ingest.files import records as record_files
from stream_detector.ingest.files.counters import correct_guessed_counters
from stream_detector.ingest.files.frames import json_grid
from stream_detector.ingest.files.options import FileOptions, FileProblem
from stream_detector.ingest.files.source import FileSource, open_source
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.tables.cells import Grid
from stream_detector.ingest.tables.header import split_text
from stream_detector.ingest.tables.parquet import parquet_text
from stream_detector.ingest.tables.series import read_series
from stream_detector.ingest.tables.table import Table
from stream_detector.ingest.tables.xlsx import sheet_text

__all__ = ["FileData", "FileOptions", "FileProblem", "Table", "read_files", "read_table"]

_Values = tuple[Batch, NDArray[np.bool_] | None]

_YEAR_MS = 365 * DAY_MS
_TABLE_FORMATS = ("csv", "xlsx", "parquet")
_UNREAD_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook; save it as xlsx or CSV",
    b"Obj\x01": "an Avro container file; export it as JSON Lines or Parquet",
    b"\xfd7zXZ\0": "packed with xz; unpack it first",
    b"BZh91AY": "packed with bzip2; unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd; unpack it first",
}


class UnreadRecordsError(InputError):
    """A file gave no value. If it holds records, `records` are the first of them."""

    def __init__(self, source: FileSource, problem: str) -> None:
        super().__init__(f"{source.name}: {problem}")
        self.stem, self.records = source.stem, source.first_records


class FileData(NamedTuple):
    """What some files hold."""

    batch: Batch
    """The values, oldest first."""
    problems: list[FileProblem]
    """What was left out, by file and line, and notes on how each file was read."""
    labels: NDArray[np.bool_] | None
    """For each row, whether its `label` cell marks an incident. None if no file has the column."""
    formats: list[str]
    """The format that each file was read as."""


def read_files(
    paths: Iterable[str | Path],
    options: FileOptions | None = None,
    settings: InputSettings | None = None,
    timezone: str | None = None,
    has_window: Callable[[Series], bool] | None = None,
) -> FileData:
    """Read files as one. Raises InputError for a file that is ambiguous or has no usable value.

    `timezone` is for times whose zone neither `options` nor `[[input.topics]]` gives.
    `has_window` is as for a `Decoder`.
    """
    options, settings = options or FileOptions(), settings or InputSettings()
    parts: list[_Values] = []
    problems: list[FileProblem] = []
    names, formats = [], []
    for path in paths:
        source = open_source(path, settings.max_file_bytes)
        topic = _topic_settings(source, options, settings, timezone)
        own_options = replace(options, timezone=topic.timezone)
        parts.append(_FileReader(source, topic, own_options, settings, has_window).values())
        names.append(source.name)
        formats.append(source.format)
        source.problems.sort(key=lambda problem: problem.line or 0)
        if not len(parts[-1][0]):
            causes = [f"; line {p.line}: {p.text}" for p in source.problems if p.line]
            raise UnreadRecordsError(source, "there is no usable number" + "".join(causes[:1]))
        if 0 <= parts[-1][0].time_ms.max() < _YEAR_MS:
            source.report(None, "its times are small numbers, so they are read as seconds in 1970")
        problems += source.problems
    batch = Batch.concat([batch for batch, _ in parts])
    order = np.argsort(batch.time_ms, kind="stable")
    labels = None
    if any(marks is not None for _, marks in parts):
        filled = [
            np.zeros(len(part), np.bool_) if marks is None else marks for part, marks in parts
        ]
        labels = np.concatenate(filled)[order]
    batch = reordered(batch, order)
    if levels := correct_guessed_counters(batch):
        note = (
            f"{', '.join(levels):.300} often falls, so it is read as a level although it is named "
            "like a counter; the setting `counter` overrules that"
        )
        problems.append(FileProblem(names[0] if len(names) == 1 else "the files", None, note))
    return FileData(batch, problems, labels, formats)


def read_table(
    path: str | Path, options: FileOptions | None = None, settings: InputSettings | None = None
) -> Table:
    """A CSV, TSV, xlsx or Parquet file as a table, whose columns the caller gives a meaning."""
    options, settings = options or FileOptions(), settings or InputSettings()
    source = open_source(path, settings.max_file_bytes)
    grid = _binary_grid(source, options, settings)
    if grid is None:
        grid = split_text(source.text(options.encoding), options.separator)
    return Table(source, grid, options)


def _topic_settings(
    source: FileSource, options: FileOptions, settings: InputSettings, timezone: str | None
) -> TopicSettings:
    """How the configuration reads a file of this name, under the flags."""
    topic = topic_settings(settings, source.stem)
    given = topic.model_dump() | {"timezone": options.timezone or topic.timezone or timezone}
    if options.format not in ("auto", *_TABLE_FORMATS):
        given |= {"format": options.format, "paths": None}
    return validated(TopicSettings, given)


@dataclass(frozen=True)
class _FileReader:
    """Tells one file's format, and reads it as a table or as records."""

    source: FileSource
    topic: TopicSettings
    options: FileOptions
    settings: InputSettings
    has_window: Callable[[Series], bool] | None

    def values(self) -> _Values:
        source, wanted = self.source, self.topic.format
        if (grid := _binary_grid(source, self.options, self.settings)) is not None:
            return self._table(grid)
        if wanted in ("auto", "otlp_proto") and (records := record_files.otlp_records(source.data)):
            return self._records((list(range(1, len(records) + 1)), records), "otlp_proto")
        if wanted == "otlp_proto":
            raise source.error("not OTLP metrics in protobuf")
        if records := record_files.framed_records(source.data):
            return self._records((list(range(1, len(records) + 1)), records))
        return self._text_values(source.text(self.options.encoding))

    def _text_values(self, text: bytes) -> _Values:
        source, options, wanted = self.source, self.options, self.topic.format
        is_detecting = wanted == "auto" and not self.topic.paths
        names_columns = options.value_columns or options.label_columns or options.metric_column
        if is_detecting and flux.is_flux(text) and not names_columns:
            values = self._records(flux.flux_records(source, text), "native")
            source.format = "Flux CSV"
            return values
        if options.format != "csv" and (
            wanted == "prometheus_text" or (is_detecting and record_files.is_prometheus_text(text))
        ):
            return self._records(([1], [text]), "prometheus_text")
        if options.format == "csv" or (is_detecting and not record_files.holds_records(text)):
            return self._table(split_text(text, options.separator))
        numbered = record_files.text_records(source, text, self.settings.max_depth)
        if is_detecting:
            grid = json_grid(source, numbered, self.settings.max_depth, options)
            if grid is not None:
                source.format = "a table in JSON"
                return self._table(grid)
        return self._records(numbered)

    def _table(self, grid: Grid) -> _Values:
        table = Table(self.source, grid, self.options)
        return read_series(table, self.options, Naming(self.settings))

    def _records(self, numbered: record_files.Numbered, known: Format | None = None) -> _Values:
        if known:
            topic = self.topic.model_copy(update={"format": known, "paths": None})
        else:
            topic = record_files.with_column_flags(numbered[1], self.topic, self.options)
        metric = self.options.metric or self.source.stem
        arguments = self.source, numbered, topic, metric, self.settings, self.has_window
        return record_files.read_records(*arguments), None


def _binary_grid(source: FileSource, options: FileOptions, settings: InputSettings) -> Grid | None:
    """The cells of a workbook or a Parquet file, or None for any other file."""
    for start, kind in _UNREAD_KINDS.items():
        if source.data.startswith(start):
            raise source.error(f"this is {kind}")
    if options.format == "xlsx" or source.data.startswith(b"PK\x03\x04"):
        source.format = "xlsx"
        return Grid.of_tabbed(sheet_text(source, options.sheet, settings.max_file_bytes))
    if options.format == "parquet" or source.data.startswith(b"PAR1\x15"):
        source.format = "parquet"
        return Grid.split(parquet_text(source, settings.max_file_bytes), ",")
    return None
