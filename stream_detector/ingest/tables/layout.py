"""Which columns of a table hold values, labels, the metric's name, or the marks of incidents."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from stream_detector.ingest.files.options import FileOptions
from stream_detector.ingest.tables.header import looks_like_time
from stream_detector.ingest.tables.numbers import is_boolean, is_number
from stream_detector.ingest.tables.spellings import date_match, is_clock, is_duration
from stream_detector.ingest.tables.table import Table
from stream_detector.ingest.tables.time_columns import is_load_time_name

VALUE_NAMES = ("value", "_value")
TRUTH_WORDS = {
    **dict.fromkeys(["anomaly", "anomalous", "abnormal", "incident", "outlier"], True),
    **dict.fromkeys(["normal", "ok"], False),
}
_METRIC_NAMES = ("metric", "metric_name", "metric name", "__name__", "_field", "measurement")
_METRIC_NAMES_BESIDE_VALUE = ("name", "series", "variable", "kpi")
_REMARK = re.compile(r"notes?|comments?|remarks?|description", re.I)
_WEEKDAY = re.compile(r"week_?day|day[_ ]of[_ ]week", re.I)
_IDENTIFIER = re.compile(r"(.*[_ .-])?id", re.I)
_FEW_ROWS = 20


class Layout(NamedTuple):
    """The columns in each role."""

    values: list[str]
    labels: list[str]
    metric: str | None
    truth: str | None

    @property
    def naming_columns(self) -> list[str]:
        """The columns that tell which series a row belongs to."""
        return [*self.labels, self.metric] if self.metric else [*self.labels]


def find_layout(table: Table, options: FileOptions) -> Layout:
    """The roles that the flags give, and the rest by name and content. Notes what is left out."""
    values = [table.find(name) for name in options.value_columns]
    labels = [table.find(name) for name in options.label_columns]
    metric = table.find(options.metric_column) if options.metric_column else None
    named = {*table.time_names, *values, *labels, metric}
    free = [name for name in table.header if name not in named]

    truth = _called(["label"], [name for name in free if _holds_marks(table, name)])
    if not values and (value := _called(VALUE_NAMES, free)):
        values = [value]
    free = [name for name in free if name not in (truth, *values)]
    telling = [name for name in free if not _WEEKDAY.fullmatch(name)]
    numeric = [name for name in telling if table.share(name, _is_value) > 0.5]
    textual = [name for name in telling if table.share(name, _is_value) <= 0.5]
    metric = metric or _called(_METRIC_NAMES + _METRIC_NAMES_BESIDE_VALUE * bool(values), textual)
    numeric = [name for name in numeric if not _is_bookkeeping(table, name)]
    layout = Layout(values, labels, metric, truth)

    if not options.label_columns:
        labels += [name for name in textual if name != metric and _is_label(table, name)]
        for name in numeric:
            if _is_numeric_label(table, name, layout):
                labels.append(name)
    if not options.value_columns and not (values and metric):
        values += [name for name in numeric if name not in labels]
    if not values:
        values += [name for name in textual if table.share(name, is_duration) > 0.5]
    if not values:
        raise table.source.error(
            f"none of the columns {table.header!r:.300} holds numbers; name one with --value-column"
        )
    for name in table.fill_down(layout.naming_columns, list(table.time_names)):
        table.source.report(None, f"empty cells of {name!r:.60} are read as the one above them")
    if not (options.value_columns or options.label_columns):
        _note_guesses(table, layout, free)
    return layout


def _note_guesses(table: Table, layout: Layout, free: list[str]) -> None:
    flags = "see --label-column and --value-column"
    used = {*layout.values, *layout.naming_columns}
    if unused := [name for name in free if name not in used and table.share(name, bool)]:
        table.source.report(None, f"left out the columns {unused!r:.300}; {flags}")
    for name in layout.labels:
        if table.filled(name) < 0.5:
            hint = "if a cell also stands for the empty ones below it, fill them in"
            table.source.report(None, f"the label {name!r:.60} is mostly empty; {hint}")
    whole = [name for name in layout.values if _is_whole(table, name)]
    if whole and len(layout.values) > 1 and _repeats(table, layout.naming_columns) > len(table) / 2:
        hint = f"most rows repeat a time, so some of {whole!r:.300} may be labels"
        table.source.report(None, f"{hint}; {flags}")


def _called(wanted: Iterable[str], columns: list[str]) -> str | None:
    return next((name for want in wanted for name in columns if name.casefold() == want), None)


def _is_value(shape: str) -> bool:
    return is_number(shape) or is_boolean(shape)


def _holds_marks(table: Table, name: str) -> bool:
    def is_other_text(shape: str) -> bool:
        return not (_is_value(shape) or shape in TRUTH_WORDS)

    return name.casefold() == "label" and table.share(name, is_other_text) < 0.5


def _is_label(table: Table, name: str) -> bool:
    """Whether a column of text names series, rather than remarking on some rows or on each."""
    if _REMARK.fullmatch(name) or not table.share(name, bool):
        return False
    if table.share(name, lambda shape: date_match(shape) or _is_clock_or_duration(shape)) > 0.5:
        return False
    return (_recurs(table, name) and table.filled(name) >= 0.5) or _repeats(table, []) > _repeats(
        table, [name]
    )


def _is_clock_or_duration(shape: str) -> bool:
    return is_clock(shape) or is_duration(shape)


def _is_bookkeeping(table: Table, name: str) -> bool:
    """Whether a column of numbers only counts the rows, or says when they were loaded."""
    is_load_time = is_load_time_name(name) and table.share(name, looks_like_time) > 0.5
    return is_load_time or _is_row_number(table, name)


def _is_row_number(table: Table, name: str) -> bool:
    """Whether a column only counts the rows, as a data frame's index does."""
    if name not in table.unnamed and name.casefold() not in ("id", "index", "#", "row"):
        return False
    return _is_whole(table, name) and _kinds(table, [name]) == len(table)


def _is_numeric_label(table: Table, name: str, layout: Layout) -> bool:
    """Whether a column of whole numbers is a label, such as a status code or a shop's number.

    That needs an identifier's name, booleans, or the value to be in another column. Then it is one
    if rows of one time cannot be told apart without it, or if it is fixed for each series.
    """
    identifier = _IDENTIFIER.fullmatch(name)
    whole = (identifier or layout.values) and _is_whole(table, name)
    if not whole and table.share(name, is_boolean) < 1:
        return False
    known = layout.naming_columns
    if (identifier or layout.metric) and _kinds(table, [*known, name]) == _kinds(table, known):
        return True
    told_apart = _repeats(table, known) - _repeats(table, [*known, name])
    return _recurs(table, name) and (told_apart > len(table) / 10 or bool(identifier))


def _is_whole(table: Table, name: str) -> bool:
    return table.share(name, str.isdecimal) == 1


def _recurs(table: Table, name: str) -> bool:
    """Whether a column's cells come again, as far as a table of this length can show."""
    return len(table) <= _FEW_ROWS or 2 * _kinds(table, [name]) <= len(table)


def _kinds(table: Table, names: Iterable[str]) -> int:
    """How many different rows the named columns hold."""
    return len(table.group_by(names)[1])


def _repeats(table: Table, labels: list[str]) -> int:
    """How many rows have the time and the labels of an earlier one."""
    return len(table) - _kinds(table, [*table.time_names, *labels])
