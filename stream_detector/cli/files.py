"""What the commands that read files share: their flags, the progress bar and the warnings."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from stream_detector.config.base import validated
from stream_detector.config.inputs import Format, TopicSettings
from stream_detector.ingest.files.options import DateOrder, FileOptions, FileProblem

if TYPE_CHECKING:
    from rich.progress import Progress

    from stream_detector.config.root import Config
    from stream_detector.ingest.files.reader import FileData, Table

_SPELLED_OUT = 20
_LISTED_RANGES = 50


def _separator(_context: object, _flag: object, given: str | None) -> str | None:
    separator = "\t" if given in ("tab", "\\t") else given
    if separator is not None and (len(separator.encode()) != 1 or separator in '"\r\n'):
        raise click.BadParameter("give one ASCII character, or 'tab'")
    return separator


def _column(flag: str, name: str, text: str) -> Any:
    return click.option(flag, name, multiple=True, metavar="NAME", help=text)


_FLAGS = [
    click.option("--timezone", metavar="ZONE", help="Zone of times without one, as Europe/Berlin."),
    click.option(
        "--format",
        type=click.Choice([*get_args(Format), "csv", "xlsx", "parquet"]),
        default="auto",
        help="The files' format.",
    ),
    click.option("--metric", metavar="NAME", help="Name of the metric, in place of the file's."),
    _column("--time-column", "time_columns", "Column of the time; twice for date and time of day."),
    _column("--value-column", "value_columns", "A column of values, or a JSON path. Repeatable."),
    _column("--label-column", "label_columns", "A column that tells series apart. Repeatable."),
    click.option("--metric-column", metavar="NAME", help="Column of the metric's name."),
    click.option("--date-order", type=click.Choice(get_args(DateOrder)), help="Order in 03/04/26."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--separator", metavar="CHAR", callback=_separator, help="Between cells, or 'tab'."
    ),
    click.option("--encoding", metavar="NAME", help="Text encoding, as cp1251 or gbk."),
    click.option("--sheet", metavar="NAME", help="Sheet of an xlsx workbook."),
]


def file_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command the flags on reading files, gathered in its argument `file_options`."""

    @functools.wraps(command)
    def gathering(*arguments: Any, **given: Any) -> Any:
        flags = {field.name: given.pop(field.name) for field in dataclasses.fields(FileOptions)}
        validated(TopicSettings, {"match": "*", "timezone": flags["timezone"]})
        return command(*arguments, file_options=FileOptions(**flags), **given)

    decorated: Callable[..., Any] = gathering
    for flag in reversed(_FLAGS):
        decorated = flag(decorated)
    return decorated


def progress_bar() -> "Progress":
    """A progress display on standard error, shown only on a terminal and only while it runs."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )


def load(paths: Sequence[str | Path], options: FileOptions, config: "Config") -> "FileData":
    """Read files as one, and tell standard error what was left out."""
    from stream_detector.ingest.decoder import window_test
    from stream_detector.ingest.files.reader import read_files

    with contextlib.ExitStack() as stack:
        tracked: Iterable[str | Path] = paths
        if sys.stderr.isatty():  # rich is slow to import
            tracked = stack.enter_context(progress_bar()).track(paths, description="Reading")
        zone = config.defaults.timezone
        data = read_files(tracked, options, config.input, zone, window_test(config))
    show_problems(data.problems)
    return data


def load_table(path: str | Path, options: FileOptions) -> "Table":
    """Read a file as a table. Call `show_problems(table.problems)` once its columns are read."""
    from stream_detector.ingest.files.reader import read_table

    return read_table(path, options)


def show_problems(problems: Sequence[FileProblem]) -> None:
    """Warn of each file's first problems in full, and of the rest by their line numbers."""
    by_file: dict[str, list[FileProblem]] = {}
    for problem in sorted(problems, key=lambda problem: problem.line or 0):
        by_file.setdefault(problem.file, []).append(problem)
    for file, found in by_file.items():
        for problem in found[:_SPELLED_OUT]:
            click.echo(f"{'note' if problem.line is None else 'skipped'}: {problem}", err=True)
        if rest := [problem.line for problem in found[_SPELLED_OUT:] if problem.line]:
            click.echo(f"skipped: {file}: {len(rest)} more, on lines {_ranges(rest)}", err=True)


def _ranges(lines: list[int]) -> str:
    runs: list[list[int]] = []
    for line in lines:
        if runs and line <= runs[-1][1] + 1:
            runs[-1][1] = line
        else:
            runs.append([line, line])
    listed = [str(low) if low == high else f"{low}-{high}" for low, high in runs[:_LISTED_RANGES]]
    return ", ".join(listed) + (f" and others up to {lines[-1]}" if runs[_LISTED_RANGES:] else "")
