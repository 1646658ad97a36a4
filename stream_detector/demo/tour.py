"""What the demo prints. Every figure in it comes from the worker."""

import urllib.parse
import urllib.request
from typing import Any

import click
import orjson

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

_COLOURS = {"firing": "red", "resolved": "green", "command": "yellow", "notice": "cyan"}
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
_REQUEST_S = 2


class Page:
    """The worker's HTTP server, seen from this machine."""

    def __init__(self, config: Config) -> None:
        host, port = config.listen_address
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        token = load_token(config)
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def get(self, path: str) -> bytes | None:
        """The answer at `path`, or None if there is none yet."""
        request = urllib.request.Request(self.url + path, headers=self._headers)
        try:
            with _DIRECT.open(request, timeout=_REQUEST_S) as answer:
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


def line_for(message: Message, page: Page, start_ms: int) -> str:
    """One alert, command or notice. Those that the history gave are dimmed."""
    body = message.body
    if message.topic == "alerts":
        kind, text = body["status"], body["reason"]
    elif message.topic == "commands":
        kind, text = "command", f"{body['action']} {body['process']} on {body['target']}"
    else:
        kind, text = "notice", body["text"]
    time_ms, series = parse_time(body["timestamp"]), Series(body["metric"], body["labels"])
    if time_ms < start_ms:
        return click.style(f"{_when(time_ms)}  {kind:8}  {series} (history): {text}", dim=True)
    label = click.style(f"{kind:8}", fg=_COLOURS[kind], bold=True)
    link = f"\n  {page.url}/#/incidents/{body['incident']}" if kind == "firing" else ""
    return f"{_when(time_ms)}  {label}  {series}: {text}{link}"


def _when(time_ms: int) -> str:
    return f"{to_datetime(time_ms):%Y-%m-%d %H:%M:%S}Z"


def _query(series: Series, start_ms: int, end_ms: int) -> str:
    labels = {"labels": orjson.dumps(series.labels).decode()} if series.labels else {}
    span = {"start": format_time(start_ms), "end": format_time(end_ms)}
    return urllib.parse.urlencode({"metric": series.metric, **labels, **span}, safe=":")
