"""The part of a report that shows one series: its chart, close-ups and tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.analysis.fit import Flags, Floats, Integers
from stream_detector.analysis.result import Band, runs
from stream_detector.analysis.tables import Clock, Table, change, counted, figure
from stream_detector.web.html.svg_chart import Curve, draw

_MOST_ROWS = 200
_CROWDED = 400  # values, past which the worst anomalies are also shown close up
_CLOSE_UPS = 3
_CLOSE_UP_STEPS = 30


@dataclass(frozen=True, eq=False)
class Chart:
    """One series. The columns have a row for each time, and NaN where nothing is known.

    Without `tables`, the runs of anomalies are listed. `marks` are drill-down suggestions.
    """

    title: str
    time_ms: Integers
    value: Floats
    expected: Floats
    lower: Floats
    upper: Floats
    anomaly: Flags
    significance: Floats | None = None
    forecast: Band | None = None
    summary: str = ""
    notes: Sequence[str] = ()
    marks: Sequence[tuple[int, str]] = ()
    tables: Sequence[Table] | None = None


def contents(charts: Sequence[Chart]) -> str:
    """A table of links to the charts' sections."""
    rows = "".join(
        f'<tr><td class="words"><a href="#series-{number}">{escape(chart.title)}</a>'
        f"<td>{len(chart.time_ms):,}<td>{np.count_nonzero(chart.anomaly):,}"
        for number, chart in enumerate(charts)
    )
    header = '<tr><th class="words">series<th>values<th>anomalies'
    return f'<section><nav class="rows"><table>{header}{rows}</table></nav></section>'


def series_section(chart: Chart, number: int, zone: ZoneInfo) -> Iterator[str]:
    """The HTML of the `number`th series of a report."""
    curve, clock = curve_of(chart), Clock(chart.time_ms[:50].tolist(), zone)
    found = counted(int(np.count_nonzero(chart.anomaly)), "anomaly", "anomalies")
    known = counted(int(np.isfinite(chart.value).sum()), "value", "values")
    summary = chart.summary or f"{found} in {known}."
    span = f"From {clock(chart.time_ms[0])} to {clock(chart.time_ms[-1])}."
    yield f'<section id="series-{number}"><h2>{escape(chart.title)}</h2>'
    yield f"<p>{escape(summary)} {span}</p>"
    yield from (f'<p class="note">{escape(note)}</p>' for note in chart.notes)
    yield draw(curve, clock, f"{chart.title}: {summary}", chart.marks)
    yield _legend(chart)
    worst = _worst_runs(chart)
    if len(chart.time_ms) > _CROWDED:
        yield _close_ups(chart, curve, worst, clock)
    tables = [_run_table(chart, worst, clock)] if chart.tables is None else chart.tables
    filled = [table for table in tables if table.rows]
    yield from (folded_table(table, number == at == 0) for at, table in enumerate(filled))
    yield "</section>"


def curve_of(chart: Chart) -> Curve:
    """A chart's values, followed by its forecast."""
    ahead = chart.forecast or Band(np.zeros(0, np.int64), *np.zeros((3, 0)))
    count = len(ahead.time_ms)
    return Curve(
        np.append(chart.time_ms, ahead.time_ms),
        np.append(chart.value, np.full(count, np.nan)),
        np.append(chart.expected, ahead.expected),
        np.append(chart.lower, ahead.lower),
        np.append(chart.upper, ahead.upper),
        np.append(chart.anomaly, np.zeros(count, np.bool_)),
        count,
    )


def _legend(chart: Chart) -> str:
    keys = {
        "value": "value",
        "expected": "expected",
        "band": "expected range",
        "anomaly": "anomaly",
    }
    if chart.forecast and len(chart.forecast.time_ms):
        keys["forecast"] = "forecast"
    if chart.marks:
        keys["mark"] = "drill-down suggestion"
    spans = "".join(f'<span class="{style}">{text}</span>' for style, text in keys.items())
    return f'<p class="legend">{spans}</p>'


def _worst_runs(chart: Chart) -> list[tuple[range, int]]:
    """Each run of anomalies with its peak, the most significant first."""
    size = (
        np.abs(chart.value - chart.expected) if chart.significance is None else chart.significance
    )
    size = np.nan_to_num(size)
    peaks = [(run, run[size[run.start : run.stop].argmax()]) for run in runs(chart.anomaly)]
    return sorted(peaks, key=lambda pair: -size[pair[1]])


def _close_ups(chart: Chart, curve: Curve, worst: list[tuple[range, int]], clock: Clock) -> str:
    """The worst anomalies, and the forecast."""

    def panel(caption: str, start: int, end: int) -> str:
        return (
            f"<div><p>{caption}</p>{draw(curve.cut(start, end), clock, caption, width=300)}</div>"
        )

    shown: list[range] = []
    panels = []
    for run, peak in worst:
        if len(shown) < _CLOSE_UPS - bool(curve.ahead) and not any(
            peak in other for other in shown
        ):
            margin = max(_CLOSE_UP_STEPS, len(run))
            shown.append(range(run.start - margin, run.stop + margin))
            value, expected = figure(chart.value[peak]), figure(chart.expected[peak])
            caption = f"{clock(chart.time_ms[peak])}: {value}, expected {expected}"
            panels.append(panel(caption, shown[-1].start, shown[-1].stop))
    if curve.ahead:
        start = len(chart.time_ms) - max(_CLOSE_UP_STEPS, curve.ahead // 2)
        panels.append(panel("The forecast", start, len(curve.time_ms)))
    return f'<div class="closer">{"".join(panels)}</div>'


def _run_table(chart: Chart, worst: list[tuple[range, int]], clock: Clock) -> Table:
    columns = (chart.value, chart.expected, chart.lower, chart.upper)
    rows = [
        [
            clock(chart.time_ms[run.start]),
            f"{len(run):,}",
            *(figure(column[peak]) for column in columns),
            change(chart.value[peak], chart.expected[peak]),
            "–" if chart.significance is None else f"{chart.significance[peak]:,.2f}",
        ]
        for run, peak in worst
    ]
    header = ["from", "values", "peak", "expected", "lower", "upper", "change", "significance"]
    return Table("Runs of anomalies, worst first", header, rows)


def folded_table(table: Table, unfolded: bool = False) -> str:
    """The first rows of a table, under a heading that folds them away."""

    def row(tag: str, cells: Sequence[str]) -> str:
        starts = [f'<{tag} class="words">'] * table.words + [f"<{tag}>"] * len(cells)
        return "<tr>" + "".join(a + escape(b) for a, b in zip(starts, cells, strict=False))

    count = len(table.rows)
    size = f"first {_MOST_ROWS} of {count:,}" if count > _MOST_ROWS else str(count)
    body = row("th", table.header) + "".join(row("td", cells) for cells in table.rows[:_MOST_ROWS])
    heading = f"<summary>{escape(table.title)} <small>{size}</small></summary>"
    return (
        f"<details{' open' * unfolded}>{heading}"
        f'<div class="rows" tabindex="0"><table>{body}</table></div></details>'
    )
