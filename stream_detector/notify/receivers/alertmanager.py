"""One instance of Prometheus Alertmanager, through its API v2."""

import base64
import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import orjson

from stream_detector.config.report import AlertmanagerSettings
from stream_detector.core.times import MINUTE_MS, SECOND_MS, format_time, parse_time
from stream_detector.notify.receivers.base import Alert, Receiver
from stream_detector.notify.receivers.http import post_json
from stream_detector.notify.render import Sender

_FIGURES = ("value", "expected", "lower", "upper", "significance")
_RESENDS_MISSED = 4
_CLOCK_SKEW_MS = 5 * SECOND_MS


class Alertmanager(Receiver):
    """Each instance of a cluster is a receiver of its own, and the others are its twins."""

    max_alerts = 500
    groups_alerts = True

    def __init__(self, name: str, settings: AlertmanagerSettings, url: str, sender: Sender) -> None:
        super().__init__(f"alertmanagers.{name}", settings)
        self.twins = [_instance(self.name, twin) for twin in settings.urls]
        self.name = _instance(self.name, url)
        self.resend_every_ms = settings.resend_every
        self._settings = settings
        self._sender = sender
        self._url = f"{url}/api/v2/alerts"
        self._headers = {}
        if token := self._secret("token"):
            self._headers["Authorization"] = f"Bearer {token}"
        elif password := self._secret("password"):
            login = base64.b64encode(f"{settings.username}:{password}".encode())
            self._headers["Authorization"] = f"Basic {login.decode()}"

    async def send(self, alerts: Sequence[Alert], now_ms: int) -> None:
        """Post `alerts`. Of two incidents with the same labels, the one that ends later counts."""
        by_labels = {}
        for alert in sorted(alerts, key=lambda alert: self._end_ms(alert, now_ms)):
            postable = self._postable(alert, now_ms)
            by_labels[frozenset(postable["labels"].items())] = postable
        body = orjson.dumps(list(by_labels.values()))
        await post_json(self._url, body, self._headers, self._tls, self._timeout_s)

    def _postable(self, alert: Alert, now_ms: int) -> dict[str, Any]:
        message = alert.opening
        end_ms = self._end_ms(alert, now_ms)
        figures = {name: message.get(name) for name in _FIGURES}
        annotations = {
            "summary": f"{alert.series}: {message['reason']}",
            "description": message["reason"],
            "incident": message["incident"],
            "started_at": message["started_at"],
            **({"ended_at": alert.resolved["ended_at"]} if alert.resolved else {}),
            **{name: f"{n:.10g}" for name, n in figures.items() if isinstance(n, int | float)},
        }
        return {
            "labels": self._labels(message),
            "annotations": annotations,
            "startsAt": format_time(min(parse_time(message["started_at"]), now_ms, end_ms)),
            "endsAt": format_time(end_ms),
            "generatorURL": self._sender.link(alert),
        }

    def _end_ms(self, alert: Alert, now_ms: int) -> int:
        """Alertmanager reads `endsAt` against its own clock, so event time cannot set it."""
        if alert.resolved is None:
            return now_ms + max(_RESENDS_MISSED * self._settings.resend_every, 2 * MINUTE_MS)
        if not alert.heard:  # Alertmanager tells nobody of an alert that arrives ended.
            return now_ms + self._settings.show_missed_for
        return min(parse_time(alert.resolved["ended_at"]), now_ms - _CLOCK_SKEW_MS)

    def _labels(self, message: dict[str, Any]) -> dict[str, str]:
        labels = {
            "detector": self._sender.name,
            **self._settings.labels,
            "alertname": message["rule"],
            "metric": message["metric"],
            "severity": message["severity"],
        }
        for given, value in sorted(message["labels"].items()):
            name = re.sub(r"[^a-zA-Z0-9_]|^(?=[0-9])|^$", "_", given)
            while name in labels:
                name = f"exported_{name}"
            labels[name] = value
        return {name: value for name, value in labels.items() if value}


def _instance(table: str, url: str) -> str:
    parts = urlsplit(url)
    return f"{table}@{parts.netloc}{parts.path}"
