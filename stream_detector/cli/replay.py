"""`replay`: the engine over files, with no broker."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO
from zoneinfo import ZoneInfo

import click

from stream_detector.cli.files import file_options, load

if TYPE_CHECKING:
    from stream_detector.engine.engine import Outcome
    from stream_detector.engine.replay import Replay
    from stream_detector.ingest.files.reader import FileOptions

_FILE = click.Path(dir_okay=False, path_type=Path)
preset_option = click.option(
    "--preset",
    "presets",
    multiple=True,
    metavar="NAME",
    help="A preset, such as `node` or `all`, or a file of your own. May be repeated.",
)


@click.command("replay")
@click.argument("files", nargs=-1, required=True, type=click.Path(allow_dash=True, path_type=Path))
@click.option("--config", "config_path", type=_FILE, help="The TOML configuration.")
@click.option("--holidays", metavar="COUNTRY", help="A country or region, such as US or DE-BY.")
@preset_option
@click.option(
    "--emit",
    type=click.Choice(["anomalies", "alerts", "situations", "commands", "notices", "verdicts"]),
    default="anomalies",
    help="What to print, as JSON Lines.",
)
@click.option(
    "--events", type=click.File("rb"), help="JSON Lines of events, feedback and other changes."
)
@click.option("--silence", is_flag=True, help="Report a gap in a regular series as silence.")
@click.option("--report", type=_FILE, metavar="OUT.html", help="Also write an HTML report.")
@file_options
def command(
    files: tuple[Path, ...],
    config_path: Path | None,
    holidays: str | None,
    presets: tuple[str, ...],
    emit: str,
    events: BinaryIO | None,
    silence: bool,
    report: Path | None,
    file_options: FileOptions,
) -> None:
    """Run the detector over FILES, in time order. A file named - is standard input."""
    from stream_detector.cli.replay_output import Report, verdict_lines
    from stream_detector.config.root import load_config
    from stream_detector.engine.replay import Replay, parse_changes

    flags = {"defaults.timezone": file_options.timezone, "defaults.holidays": holidays}
    config = load_config(config_path, flags | {"presets": list(presets) or None})
    changes = parse_changes(events.read(), events.name) if events else []
    replay = Replay(config, load(files, file_options, config).batch, changes, silence)
    catalog, html = replay.engine.state.catalog, Report()
    counts: Counter[str] = Counter()
    for outcome in _with_progress(replay):
        if emit == "verdicts":
            lines = [line for judged in outcome.judged for line in verdict_lines(catalog, judged)]
        else:
            lines = [message.encode() for message in outcome.messages if message.topic == emit]
        if lines:
            sys.stdout.buffer.write(b"\n".join(lines) + b"\n")
        counts.update(m.topic for m in outcome.messages if m.body.get("status") in (None, "firing"))
        for _, error in outcome.refused:
            counts[error] += 1
            if counts[error] == 1:
                click.echo(f"warning: {error}", err=True)
        if report:
            html.add(outcome)
    sys.stdout.flush()
    if report:
        title = files[0].name + (f" and {len(files) - 1} more" if len(files) > 1 else "")
        html.write(report, title, catalog, ZoneInfo(config.defaults.timezone))
    click.echo(_summary(replay, counts), err=True)


def _with_progress(replay: Replay) -> Iterator[Outcome]:
    if not sys.stderr.isatty() or sys.stdout.isatty():  # a bar would tear the printed lines
        yield from replay
        return
    with click.progressbar(length=replay.rows, label="Judging", file=sys.stderr) as bar:
        for outcome in replay:
            bar.update(replay.rows_done - bar.pos)
            yield outcome


def _summary(replay: Replay, messages: Counter[str]) -> str:
    counts, catalog = replay.engine.counts, replay.engine.state.catalog
    summary = (
        f"values: {counts['values']:,}, series: {len(catalog):,}, "
        f"anomalies: {messages['anomalies']:,}, alerts fired: {messages['alerts']:,}, "
        f"situations: {messages['situations']:,}"
    )
    causes = ("missing", "duplicate", "late", "future", "refused")
    if skipped := [f"{counts[cause]:,} {cause}" for cause in causes if counts[cause]]:
        summary += f"; not judged: {', '.join(skipped)}"
    if warming := replay.still_warming_up():
        summary += f"; series still warming up at the end: {warming:,}"
    return summary
