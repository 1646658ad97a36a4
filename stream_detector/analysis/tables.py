"""Results in words and rows, as the terminal and the HTML report both show them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.analysis.causes import Cause
from stream_detector.analysis.drilldown import DrillDown, SliceFinding
from stream_detector.analysis.grid import format_step
from stream_detector.analysis.result import Analysis
from stream_detector.core.times import to_datetime

_FIGURES = ("value", "expected", "lower", "upper")
_UNLISTED = ("holidays", "weekdays", "statistics", "critical_values", "error_by_form", "chosen_at")


class Table(NamedTuple):
    """Cells of text. The first `words` columns hold words, and the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1


class Clock:
    """Writes times in one zone, with no more digits than some of the given times need."""

    def __init__(self, time_ms: Iterable[int], zone: ZoneInfo) -> None:
        self.zone = zone
        moments = [to_datetime(one, zone) for one in time_ms]
        self._length = 10 if not any(m.hour or m.minute for m in moments) else 16
        self._length = 19 if any(m.second for m in moments) else self._length
        self._length = 23 if any(m.microsecond for m in moments) else self._length

    def __call__(self, time_ms: int) -> str:
        """One time."""
        return to_datetime(time_ms, self.zone).isoformat(" ", "milliseconds")[: self._length]


def figure(value: float | None) -> str:
    """A number with about four significant digits."""
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e15 else f"{value + 0.0:.4g}"


def change(value: float | None, expected: float | None) -> str:
    """How far a value lies from the expected one, in percent."""
    if (
        value is None
        or not expected
        or not math.isfinite(share := (value - expected) / abs(expected))
    ):
        return "–"
    return f"{share:+.1%}" if abs(share) < 0.1 else f"{share:+,.0%}" if share < 1e4 else "–"


def slice_name(labels: Mapping[str, str]) -> str:
    """A slice as `name=value, ...`."""
    return ", ".join(f"{name}={value}" for name, value in labels.items())


def counted(count: int, one: str, many: str) -> str:
    """A count with its noun."""
    return f"{count:,} {one if count == 1 else many}"


def summary(analysis: Analysis) -> str:
    """What was found, and how, in one sentence."""
    found = counted(int(analysis.flagged.sum()), "anomaly", "anomalies")
    known = np.count_nonzero(~np.isnan(analysis.values))
    side = "" if analysis.side == "both" else f", {analysis.side} only"
    return (
        f"{found} in {known:,} values at a step of {format_step(analysis.step_ms)} "
        f"({analysis.method}, {100 * analysis.confidence:.6g}% confidence{side})."
    )


def anomaly_table(analysis: Analysis, clock: Clock, drill: DrillDown | None = None) -> Table:
    """Each anomalous value."""
    words = ["time", *["causes"] * bool(drill)]
    header = [*words, *_FIGURES, "change", "significance"]
    header += ["expected range"] * (analysis.method == "vote")
    rows = []
    for step in np.flatnonzero(analysis.flagged).tolist():
        row, point = [clock(analysis.band.time_ms[step])], analysis.point(step)
        if drill:
            row.append(
                "; ".join(slice_name(cause["slice"]) for cause in drill.causes.get(step, []))
            )
        row += _figures(point)
        if analysis.method == "vote":
            row.append(f"{figure(point['expected_low'])} to {figure(point['expected_high'])}")
        rows.append(row)
    return Table("Anomalies", header, rows, len(words))


def finding_tables(drill: DrillDown, clock: Clock) -> list[Table]:
    """The slices' anomalies: those that the aggregate hides, and those that it shows."""

    def row(finding: SliceFinding) -> list[str]:
        analysis = finding.part.analysis
        start = clock(analysis.band.time_ms[finding.steps.start])
        figures = _figures(analysis.point(finding.peak))
        return [start, slice_name(finding.part.labels), str(len(finding.steps)), *figures]

    header = ["from", "slice", "steps", *_FIGURES, "change", "significance"]
    return [
        Table("Drill-down suggestions", header, list(map(row, drill.suggestions)), 2),
        Table("Slices that match the aggregate", header, list(map(row, drill.matches)), 2),
    ]


def model_tables(analysis: Analysis, clock: Clock) -> list[Table]:
    """The forecast, and what the method says about its model."""
    details = analysis.details
    forecast = [
        [clock(time_ms), *map(figure, figures)]
        for time_ms, *figures in zip(*analysis.ahead, strict=True)
    ]
    facts = [
        [key.replace("_", " "), _fact(details[key])] for key in details if key not in _UNLISTED
    ]
    forms = sorted(details.get("error_by_form", {}).items(), key=lambda pair: pair[1])
    return [
        Table("Forecast", ["time", *_FIGURES[1:]], forecast),
        _effect_table("Special days", details.get("holidays", [])),
        _effect_table("Weekdays, against Wednesday", details.get("weekdays", [])),
        Table("Forms tried", ["form", "least error"], [[name, figure(e)] for name, e in forms]),
        Table("Model", ["fact", "value"], facts, 2),
    ]


def cause_table(title: str, causes: Sequence[Cause]) -> Table:
    """Slices that `explain` names."""
    rows = [
        [
            slice_name(cause.slice),
            figure(cause.actual),
            figure(cause.expected),
            change(cause.actual, cause.expected),
            "–" if cause.share is None else f"{cause.share:,.0%}",
            f"{cause.significance:,.1f}",
        ]
        for cause in causes
    ]
    return Table(title, ["slice", "actual", "expected", "change", "share", "sigmas"], rows)


def _figures(point: dict[str, Any]) -> list[str]:
    changed = change(point["value"], point["expected"])
    return [*(figure(point[name]) for name in _FIGURES), changed, f"{point['significance']:,.2f}"]


def _effect_table(title: str, effects: list[dict[str, Any]]) -> Table:
    rows = [
        [
            effect["name"],
            figure(effect["effect"]),
            "–" if effect["relative_effect"] is None else f"{effect['relative_effect']:+.1%}",
            f"{figure(effect['effect_lower'])} to {figure(effect['effect_upper'])}",
            f"{effect['inclusion_probability']:.0%}",
        ]
        for effect in effects
        if effect["values"]
    ]
    return Table(title, ["day", "effect", "change", "95% interval", "inclusion"], rows)


def _fact(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_fact(one)}" for name, one in value.items())
    if isinstance(value, list):
        return ", ".join(map(_fact, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return figure(value) if value is None or isinstance(value, float) else str(value)
