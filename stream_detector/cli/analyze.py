"""`analyze`: look back over a whole series, or over a metric and its slices."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_detector.cli.files import file_options, load, progress_bar
from stream_detector.cli.tables import print_json, print_tables
from stream_detector.config.root import load_config
from stream_detector.core.errors import InputError
from stream_detector.ingest.files.options import FileOptions

if TYPE_CHECKING:
    from stream_detector.analysis.drilldown import DrillDown
    from stream_detector.analysis.result import Analysis
    from stream_detector.analysis.tables import Clock, Table


def _events(_context: object, _flag: object, given: tuple[str, ...]) -> dict[str, list[str]]:
    events: dict[str, list[str]] = {}
    for entry in given:
        name, _, days = entry.rpartition("=")
        if not name:
            raise click.BadParameter(f"{entry!r} is not NAME=DAYS, as in sale=2026-11-27")
        events.setdefault(name, []).append(days)
    return events


def _choice(flag: str, choices: str, text: str) -> Callable[..., Any]:
    return click.option(flag, type=click.Choice(choices.split()), help=text)


@click.command("analyze")
@click.argument("file")
@_choice("--method", "gesd structural select vote", "By default, the series' length decides.")
@click.option("--confidence", type=float, metavar="P", help="By default 0.99; for gesd 0.95.")
@click.option("--sigma", type=float, metavar="N", help="The confidence, in standard deviations.")
@_choice("--side", "both above below", "Which anomalies to look for; by default both.")
@click.option("--forecast", type=int, metavar="N", help="Forecast this many steps.")
@click.option("--start", metavar="TIME", help="Leave out the values before this time.")
@click.option("--end", metavar="TIME", help="Leave out the values from this time on.")
@click.option("--resolution", metavar="STEP", help="Roll up first, as 15m, day, week or month.")
@_choice("--combine", "mean sum", "How --resolution rolls up; by default the mean.")
@click.option("--holidays", metavar="COUNTRY", help="Public holidays, as US or DE-BY.")
@click.option(
    "--event", "events", multiple=True, metavar="NAME=DAYS", callback=_events, help="Your own days."
)
@click.option("--calendar", type=Path, metavar="FILE", help="Your own days, as iCalendar.")
@click.option("--min-significance", type=float, metavar="X", help="Hide weaker anomalies.")
@click.option("--min-volume", type=float, metavar="X", help="Ignore series with a lower mean.")
@click.option(
    "--lag", metavar="STEP", help="gesd: subtract the year, week or such before; or none."
)
@click.option("--quorum", type=float, metavar="X", help="vote: share or number of models to miss.")
@click.option(
    "--max-error", type=float, metavar="X", help="select: limit of MAPE; by default 0.25."
)
@click.option("--iterations", type=int, metavar="N", help="structural: sweeps of each chain.")
@click.option("--seconds", type=float, metavar="S", help="structural: stop sampling after this.")
@click.option("--seed", type=int, metavar="N", help="structural: the sampler's seed.")
@click.option("--per", metavar="METRIC", help="Analyze the ratio of --metric to this one.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
@click.option("--points", is_flag=True, help="With --json, give every value and its range.")
@click.option("--report", type=Path, metavar="OUT.html", help="Also write an HTML report.")
@file_options
def command(
    file: str,
    per: str | None,
    as_json: bool,
    points: bool,
    report: Path | None,
    file_options: FileOptions,
    **options: Any,
) -> None:
    """Look back over a whole series: its anomalies, expected ranges and a forecast.

    A metric with dimensions is analyzed as an aggregate and as slices. In a file of several
    metrics, --metric picks one.
    """
    from stream_detector.analysis.analyze import analyze_series
    from stream_detector.analysis.drilldown import drill_down
    from stream_detector.analysis.request import Request
    from stream_detector.analysis.tables import Clock, summary
    from stream_detector.cli.metric_rows import metric_rows

    config = load_config(flags={"defaults.timezone": file_options.timezone})
    given = {name: value for name, value in options.items() if value is not None}
    request = Request(zone=config.defaults.timezone, **given)
    if report and not report.parent.is_dir():
        raise InputError(f"cannot write the report {report}: its folder does not exist")
    title, rows = metric_rows(load([file], file_options, config).batch, file_options.metric, per)

    with progress_bar() as bar:
        task = bar.add_task("Analyzing", total=1)

        def progress(share: float) -> None:
            bar.update(task, completed=share)

        sliced = len(rows.leaves) > 1 or rows.per is not None
        drill = drill_down(rows, request, progress) if sliced else None
        found = (
            drill.aggregate
            if drill
            else analyze_series(rows.time_ms, rows.value, request, progress)
        )

    for note in found.notes:
        click.echo(f"note: {note}", err=True)
    clock = Clock(found.band.time_ms[:50].tolist(), found.zone)
    if report:
        _write_report(report, title, found, drill, clock)
    if as_json:
        print_json((drill or found).to_json(points))
    else:
        lead = f"{title}: {summary(found)} Times are in {found.zone.key}."
        print_tables(lead, _tables(found, drill, clock))


def _tables(found: "Analysis", drill: "DrillDown | None", clock: "Clock") -> list["Table"]:
    from stream_detector.analysis.tables import anomaly_table, finding_tables, model_tables

    findings = finding_tables(drill, clock) if drill else []
    return [anomaly_table(found, clock, drill), *findings, *model_tables(found, clock)]


def _write_report(
    path: Path, title: str, found: "Analysis", drill: "DrillDown | None", clock: "Clock"
) -> None:
    from stream_detector.analysis.tables import slice_name, summary
    from stream_detector.web.html.report import Chart, write_report

    def chart(name: str, one: "Analysis", **more: Any) -> Chart:
        time_ms, expected, lower, upper = one.band
        columns = one.values, expected, lower, upper, one.flagged, one.significance
        return Chart(name, time_ms, *columns, **more)

    marks = [
        (int(found.band.time_ms[finding.peak]), slice_name(finding.part.labels))
        for finding in (drill.suggestions if drill else ())
    ]
    whole = chart(
        title,
        found,
        forecast=found.ahead,
        summary=summary(found),
        notes=found.notes,
        marks=marks,
        tables=_tables(found, drill, clock),
    )
    findings = [*drill.suggestions, *drill.matches] if drill else []
    troubled = {slice_name(finding.part.labels): finding.part.analysis for finding in findings}
    parts = [chart(name, one) for name, one in troubled.items()]
    write_report(path, f"Analysis of {title}", [whole, *parts], found.zone)
