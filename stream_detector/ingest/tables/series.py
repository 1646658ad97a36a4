"""From a long or wide table to series and their values."""

import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import Batch, Keys
from stream_detector.core.errors import InputError
from stream_detector.ingest.files.options import FileOptions
from stream_detector.ingest.kinds import guess
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.tables.layout import TRUTH_WORDS, VALUE_NAMES, Layout, find_layout
from stream_detector.ingest.tables.table import Parsed, Table

_MAX_KEY_BYTES = 2**30


class _Names(NamedTuple):
    """The series of a table. Each group of rows has one for every value column, side by side."""

    keys: list[bytes]
    kinds: list[int]
    first_key: NDArray[np.int32]
    faults: dict[int, str]
    """Why a group has no series."""


def read_series(
    table: Table, options: FileOptions, naming: Naming
) -> tuple[Batch, NDArray[np.bool_] | None]:
    """The table's values in file order, and for each whether its `label` cell marks an incident."""
    layout = find_layout(table, options)
    group, first_rows = table.group_by(layout.naming_columns)
    time_ms, kept = table.times(group)
    columns = [table.numbers(name) for name in layout.values]
    names = _name_groups(table, layout, first_rows, options.metric or table.source.stem, naming)
    unnamed = names.first_key[group] < 0
    for row in np.flatnonzero(kept & unnamed).tolist():
        table.source.report(int(table.lines[row]), names.faults[group[row]])
    kept &= ~unnamed
    if layout.truth:
        marks, readable = _truth(table, layout.truth)
        kept &= readable

    usable = np.column_stack([column.usable for column in columns]) & kept[:, None]
    rows, value_column = np.nonzero(usable)
    series = names.first_key[group][rows] + value_column.astype(np.int32)
    values = np.column_stack([column.values for column in columns])[usable]
    kind = np.array(names.kinds, np.uint8)[series]
    batch = Batch(Keys.of(names.keys), series, time_ms[rows], values, kind)
    return batch, marks[rows] if layout.truth else None


def _name_groups(
    table: Table, layout: Layout, first_rows: NDArray[np.intp], default: str, naming: Naming
) -> _Names:
    texts = {name: table.texts(name) for name in layout.naming_columns}
    for name, (_, spellings) in texts.items():
        _note_similar_names(table, name, spellings)
    names = _Names([], [], np.full(len(first_rows), -1, np.int32), {})
    key_bytes = 0
    for group, row in enumerate(first_rows.tolist()):
        cells = {name: spellings[codes[row]] for name, (codes, spellings) in texts.items()}
        metrics = _metric_names(layout, cells, default)
        try:
            labels = naming.labels({name: cells[name] or None for name in layout.labels})
            keys = [naming.key(metric, labels) for metric in metrics]
        except InputError as error:
            names.faults[group] = str(error)
            continue
        if (key_bytes := key_bytes + sum(map(len, keys))) > _MAX_KEY_BYTES:
            raise table.source.error("the names of its series take over 1 GiB; see --label-column")
        names.first_key[group] = len(names.keys)
        names.keys.extend(keys)
        names.kinds.extend(map(guess, metrics))
    return names


def _note_similar_names(table: Table, column: str, spellings: list[str]) -> None:
    """Point out what looks like one name typed in two ways. Merging them would be a guess."""
    seen: dict[str, str] = {}
    for text in spellings:
        plain = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
        if (earlier := seen.setdefault(plain, text)) != text:
            pair = f"{earlier!r:.60} and {text!r:.60} in the column {column!r:.60}"
            return table.source.report(None, f"{pair} are read as different series")
    return None


def _metric_names(layout: Layout, cells: dict[str, str], default: str) -> list[str]:
    if layout.metric is None:
        first = layout.values[0]
        return [default if first.casefold() in VALUE_NAMES else first, *layout.values[1:]]
    metric = cells[layout.metric]
    if len(layout.values) == 1 or not metric:
        return [metric]
    return [f"{metric}_{name}" for name in layout.values]


def _truth(table: Table, name: str) -> Parsed:
    """Which rows the `label` column marks, by a number other than 0 or by a word."""
    if table.share(name, TRUTH_WORDS.__contains__) == 1:
        codes, words = table.texts(name)
        marks = np.array([TRUTH_WORDS.get(word.casefold(), False) for word in words])[codes]
        return Parsed(marks, np.ones(len(table), np.bool_))
    values, usable = table.numbers(name)
    return Parsed(np.nan_to_num(values) != 0, usable)
