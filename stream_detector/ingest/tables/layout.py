"""From a long or wide table to series: which columns are values, labels or the metric's name."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.batch import Batch, Keys
from stream_detector.errors import InputError
from stream_detector.ingest.naming import Naming, is_counter_name
from stream_detector.ingest.options import FileOptions
from stream_detector.ingest.tables.numbers import is_boolean, is_number
from stream_detector.ingest.tables.spellings import date_match, is_clock
from stream_detector.ingest.tables.table import Table

_METRIC_NAMES = ("metric", "metric_name", "metric name", "__name__", "_field", "measurement")
_LOOSE_METRIC_NAMES = ("name", "series", "variable", "kpi")
_VALUE_NAMES = ("value", "_value")
_REMARK = re.compile(r"notes?|comments?|remarks?|description|weekday|day of week", re.I)
_IDENTIFIER = re.compile(r"(.*[_ .-])?id", re.I)
_FEW_ROWS = 20


class _Layout(NamedTuple):
    values: list[str]
    labels: list[str]
    metric: str | None
    truth: str | None


def read_series(
    table: Table, options: FileOptions, naming: Naming
) -> tuple[Batch, NDArray[np.bool_] | None]:
    """The table's values in file order, and for each whether its `label` cell marks an incident."""
    layout = _find_layout(table, options)
    naming_columns = [*layout.labels, *filter(None, [layout.metric])]
    texts = {name: table.texts(name) for name in naming_columns}
    group, first_rows = _combine(len(table), (codes for codes, _ in texts.values()))
    time_ms, timed = table.times(group)
    columns = [table.numbers(name) for name in layout.values]

    keys: list[bytes] = []
    counters: list[bool] = []
    first_key = np.full(len(first_rows), -1, np.int32)
    faults: dict[int, str] = {}
    for number, row in enumerate(first_rows.tolist()):
        cells = {name: text[codes[row]] for name, (codes, text) in texts.items()}
        metrics = _metric_names(layout, cells, options.metric or table.source.stem)
        try:
            labels = naming.labels({name: cells[name] or None for name in layout.labels})
            keys += [naming.key(metric, labels) for metric in metrics]
        except InputError as error:
            faults[number] = str(error)
        else:
            first_key[number] = len(counters)
            counters += map(is_counter_name, metrics)
    named = first_key[group] >= 0
    for row in np.flatnonzero(timed & ~named).tolist():
        table.source.report(int(table.lines[row]), faults[group[row]])

    usable = np.column_stack([column.usable for column in columns]) & (timed & named)[:, None]
    rows, value_column = np.nonzero(usable)
    series = (first_key[group[rows]] + value_column).astype(np.int32)
    values = np.column_stack([column.values for column in columns])[usable]
    batch = Batch(
        Keys.of(keys), series, time_ms[rows], values, np.array(counters, np.bool_)[series]
    )
    return batch, _truth(table, layout.truth)[rows] if layout.truth else None


def _metric_names(layout: _Layout, cells: dict[str, str], default: str) -> list[str]:
    if layout.metric is None:
        lone = len(layout.values) == 1 and layout.values[0].casefold() in _VALUE_NAMES
        return [default] if lone else layout.values
    metric = cells[layout.metric]
    if len(layout.values) == 1 or not metric:
        return [metric]
    return [f"{metric}_{name}" for name in layout.values]


def _truth(table: Table, name: str) -> NDArray[np.bool_]:
    return np.array(np.nan_to_num(table.numbers(name).values), np.bool_)


def _combine(rows: int, columns: Iterable[NDArray[Any]]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """A number for each row's combination of codes, and the first row that has each number."""
    group, count = np.zeros(rows, np.int64), 1
    for codes in columns:
        kinds = int(codes.max()) + 1
        group, count = group * kinds + codes, count * kinds
        if count > rows:
            distinct, group = np.unique(group, return_inverse=True)
            count = len(distinct)
    first_rows = np.full(count, -1, np.intp)
    first_rows[group[::-1]] = np.arange(rows)[::-1]
    used = first_rows >= 0
    return (np.cumsum(used) - 1)[group], first_rows[used]


def _find_layout(table: Table, options: FileOptions) -> _Layout:
    values = [table.find(name) for name in options.value_columns]
    labels = [table.find(name) for name in options.label_columns]
    metric = table.find(options.metric_column) if options.metric_column else None
    free = [
        name for name in table.header if name not in {*table.time_names, *values, *labels, metric}
    ]

    def take(candidates: Iterable[str]) -> str | None:
        found = [name for wanted in candidates for name in free if name.casefold() == wanted]
        if found:
            free.remove(found[0])
        return found[0] if found else None

    numeric = {name for name in free if table.share(name, is_number) > 0.5}
    marks = [n for n in free if n.casefold() == "label" and not table.share(n, _is_text) > 0.5]
    truth = take(name.casefold() for name in marks)
    if not values and (value := take(_VALUE_NAMES)):
        values = [value]
    long = bool(values)
    words = [name.casefold() for name in free if name not in numeric]
    metric = metric or take(n for n in _METRIC_NAMES + _LOOSE_METRIC_NAMES * long if n in words)
    if not options.label_columns:
        labels = [name for name in free if name not in numeric and _is_label(table, name)]
    numbers = [name for name in free if name in numeric and not _is_row_number(table, name)]
    if not options.label_columns:
        doubtful = [name for name in numbers if long or _IDENTIFIER.fullmatch(name)]
        labels += _numeric_labels(
            table, doubtful, [*labels, *filter(None, [metric])], long and bool(metric)
        )
    if not options.value_columns and not (long and metric):
        values += [name for name in numbers if name not in labels]
    if not values:
        raise table.source.error(
            f"none of the columns {table.header!r:.300} holds numbers; name one with --value-column"
        )
    unused = [name for name in free if name not in {*values, *labels} and table.share(name, bool)]
    if unused and not (options.value_columns or options.label_columns):
        table.source.report(
            None, f"left out the columns {unused!r:.300}; see --label-column and --value-column"
        )
    return _Layout(values, labels, metric, truth)


def _is_text(shape: str) -> bool:
    return not (is_number(shape) or is_boolean(shape))


def _is_label(table: Table, name: str) -> bool:
    """Whether a column of text names series, rather than remarking on each row."""
    if _REMARK.fullmatch(name) or table.share(name, lambda s: date_match(s) or is_clock(s)) > 0.5:
        return False
    if not table.share(name, bool):
        return False
    return len(table) <= _FEW_ROWS or _kinds(table, [name]) < len(table) or _repeats(table, []) > 0


def _is_row_number(table: Table, name: str) -> bool:
    """Whether a column only counts the rows, as a data frame's index does."""
    if name not in table.unnamed and name.casefold() not in ("id", "index", "#", "row"):
        return False
    return _is_whole(table, name) and _kinds(table, [name]) == len(table)


def _is_whole(table: Table, name: str) -> bool:
    return table.share(name, str.isdecimal) == 1


def _numeric_labels(table: Table, doubtful: list[str], known: list[str], named: bool) -> list[str]:
    """Which columns of whole numbers are labels, such as a status code or a shop's number.

    They are where rows of one time cannot be told apart without them, or, beside a metric's name
    and its value, where they never change within a series.
    """
    chosen: list[str] = []
    for name in doubtful:
        if not _is_whole(table, name):
            continue
        others = known + chosen
        steady = (named or _IDENTIFIER.fullmatch(name)) and _kinds(
            table, [*others, name]
        ) == _kinds(table, others)
        repeats = _repeats(table, others)
        recurs = 2 * _kinds(table, [name]) <= max(len(table), _FEW_ROWS)
        if steady or (recurs and repeats - _repeats(table, [*others, name]) > len(table) / 10):
            chosen.append(name)
    return chosen


def _kinds(table: Table, names: Iterable[str]) -> int:
    """How many different rows the named columns hold."""
    return len(_combine(len(table), (table.codes(name) for name in names))[1])


def _repeats(table: Table, labels: list[str]) -> int:
    """How many rows have the time and the labels of an earlier one."""
    return len(table) - _kinds(table, [*table.time_names, *labels])
