"""The part of a report that shows what would have paged: the situations, and their members."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.analysis.tables import Clock, Table, counted, slice_name
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS, WEEK_MS, parse_time
from stream_detector.core.units import quantity
from stream_detector.web.html.series import Chart, curve_of, folded_table
from stream_detector.web.html.svg_chart import Span, draw_strip, time_labels

Body = Mapping[str, Any]

# These three bound the file's size, however many series and situations there are.
_MOST_LISTED = 500
_MOST_DETAILED = 30
_MOST_MEMBER_CHARTS = 6
_STEPS_BEFORE = 90  # enough values before a situation to show what is usual
_SEVERITY_RANKS = {"info": 0, "warning": 1, "critical": 2}


@dataclass
class _Situation:
    """All messages of one situation, merged. `peak` is the one with the highest score."""

    paged_ms: int
    peak: Body
    latest: Body
    members: dict[str, Body] = field(default_factory=dict)
    series: int = 0

    def add(self, message: Body) -> None:
        self.latest, self.series = message, max(self.series, message["series"])
        if message["status"] != "resolved" and _rank(message) >= _rank(self.peak):
            self.peak = message
        for member in message["members"]:
            name = str(Series(member["metric"], member["labels"]))
            if member["significance"] >= self.members.get(name, member)["significance"]:
                self.members[name] = member

    def span(self, data_end_ms: int) -> Span:
        ended_at = self.latest["ended_at"]
        end_ms = parse_time(ended_at) if ended_at else max(data_end_ms, self.paged_ms)
        return parse_time(self.latest["started_at"]), end_ms

    @property
    def title(self) -> str:
        if len(self.members) == 1 == self.series:
            return next(iter(self.members))
        return slice_name(self.peak["labels"]) or f"{self.series:,} series"

    @property
    def badge(self) -> str:
        severity = escape(self.peak["severity"])
        return f'<span class="badge {severity}">{severity}</span>'

    @property
    def duration(self) -> str:
        start_ms, end_ms = self.span(0)
        return _duration(end_ms - start_ms) if self.latest["ended_at"] else "open at the end"


def situation_sections(
    messages: Sequence[Body], charts: Sequence[Chart], zone: ZoneInfo
) -> Iterator[str]:
    """How often it would have paged, a list of when, and the worst situations in detail."""
    if not charts:
        return
    situations = _merge(messages)
    span = min(int(c.time_ms[0]) for c in charts), max(int(c.time_ms[-1]) for c in charts)
    yield f'<p class="verdict">{_headline(len(situations), span[1] - span[0])}</p>'
    if not situations:
        return
    clock = Clock((situation.paged_ms // 1000 * 1000 for situation in situations), zone)
    worst = sorted(situations, key=lambda situation: _rank(situation.peak), reverse=True)
    listed = sorted(worst[:_MOST_LISTED], key=lambda situation: situation.paged_ms)
    anchors = {id(one): f"situation-{n}" for n, one in enumerate(worst[:_MOST_DETAILED])}
    yield f'<section aria-label="Situations">{_timeline(listed, anchors, span, clock)}'
    yield _contents(listed, anchors, clock)
    if len(situations) > _MOST_DETAILED:
        yield f"<p>The worst {len(listed)} are listed, and the worst {_MOST_DETAILED} drawn.</p>"
    yield "</section>"
    by_title = {chart.title: chart for chart in charts}
    for situation in listed:
        if anchor := anchors.get(id(situation)):
            yield "".join(_section(situation, anchor, by_title, span, clock))
    yield '<h2 class="part">Series</h2>'


def _merge(messages: Sequence[Body]) -> list[_Situation]:
    situations: dict[str, _Situation] = {}
    for message in messages:
        first = _Situation(parse_time(message["timestamp"]), message, message)
        situations.setdefault(message["situation"], first).add(message)
    return list(situations.values())


def _rank(message: Body) -> tuple[int, float]:
    return _SEVERITY_RANKS[message["severity"]], message["score"]


def _duration(duration_ms: int) -> str:
    return quantity(duration_ms / 1000, "seconds", 2) if duration_ms else "one value"


def _headline(pages: int, length_ms: int) -> str:
    length = f"{length_ms / DAY_MS:,.0f} days" if length_ms >= 2 * DAY_MS else _duration(length_ms)
    if not pages:
        return f"<b>Nothing would have paged</b> in {length}."
    rate = f", or {pages * WEEK_MS / length_ms:.2g} a week" if length_ms >= 2 * WEEK_MS else ""
    return f"<b>{counted(pages, 'situation', 'situations')} would have paged</b> in {length}{rate}."


def _link(anchor: str | None, content: str) -> str:
    return f'<a href="#{anchor}">{content}</a>' if anchor else content


def _timeline(listed: list[_Situation], anchors: dict[int, str], span: Span, clock: Clock) -> str:
    parts = list(time_labels(span, clock.zone, 8))
    for situation in listed:
        left, right = (np.array(situation.span(span[1])) - span[0]) / max(span[1] - span[0], 1)
        place = f'x="{left:.2%}" width="{max(right - left, 0.004):.2%}" height="100%"'
        name = escape(f"{clock(situation.paged_ms)}: {situation.title}")
        bar = f'<rect class="{escape(situation.peak["severity"])}" {place}>'
        parts.append(_link(anchors.get(id(situation)), f"{bar}<title>{name}</title></rect>"))
    picture = f'<svg role="img" aria-label="When it would have paged">{"".join(parts)}</svg>'
    return f'<div class="plot timeline">{picture}</div>'


def _contents(listed: list[_Situation], anchors: dict[int, str], clock: Clock) -> str:
    rows = "".join(
        f'<tr><td class="words">{clock(one.paged_ms)}'
        f'<td class="words">{one.badge}{_link(anchors.get(id(one)), escape(one.title))}'
        f"<td>{one.series:,}<td>{one.duration}"
        for one in listed
    )
    header = '<tr><th class="words">paged at<th class="words">where<th>series<th>lasted'
    return f'<nav class="rows"><table>{header}{rows}</table></nav>'


def _section(
    situation: _Situation, anchor: str, charts: Mapping[str, Chart], data: Span, clock: Clock
) -> Iterator[str]:
    span, peak = situation.span(data[1]), situation.peak
    lasted = "lasted " * bool(situation.latest["ended_at"]) + situation.duration
    facts = f"Started {clock(span[0])} · paged {clock(situation.paged_ms)} · {lasted}"
    yield f'<section id="{anchor}"><h2>{situation.badge}{escape(situation.title)}</h2>'
    yield f'<p class="reason">{escape(peak["reason"])}</p><p>{facts}</p>'
    for event in peak["events"]:
        name = escape(event["title"] or event["kind"])
        yield f'<p class="note">Event at {clock(parse_time(event["start"]))}: {name}</p>'
    ranked = sorted(situation.members.items(), key=lambda pair: -pair[1]["significance"])
    drawn = [(charts[name], member) for name, member in ranked if name in charts]
    yield from _member_charts(drawn[:_MOST_MEMBER_CHARTS], span, data, clock)
    if len(ranked) > 1:
        rows = [
            [name, clock(parse_time(m["started_at"])), m["direction"], f"{m['significance']:,.1f}"]
            for name, m in ranked[:50]
        ]
        header = ["series", "since", "direction", "significance"]
        yield folded_table(Table("Members, the most telling first", header, rows, 3))
    yield "</section>"


def _member_charts(
    drawn: list[tuple[Chart, Body]], span: Span, data: Span, clock: Clock
) -> Iterator[str]:
    """The members on one time axis, in the order in which they went wrong."""
    if not drawn:
        return
    times = drawn[0][0].time_ms
    earlier_ms = int(times[max(int(times.searchsorted(span[0])) - _STEPS_BEFORE, 0)])
    before_ms = max(span[0] - earlier_ms, 2 * (span[1] - span[0]))
    shown = max(span[0] - before_ms, data[0]), min(span[1] + before_ms // 3, data[1])
    drawn = sorted(drawn, key=lambda pair: parse_time(pair[1]["started_at"]))
    yield '<div class="members">'
    for chart, member in drawn:
        first, end = chart.time_ms.searchsorted([shown[0], shown[1] + 1]).tolist()
        since_ms = parse_time(member["started_at"])
        caption = escape(f"{member['direction'].capitalize()} from {clock(since_ms)}")
        yield f'<div class="member"><p><b>{escape(chart.title)}</b>{caption}</p>'
        curve, is_last = curve_of(chart).cut(first, end), chart is drawn[-1][0]
        yield draw_strip(curve, clock, chart.title, shown, (since_ms, span[1]), is_last)
        yield "</div>"
    yield "</div>"
