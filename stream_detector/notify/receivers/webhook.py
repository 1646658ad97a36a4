"""Webhooks, signed as the Standard Webhooks specification says."""

import base64
import hmac
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import orjson

from stream_detector.config.report import WebhookSettings, checked_url
from stream_detector.core.messages import SCHEMA
from stream_detector.notify.items import Body, Item
from stream_detector.notify.receivers.base import Receiver
from stream_detector.notify.receivers.http import post_json
from stream_detector.notify.receivers.slack import MAX_ENTRIES, slack_message
from stream_detector.notify.render import Sender, digest, notification_id

_BASE64_PREFIX = "whsec_"
_MAX_SLACK_ALERTS = 10_000


class Webhook(Receiver):
    """A URL that takes whole messages as JSON, or a digest in Slack's form."""

    def __init__(self, name: str, settings: WebhookSettings, sender: Sender) -> None:
        super().__init__(f"webhooks.{name}", settings)
        self.send_resolved = settings.send_resolved
        self._sender = sender
        self._is_slack = settings.format == "slack"
        self._group_alerts(_MAX_SLACK_ALERTS if self._is_slack else settings.max_alerts)
        self._token = self._secret("token")
        self._key = self._signing_key()
        url = self._secret("url") or ""
        try:
            self._url = checked_url(url)
        except ValueError as error:
            raise self._wrong("url", str(error)) from None
        if self._token and "@" in urlsplit(url).netloc:
            raise self._wrong("token", "cannot be used with a URL that holds a login")

    async def send(self, items: Sequence[Item], now_ms: int) -> None:
        """Post one notification."""
        identity, seconds = notification_id(items), str(now_ms // 1000)
        body = orjson.dumps(self._payload(items, identity))
        headers = {"webhook-id": identity, "webhook-timestamp": seconds}
        if self._key:
            signature = hmac.digest(self._key, f"{identity}.{seconds}.".encode() + body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        await post_json(self._url, body, headers, self._tls, self._timeout_s, now_ms)

    def _payload(self, items: Sequence[Item], identity: str) -> dict[str, Any]:
        words = digest(items, self._sender, MAX_ENTRIES)
        if self._is_slack:
            return slack_message(words, self._sender.name)
        return {
            "schema": SCHEMA,
            "id": identity,
            "detector": self._sender.name,
            "summary": words.headline,
            "url": words.link,
            "alerts": [],
            self.sends: [
                message | {"url": self._sender.link(item)}
                for item in items
                for message in self._messages(item)
            ],
        }

    def _messages(self, item: Item) -> list[Body]:
        """The latest message, after the first if the receiver has not had that."""
        if item.announced or item.first == item.latest:
            return [item.latest]
        if item.resolved and not self.send_resolved:
            return [item.first]
        return [item.first, item.latest]

    def _signing_key(self) -> bytes | None:
        secret = self._secret("secret")
        if secret is None or not secret.startswith(_BASE64_PREFIX):
            return secret.encode() if secret else None
        encoded = secret.removeprefix(_BASE64_PREFIX)
        try:
            key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
        except ValueError:
            key = b""
        if not key:
            raise self._wrong("secret", f"what follows '{_BASE64_PREFIX}' must be base64")
        return key
