"""What the demo prints. Every figure in it comes from the worker."""

import time
import urllib.parse
import urllib.request
from collections.abc import Iterable, Iterator
from typing import Any

import click
import orjson

from stream_detector.analysis.tables import counted
from stream_detector.config.addresses import listen_url
from stream_detector.config.root import Config
from stream_detector.core.messages import Message
from stream_detector.core.series import Series
from stream_detector.core.text import amount
from stream_detector.core.times import (
    DAY_MS,
    HOUR_MS,
    WEEK_MS,
    format_time,
    parse_time,
    to_datetime,
)
from stream_detector.demo.shop import DATABASE, ORDERS, TICKETS, Shop
from stream_detector.web.http.guards import load_token
from stream_detector.web.http.tls import own_context

_COLOURS = {
    "PAGE": "red",
    "updated": "red",
    "firing": "yellow",
    "resolved": "green",
    "command": "magenta",
    "notice": "cyan",
}
_BURST_GAP_S = 5
_REQUEST_S = 2


class Page:
    """The worker's HTTP server, seen from this machine."""

    def __init__(self, config: Config) -> None:
        self.url = listen_url(config)
        token = load_token(config)
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        tls = urllib.request.HTTPSHandler(context=own_context(config.http))
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), tls)

    def get(self, path: str) -> bytes | None:
        """The answer at `path`, or None if there is none yet."""
        return self.post(path, None)

    def post(self, path: str, body: bytes | None) -> bytes | None:
        """The answer to `body`, or None if it was not taken."""
        request = urllib.request.Request(self.url + path, body, self._headers)
        try:
            with self._opener.open(request, timeout=_REQUEST_S) as answer:
                return bytes(answer.read())
        except OSError:
            return None

    def value_at(self, series: Series, time_ms: int) -> dict[str, Any] | None:
        """The first judged value from `time_ms` on, once the worker has it."""
        query = _query(series, time_ms, time_ms + HOUR_MS)
        answer = self.get(f"/api/v1/history?{query}&resolution=raw")
        return next(iter(orjson.loads(answer)["history"]), None) if answer else None

    def chart(self, series: Series, start_ms: int, end_ms: int) -> str:
        """The address of a series' chart."""
        return f"{self.url}/#/series?{_query(series, start_ms, end_ms)}"


def sights(shop: Shop, page: Page) -> str | None:
    """What the worker made of the history, or None while it has not got through it."""
    stops = (
        ("A daily wave", ORDERS, shop.start_ms - HOUR_MS, 3 * DAY_MS),
        (f"A holiday, {shop.holiday_name}", TICKETS, shop.holiday_ms + 7 * HOUR_MS, WEEK_MS),
        ("A monthly job", DATABASE, shop.job_ms + HOUR_MS, 3 * DAY_MS),
    )
    paragraphs = []
    for title, series, time_ms, around_ms in stops:
        if (point := page.value_at(series, time_ms)) is None:
            return None
        figures = (
            f"{series} was {amount(point['value'])} at {_when(parse_time(point['timestamp']))}"
        )
        if series != ORDERS and (ordinary := page.value_at(series, time_ms - 3 * WEEK_MS)):
            figures += f", against {amount(ordinary['value'])} three weeks before"
        verdict = "An anomaly" if point["anomaly"] else "No alert"
        band = f"the worker expected {amount(point['lower'])} to {amount(point['upper'])}"
        link = page.chart(series, time_ms - around_ms, min(time_ms + around_ms, shop.start_ms))
        heading = click.style(title, bold=True)
        paragraphs.append(f"\n{heading}: {figures}.\n  {verdict}: {band}.\n  {link}\n")
    return "".join(paragraphs)


class Narrator:
    """Turns the worker's messages into lines, and after a burst of alerts counts the pages."""

    def __init__(self, page: Page, start_ms: int) -> None:
        self._url, self._start_ms = page.url, start_ms
        self._alerts, self._last_alert_s = 0, 0.0
        self._links: list[str] = []

    def lines(self, messages: Iterable[Message]) -> Iterator[str]:
        """The lines that are due."""
        for message in sorted(messages, key=lambda m: (m.body["timestamp"], m.topic)):
            if line := self._line(message):
                yield line
        if self._alerts and self._links and time.monotonic() > self._last_alert_s + _BURST_GAP_S:
            pages = counted(len(self._links), "page", "pages")
            tally = click.style(f"{counted(self._alerts, 'alert', 'alerts')}, {pages}:", bold=True)
            yield f"\n{tally} {' '.join(self._links)}\n"
            self._alerts, self._links = 0, []

    def _line(self, message: Message) -> str | None:
        """Messages that the history gave are dimmed."""
        body, (kind, text) = message.body, _summary(message)
        if kind is None:
            return None
        time_ms = parse_time(body["timestamp"])
        name = Series(body["metric"], body["labels"]) if body.get("metric") else "situation"
        if time_ms < self._start_ms:
            return click.style(f"{_when(time_ms)}  {kind:8}  {name} (history): {text}", dim=True)
        if kind == "firing":
            self._alerts, self._last_alert_s = self._alerts + 1, time.monotonic()
        elif kind == "PAGE":
            self._links.append(f"{self._url}/#/situations/{body['situation']}")
            text += f"\n  {self._links[-1]}"
        label = click.style(f"{kind:8}", fg=_COLOURS[kind], bold=True, reverse=kind == "PAGE")
        return f"{_when(time_ms)}  {label}  {name}: {text}"


def _summary(message: Message) -> tuple[str | None, str]:
    """A message's kind and text. One that is not worth a line has no kind."""
    body = message.body
    if message.topic == "commands":
        return "command", f"{body['action']} {body['process']} on {body['target']}"
    if message.topic == "notices":
        return None if body["kind"] == "heartbeat" else "notice", body["text"]
    is_page = message.topic == "situations" and body["status"] == "firing"
    return "PAGE" if is_page else body["status"], body["reason"]


def _when(time_ms: int) -> str:
    return f"{to_datetime(time_ms):%Y-%m-%d %H:%M:%S}Z"


def _query(series: Series, start_ms: int, end_ms: int) -> str:
    labels = {"labels": orjson.dumps(series.labels).decode()} if series.labels else {}
    span = {"start": format_time(start_ms), "end": format_time(end_ms)}
    return urllib.parse.urlencode({"metric": series.metric, **labels, **span}, safe=":")
