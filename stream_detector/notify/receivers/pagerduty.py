"""One PagerDuty service, through the Events API v2."""

from collections.abc import Sequence
from typing import Any

import orjson

from stream_detector.config.report import PagerDutySettings
from stream_detector.core.messages import stable_id
from stream_detector.notify.items import Item, SituationItem
from stream_detector.notify.receivers.base import Receiver
from stream_detector.notify.receivers.http import post_json
from stream_detector.notify.render import Sender, describe, one_line, place

_MOST_SUMMARY_BYTES = 1024


class PagerDuty(Receiver):
    """Each situation or alert is one alert in PagerDuty, whatever becomes of its severity."""

    def __init__(self, name: str, settings: PagerDutySettings, sender: Sender) -> None:
        super().__init__(f"pagerduty.{name}", settings)
        self._url = settings.url
        self._sender = sender
        self._routing_key = self._secret("routing_key")

    async def send(self, items: Sequence[Item], now_ms: int) -> None:
        """Post one item's events. One that ended unseen is triggered first, to leave a record."""
        (item,) = items
        if not (item.resolved and item.announced):
            await self._post(item, "trigger", **self._description(item), now_ms=now_ms)
        if item.resolved:
            await self._post(item, "resolve", now_ms=now_ms)

    async def _post(self, item: Item, action: str, now_ms: int, **fields: Any) -> None:
        identity = item.key[:1] if isinstance(item, SituationItem) else item.key
        event = {
            "routing_key": self._routing_key,
            "event_action": action,
            "dedup_key": stable_id(self._sender.name, *identity),
            **fields,
        }
        await post_json(self._url, orjson.dumps(event), {}, self._tls, self._timeout_s, now_ms)

    def _description(self, item: Item) -> dict[str, Any]:
        entry = describe(item, self._sender)
        summary = f"{entry.subject}: {entry.reason}".encode()[:_MOST_SUMMARY_BYTES]
        details = {"reason": entry.reason, "time": entry.times, "details": entry.details}
        payload = {
            "summary": summary.decode(errors="ignore"),
            "source": place(item.latest["labels"]) or self._sender.name,
            "severity": item.severity,
            "timestamp": item.latest["started_at"],
            "component": next((one_line(series.metric, 200) for series in item.series), None),
            "group": self._sender.name,
            "class": one_line(item.first.get("rule", "situation"), 200),
            "custom_details": details | {entry.noun: item.key[0], "labels": item.latest["labels"]},
        }
        return {
            "payload": {name: value for name, value in payload.items() if value},
            "links": [{"href": entry.link, "text": f"Open the {entry.noun}"}],
            "client": self._sender.name,
            "client_url": entry.link,
        }
