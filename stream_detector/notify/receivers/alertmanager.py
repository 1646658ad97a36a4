"""One instance of Prometheus Alertmanager, through its API v2."""

import base64
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import orjson

from stream_detector.config.report import AlertmanagerSettings
from stream_detector.core.times import MINUTE_MS, SECOND_MS, format_time, parse_time
from stream_detector.notify.items import HeartbeatItem, Item, SituationItem
from stream_detector.notify.receivers.base import Receiver
from stream_detector.notify.receivers.http import post_json
from stream_detector.notify.render import Sender, describe, place

_MOST_ITEMS = 500
_FIGURES = ("value", "expected", "lower", "upper", "significance")
_RESENDS_MISSED = 4
_HEARTBEATS_MISSED = 3
_CLOCK_SKEW_MS = 5 * SECOND_MS


class _Posting(NamedTuple):
    """One alert in Alertmanager's sense. Its labels are its identity."""

    labels: dict[str, str]
    annotations: dict[str, str]
    start_ms: int
    end_ms: int


class Alertmanager(Receiver):
    """Each instance of a cluster is a receiver of its own, and all of them are its peers."""

    def __init__(
        self,
        name: str,
        settings: AlertmanagerSettings,
        url: str,
        sender: Sender,
        heartbeat_every_ms: int | None,
    ) -> None:
        super().__init__(f"alertmanagers.{name}", settings)
        self.peers = [_instance(self.name, peer) for peer in settings.urls]
        self.name = _instance(self.name, url)
        self.max_items = _MOST_ITEMS
        self.resend_every_ms = settings.resend_every
        self._heartbeat_lasts_ms = _HEARTBEATS_MISSED * (heartbeat_every_ms or 0)
        self._settings = settings
        self._sender = sender
        self._url = f"{url}/api/v2/alerts"
        self._headers = {}
        if token := self._secret("token"):
            self._headers["Authorization"] = f"Bearer {token}"
        elif password := self._secret("password"):
            login = base64.b64encode(f"{settings.username}:{password}".encode())
            self._headers["Authorization"] = f"Basic {login.decode()}"

    async def send(self, items: Sequence[Item], now_ms: int) -> None:
        """Post `items`. Of two incidents with the same labels, the one that ends later counts."""
        postings = [(each, item) for item in items for each in self._postings(item, now_ms)]
        by_labels: dict[object, dict[str, Any]] = {}
        for posting, item in sorted(postings, key=lambda pair: pair[0].end_ms):
            by_labels[frozenset(posting.labels.items())] = {
                "labels": posting.labels,
                "annotations": posting.annotations,
                "startsAt": format_time(min(posting.start_ms, now_ms, posting.end_ms)),
                "endsAt": format_time(posting.end_ms),
                "generatorURL": self._sender.link(item),
            }
        body = orjson.dumps(list(by_labels.values()))
        await post_json(self._url, body, self._headers, self._tls, self._timeout_s, now_ms)

    def _postings(self, item: Item, now_ms: int) -> Iterator[_Posting]:
        if isinstance(item, HeartbeatItem):
            labels = self._labels({"alertname": "heartbeat", "severity": "none"}, {})
            summary = {"summary": describe(item, self._sender).subject}
            yield _Posting(labels, summary, now_ms, now_ms + self._heartbeat_lasts_ms)
        elif isinstance(item, SituationItem):
            yield from self._situation_postings(item, now_ms)
        else:
            yield self._alert_posting(item, now_ms)

    def _alert_posting(self, item: Item, now_ms: int) -> _Posting:
        body = item.first
        own = {"alertname": body["rule"], "metric": body["metric"], "severity": item.severity}
        figures = {name: body.get(name) for name in _FIGURES}
        annotations = {
            "summary": f"{item.series[0]}: {body['reason']}",
            "description": body["reason"],
            "incident": body["incident"],
            **_span(item),
            **{name: f"{n:.10g}" for name, n in figures.items() if isinstance(n, int | float)},
        }
        labels = self._labels(own, body["labels"])
        if body.get("granularity"):  # A day's total and a single value can be anomalous at once.
            labels.setdefault("granularity", body["granularity"])
        end_ms = self._end_ms(item, bool(item.announced_as), now_ms)
        return _Posting(labels, annotations, parse_time(body["started_at"]), end_ms)

    def _situation_postings(self, item: SituationItem, now_ms: int) -> Iterator[_Posting]:
        """Labels come from the first message, so they stay the same while the situation spreads.

        Routes need the severity as a label, so a rise is a second alert. The first goes on until
        the situation ends, because ending it would tell its receivers that the fault is over.
        """
        entry = describe(item, self._sender)
        annotations = {
            "summary": entry.subject,
            "description": "\n".join([entry.reason, *entry.details, entry.times]),
            "place": place(item.latest["labels"]),
            "series": str(item.latest["series"]),
            **_span(item),
        }
        members = item.first["members"]
        shared = set.intersection(*(set(m["labels"].items()) for m in members)) if members else ()
        own = {"alertname": "situation", "situation": item.key[0]}
        if len(metrics := {member["metric"] for member in members}) == 1:
            own["metric"] = metrics.pop()
        shown = item.announced_severities
        for severity in dict.fromkeys([item.severity, *shown]):
            labels = self._labels(own | {"severity": severity}, dict(shared) | item.first["labels"])
            end_ms = self._end_ms(item, severity in shown, now_ms)
            yield _Posting(labels, annotations, parse_time(item.first["started_at"]), end_ms)

    def _end_ms(self, item: Item, was_shown: bool, now_ms: int) -> int:
        """Alertmanager reads `endsAt` against its own clock, so event time cannot set it."""
        if not item.resolved:
            return now_ms + max(_RESENDS_MISSED * self._settings.resend_every, 2 * MINUTE_MS)
        if not was_shown:  # Alertmanager notifies nobody of an alert that arrives ended.
            return now_ms + self._settings.show_missed_for
        return min(parse_time(item.latest["ended_at"]), now_ms - _CLOCK_SKEW_MS)

    def _labels(self, own: Mapping[str, str], of_series: Mapping[str, str]) -> dict[str, str]:
        labels = {"detector": self._sender.name, **self._settings.labels, **own}
        for given, value in sorted(of_series.items()):
            name = _label_name(given)
            while name in labels:
                name = f"exported_{name}"
            labels[name] = value
        return {name: value for name, value in labels.items() if value}


def _label_name(given: str) -> str:
    """A name that Alertmanager accepts. One in another script keeps its letters, as code points."""
    if given.isascii():
        return re.sub(r"[^a-zA-Z0-9_]|^(?=[0-9])|^$", "_", given)
    doubled = given.replace("_", "__")
    return "U__" + re.sub(r"[^a-zA-Z0-9_]", lambda found: f"_{ord(found[0]):x}_", doubled)


def _span(item: Item) -> dict[str, str]:
    ended = {"ended_at": item.latest["ended_at"]} if item.resolved else {}
    return {"started_at": item.latest["started_at"], **ended}


def _instance(table: str, url: str) -> str:
    parts = urlsplit(url)
    return f"{table}@{parts.netloc}{parts.path}"
