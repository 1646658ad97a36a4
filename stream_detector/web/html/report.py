"""One HTML file of situations, series and anomalies. It has no script and loads nothing."""

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.core.errors import InputError
from stream_detector.web.html.series import Chart, contents, series_section
from stream_detector.web.html.situations import situation_sections

__all__ = ["Chart", "write_report"]

_MOST_CHARTS = 100
# A fleet is read through its situations, so only its most anomalous series follow them.
_MOST_CHARTS_OF_A_FLEET = 12
_POLICY = "default-src 'none'; style-src 'unsafe-inline'"


def write_report(
    path: Path,
    title: str,
    charts: Sequence[Chart],
    zone: ZoneInfo | None = None,
    situations: Sequence[Mapping[str, Any]] | None = None,
) -> None:
    """Write the report, with times in `zone`.

    `situations` are the bodies of all messages of `NAME.situations`, in order. They come first,
    and a member is drawn from the chart whose title is its series' name. Of the charts, those
    with a summary come first, and then those with the most anomalies, up to a limit.
    """
    zone = zone or ZoneInfo("UTC")
    is_fleet = situations is not None and len(charts) > _MOST_CHARTS
    ranked = sorted(charts, key=lambda chart: (not chart.summary, -np.count_nonzero(chart.anomaly)))
    drawable = [chart for chart in ranked if len(chart.time_ms)]
    shown = drawable[: _MOST_CHARTS_OF_A_FLEET if is_fleet else _MOST_CHARTS]
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    document = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title><style>{style}</style>",
        f"<main><h1>{escape(title)}</h1>",
        *(() if situations is None else situation_sections(situations, drawable, zone)),
        *_series_part(charts, shown, zone),
        "</main></html>\n",
    ]
    try:
        Path(path).write_text("\n".join(document), "utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write the report {path}: {error.strerror}") from None


def _series_part(charts: Sequence[Chart], shown: Sequence[Chart], zone: ZoneInfo) -> Iterator[str]:
    lead = f"Times are in {zone.key}."
    if len(charts) != 1:
        anomalous = sum(bool(np.any(chart.anomaly)) for chart in charts)
        cut = f" The first {len(shown)} are shown." * (len(shown) < len(charts))
        lead = f"{len(charts):,} series, {anomalous:,} with anomalies.{cut} {lead}"
    yield f"<p>{escape(lead)}</p>"
    if len(shown) > 3 and not shown[0].summary:
        yield contents(shown)
    for number, chart in enumerate(shown):
        yield "".join(series_section(chart, number, zone))
