"""`stream-detector evaluate`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click
import orjson

from stream_detector.cli.files import file_options, progress_bar, show_problems
from stream_detector.cli.replay import preset_option
from stream_detector.config.root import Config, load_config
from stream_detector.core.errors import InputError
from stream_detector.core.times import format_duration
from stream_detector.ingest.files.options import FileOptions

if TYPE_CHECKING:
    from stream_detector.evaluation.scores import Score

_HEADER = ("", "caught", "pages", "precision", "recall", "F1", "delay", "false/week", "NAB")
_SITUATIONS_HEADER = ("situations", "their F1")
_NOT_OF_SITUATIONS = ("series", "nab")


class _Scores(NamedTuple):
    """How well single series, and the situations of whole files, match the labels."""

    series: Score
    situations: Score

    def to_json(self) -> dict[str, object]:
        """The figures that users see."""
        figures = self.situations.to_json()
        kept = {name: figures[name] for name in figures if name not in _NOT_OF_SITUATIONS}
        return {**self.series.to_json(), "situations": kept}


@click.command("evaluate")
@click.argument("paths", metavar="FILE_OR_DIR...", nargs=-1, required=True, type=Path)
@click.option("--config", "config_path", type=Path, metavar="FILE", help="The settings to score.")
@click.option("--holidays", metavar="COUNTRY", help="A country or region, such as US or DE-BY.")
@preset_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@file_options
def command(
    paths: tuple[Path, ...],
    config_path: Path | None,
    holidays: str | None,
    presets: tuple[str, ...],
    as_json: bool,
    file_options: FileOptions,
) -> None:
    """Score settings on files whose `label` column is 1 during an incident.

    Anomalies less than an hour apart are one page. Precision is the share of pages that touch an
    incident, recall the share of incidents caught, and delay the median time to catch one.
    False pages are counted for one series in one week. Each file is replayed on its own, and its
    situations are scored too: one for each incident is right, and any other is false.
    """
    from stream_detector.evaluation.labelled import find_files

    flags = {"defaults.timezone": file_options.timezone, "defaults.holidays": holidays}
    config = load_config(config_path, flags | {"presets": list(presets) or None})
    with progress_bar() as bar:
        tracked = bar.track(find_files(paths), description="Scoring")
        files = {path: _score_file(path, file_options, config) for path in tracked}
    folders = {
        folder: _total(files[path] for path in members)
        for folder, members in itertools.groupby(sorted(files, key=_folder), _folder)
    }
    total = _total(files.values())
    if as_json:
        parts = {"folders": _listed(folders), "files": _listed(files)}
        click.echo(orjson.dumps(total.to_json() | parts))
        return
    rows = [_row(click.format_filename(path), score) for path, score in files.items()]
    if len(folders) > 1:
        rows += [_row(f"{click.format_filename(f)}/", score) for f, score in folders.items()]
    _print_table(
        [_HEADER + _SITUATIONS_HEADER, *rows, *([_row("all", total)] if len(files) > 1 else [])]
    )


def _score_file(path: Path, options: FileOptions, config: Config) -> _Scores:
    from stream_detector.evaluation.labelled import run_trials
    from stream_detector.evaluation.scores import Score, score, score_situations
    from stream_detector.ingest.files.reader import read_files

    data = read_files([path], options, config.input, config.defaults.timezone)
    show_problems(data.problems)
    if data.labels is None:
        raise InputError(f"{path}: it has no 'label' column, with 1 in an incident and 0 elsewhere")
    trials = run_trials(config, data.batch, data.labels)
    if trials.unscored:
        note = f"{trials.unscored} anomalies of aggregates or roll-ups have no row to score"
        click.echo(f"note: {path}: {note}", err=True)
    situations = score_situations(data.batch.time_ms, data.labels, trials.paged_ms)
    return _Scores(Score.total(map(score, trials.by_series.values())), situations)


def _total(parts: Iterable[_Scores]) -> _Scores:
    from stream_detector.evaluation.scores import Score

    return _Scores(*map(Score.total, zip(*parts, strict=True)))


def _folder(path: Path) -> Path:
    return path.parent


def _listed(scores: dict[Path, _Scores]) -> list[dict[str, object]]:
    return [{"path": click.format_filename(p), **score.to_json()} for p, score in scores.items()]


def _row(name: str, scores: _Scores) -> tuple[str, ...]:
    score, situations = scores
    figures = score.to_json() | {"situations_f1": situations.f1}

    def shown(key: str, decimals: int) -> str:
        return "-" if figures[key] is None else f"{figures[key]:.{decimals}f}"

    delay_s = figures["delay_seconds"]
    return (
        name,
        f"{figures['caught']}/{score.incidents}",
        str(score.pages),
        shown("precision", 2),
        shown("recall", 2),
        shown("f1", 3),
        "-" if delay_s is None else format_duration(round(delay_s) * 1000),
        shown("false_pages_per_week", 2),
        shown("nab", 1),
        str(situations.pages),
        shown("situations_f1", 3),
    )


def _print_table(rows: list[tuple[str, ...]]) -> None:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *cells in rows:
        click.echo("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]))
