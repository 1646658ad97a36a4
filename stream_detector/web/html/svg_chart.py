"""A series with its band as inline SVG. Marks are placed in percent, so it fits any width."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from html import escape
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.analysis.fit import Flags, Floats, Integers
from stream_detector.analysis.result import runs
from stream_detector.analysis.tables import Clock, figure
from stream_detector.core.times import DAY_MS, from_datetime, to_datetime

_HEIGHT = 1000  # of the lines' own coordinates
_MOST_DOTS = 300
_STRIP_WIDTH = 200
_MOST_STRIP_DOTS = 30
_FEW_VALUES = 400  # with more, a line of expected values would only blur the chart
_TICK_SECONDS = (1, 5, 15, 30, 60, 300, 900, 1800, 3600, 10_800, 21_600, 43_200)
_TICK_DAYS = (1, 2, 4, 7, 14)
_TICK_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120, 600, 1200, 12_000, 24_000)

Span = tuple[int, int]


class Curve(NamedTuple):
    """What is drawn, in time order. The last `ahead` rows are a forecast."""

    time_ms: Integers
    value: Floats
    expected: Floats
    lower: Floats
    upper: Floats
    anomaly: Flags
    ahead: int = 0

    def cut(self, start: int, end: int) -> "Curve":
        """Some of the rows, which must begin in the past."""
        count = len(self.time_ms)
        ahead = max(min(end, count) - (count - self.ahead), 0)
        return Curve._make([*(column[max(start, 0) : end] for column in self[:-1]), ahead])


def draw(
    curve: Curve, clock: Clock, label: str, marks: Sequence[tuple[int, str]] = (), width: int = 1000
) -> str:
    """The chart. `marks` are times with a remark; `width` is how many columns are told apart."""
    frame = _Frame(curve, width)
    past = slice(len(curve.time_ms) - curve.ahead)
    future = slice(past.stop - 1, None)
    paths = [
        frame.area("band", past, curve.lower, curve.upper),
        frame.line("expected", past, curve.expected) * (past.stop <= _FEW_VALUES),
        frame.line("value", past, curve.value),
    ]
    if curve.ahead:
        paths += [
            frame.area("band ahead", future, curve.lower, curve.upper),
            frame.line("forecast", future, curve.expected),
        ]
    parts = [
        *frame.value_axis(),
        *time_labels(frame.span, clock.zone, 8 if width > 500 else 4),
        f'<svg viewBox="0 0 {width} {_HEIGHT}" preserveAspectRatio="none">{"".join(paths)}</svg>',
        *_dots(curve, frame, clock),
    ]
    for time_ms, text in marks[:_MOST_DOTS]:
        place = f'x="{frame.x(time_ms):.2%}" y="100%" dy="-2"'
        parts.append(f'<text class="mark" {place}>▲<title>{escape(text)}</title></text>')
    picture = f'<svg role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'
    return f'<div class="plot">{picture}</div>'


def draw_strip(
    curve: Curve, clock: Clock, label: str, span: Span, shaded: Span, with_times: bool
) -> str:
    """A low chart over `span`, to be stacked with others. Only the lowest needs the times."""
    frame, rows = _Frame(curve, _STRIP_WIDTH, span), slice(None)
    left, right = np.clip(frame.x(np.array(shaded)), 0, 1)
    paths = frame.area("band", rows, curve.lower, curve.upper) + frame.line(
        "value", rows, curve.value
    )
    parts = [
        f'<rect x="{left:.2%}" width="{max(right - left, 0.003):.2%}" height="100%"/>',
        *frame.value_axis(3),
        *(time_labels(frame.span, clock.zone, 6) if with_times else ()),
        f'<svg viewBox="0 0 {_STRIP_WIDTH} {_HEIGHT}" preserveAspectRatio="none">{paths}</svg>',
        *_dots(curve, frame, clock, _MOST_STRIP_DOTS),
    ]
    picture = f'<svg role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'
    return f'<div class="plot strip">{picture}</div>'


def time_labels(span: Span, zone: ZoneInfo, most: int) -> Iterator[str]:
    """The SVG labels of a time axis that fills its picture's width."""
    length = max(span[1] - span[0], 1)
    ticks = _time_ticks(to_datetime(span[0], zone), length / most)
    for number, (moment, pattern) in enumerate(ticks):
        x = (from_datetime(moment) - span[0]) / length
        if x > 1:
            return
        if x >= 0:
            style = "x odd" if number % 2 else "x"
            text = moment.strftime(pattern).removeprefix("0" if "%d" in pattern else "")
            yield f'<text class="{style}" x="{x:.2%}" y="100%" dy="18">{text}</text>'


def _dots(curve: Curve, frame: "_Frame", clock: Clock, most: int = _MOST_DOTS) -> Iterator[str]:
    """The anomalies; of too many, those that missed by most in each stretch of time."""
    rows = np.flatnonzero(curve.anomaly & np.isfinite(curve.value))
    if len(rows) > most:
        rows = rows[np.argsort(-np.abs(curve.value - curve.expected)[rows])]
        stretch = (frame.x(curve.time_ms[rows]) * most).astype(int)
        rows = rows[np.unique(stretch, return_index=True)[1]]
    for row in rows.tolist():
        time_ms, value = curve.time_ms[row], curve.value[row]
        usual = f"{figure(curve.lower[row])} to {figure(curve.upper[row])}"
        yield (
            f'<circle cx="{frame.x(time_ms):.2%}" cy="{frame.y(value):.2%}" r="3.5">'
            f"<title>{clock(time_ms)}: {figure(value)}, expected {usual}</title></circle>"
        )


class _Frame:
    """The ranges of both axes, and the shapes within them."""

    def __init__(self, curve: Curve, width: int, span: Span | None = None) -> None:
        self._time_ms, self._width = curve.time_ms, width
        self.span = span or (int(curve.time_ms[0]), int(curve.time_ms[-1]))
        self._low, self._high = _value_range(curve)

    def x(self, time_ms: Integers | int) -> Floats:
        return np.asarray((time_ms - self.span[0]) / max(self.span[1] - self.span[0], 1))

    def y(self, value: Floats | float) -> Floats:
        return np.asarray(np.clip((self._high - value) / (self._high - self._low), -1, 2))

    def line(self, style: str, rows: slice, column: Floats) -> str:
        pieces = []
        for x, low, high in self._columns(rows, column, column):
            y = np.column_stack([high, low]).ravel()
            pieces.append(f"M{_points(np.repeat(x, 2), y)}h0")
        return f'<path class="{style}" d="{"".join(pieces)}"/>'

    def area(self, style: str, rows: slice, lower: Floats, upper: Floats) -> str:
        pieces = [
            f"M{_points(x, high)} {_points(x[::-1], low[::-1])}z"
            for x, low, high in self._columns(rows, lower, upper)
        ]
        return f'<path class="{style}" d="{"".join(pieces)}"/>'

    def _columns(self, rows: slice, lower: Floats, upper: Floats) -> Iterator[Floats]:
        """Each unbroken stretch as x, least and greatest: thinning loses no spike."""
        known = np.isfinite(lower[rows]) & np.isfinite(upper[rows])
        if not known.any():
            return
        x = self.x(self._time_ms[rows][known]) * self._width
        first = np.flatnonzero(np.diff(np.floor(x), prepend=-1))
        low, high = (
            self.y(extreme.reduceat(column[rows][known], first)) * _HEIGHT
            for extreme, column in ((np.minimum, lower), (np.maximum, upper))
        )
        gaps = np.diff(x[first])
        joined = gaps <= max(4 * np.median(gaps), 4) if len(gaps) else np.zeros(0, np.bool_)
        columns = np.array([x[first], low, high])
        alone = np.ones(len(first), np.bool_)
        for run in runs(joined):
            alone[run.start : run.stop + 1] = False
            yield columns[:, run.start : run.stop + 1]
        yield from columns.T[alone, :, None]

    def value_axis(self, most: int = 6) -> Iterator[str]:
        rough = (self._high - self._low) / most
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * size for size in (1, 2, 5, 10) if unit * size >= rough)
        for number in range(math.ceil(self._low / step), math.floor(self._high / step) + 1):
            y = f"{self.y(number * step):.2%}"
            yield f'<line x2="100%" y1="{y}" y2="{y}"/>'
            yield f'<text class="y" x="-8" y="{y}">{_short(number * step, step)}</text>'


def _value_range(curve: Curve) -> tuple[float, float]:
    """All values and the forecast, and as much of the band as leaves them readable."""
    future = curve.expected[len(curve.expected) - curve.ahead :]
    shown, band = (
        np.clip(joined[np.isfinite(joined)], -1e300, 1e300)
        for joined in (np.append(curve.value, future), np.append(curve.lower, curve.upper))
    )
    low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 1.0)
    room = max(high - low, 1e-4 * abs(high), 1e-200) if high or low else 1.0
    low = max(float(band.min(initial=low)), low - room / 2, 0.0 if low >= 0 else -math.inf)
    high = min(float(band.max(initial=high)), high + room / 2)
    return low - room / 25, high + room / 25


def _points(x: Floats, y: Floats) -> str:
    points = [f"{a:.1f},{b:.0f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    return " ".join(dict.fromkeys(points))


def _short(value: float, step: float) -> str:
    if value and not 1e-4 <= step < 1e15:
        return f"{value:.6g}"
    for size, suffix in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size and step >= size / 10:
            return f"{value / size:g}{suffix}"
    return f"{value:,.9g}"


def _time_ticks(start: datetime, least_ms: float) -> Iterator[tuple[datetime, str]]:
    """Round local times from about `start` on, at least `least_ms` apart, with their pattern."""
    moment = start.replace(hour=0, minute=0, second=0, microsecond=0)
    steps = [*(s * 1000 for s in _TICK_SECONDS), *(d * DAY_MS for d in _TICK_DAYS)]
    if least_ms <= steps[-1]:
        step = timedelta(milliseconds=next(one for one in steps if one >= least_ms))
        moment += (start - moment) // step * step
        clock = "%H:%M:%S" if step < timedelta(minutes=1) else "%H:%M"
        while True:
            yield moment, clock if moment.hour or moment.minute or moment.second else "%d %b"
            moment += step
    months = next(one for one in _TICK_MONTHS if one * 30 * DAY_MS >= least_ms or one > 12_000)
    for month in range((start.year * 12 + start.month - 1) // months * months, 9999 * 12, months):
        first = moment.replace(year=max(month // 12, 1), month=month % 12 + 1, day=1)
        yield first, "%Y" if months >= 12 else "%b %Y"
