"""What all receivers have in common."""

import abc
import logging
import ssl
from collections.abc import Sequence

from prometheus_client import Counter

from stream_detector.config.base import FieldError
from stream_detector.config.report import ReceiverSettings
from stream_detector.notify.items import Item
from stream_detector.report.records import SEVERITIES

_BY = ["receiver"]
_SENT = Counter("stream_detector_notifications_sent", "Notifications that were taken.", _BY)
_FAILED = Counter("stream_detector_notifications_failed", "Tries that failed.", _BY)

_log = logging.getLogger(__name__)


class DeliveryError(Exception):
    """A receiver did not take a notification, and would take no other now.

    The text is fit for a log: it holds no secret. A `lasting` failure needs an operator.
    """

    def __init__(self, cause: str, retry_after_ms: int = 0, *, lasting: bool = False) -> None:
        super().__init__(cause)
        self.retry_after_ms = retry_after_ms
        self.lasting = lasting


class RefusedError(DeliveryError):
    """A receiver objects to this notification's size or content, and may take a part of it."""


class PartlyDeliveredError(DeliveryError):
    """Some recipients have the notification. Sending it again reaches only the others."""


class Receiver(abc.ABC):
    """Somewhere that notifications go. `table` is where it is set up, such as `webhooks.chat`."""

    max_items = 1
    """The most items in one notification."""
    waits_for_group = False
    """Whether an item waits for others to share its notification."""
    resend_every_ms: int | None = None
    """How often it must be reminded of an item that still fires."""
    send_resolved = True

    def __init__(self, table: str, settings: ReceiverSettings) -> None:
        self.name = table
        self.peers: Sequence[str] = (table,)
        """The receivers, this one among them, of which any one is enough to reach a person."""
        self.sends = settings.send
        self._table = table
        self._common = settings
        self._timeout_s = settings.timeout / 1000
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca_file)
        except OSError:
            raise self._wrong("ca_file", "holds no PEM certificate that can be read") from None

    def wants(self, item: Item) -> bool:
        """Whether the settings ask for `item`. Filters do not apply once its start was sent."""
        if item.announced:
            return self.send_resolved or not item.resolved
        is_severe = item.rank >= SEVERITIES.index(self._common.min_severity)
        return is_severe and any(map(self._common.match.covers, item.series))

    def start_counting(self) -> None:
        """Show the counters at zero, so that Prometheus sees their first increase."""
        _SENT.labels(self.name)
        _FAILED.labels(self.name)

    async def deliver(self, items: Sequence[Item], now_ms: int) -> None:
        """`send`, and count the outcome. A lone item that is refused is tried in a shorter form."""
        try:
            await self._try(items, now_ms)
        except RefusedError:
            if len(items) > 1 or (shorter := items[0].shortened()) == items[0]:
                raise
            await self._try([shorter], now_ms)

    @abc.abstractmethod
    async def send(self, items: Sequence[Item], now_ms: int) -> None:
        """Send one notification, or raise the DeliveryError that fits."""

    async def _try(self, items: Sequence[Item], now_ms: int) -> None:
        try:
            await self.send(items, now_ms)
        except Exception as error:
            _FAILED.labels(self.name).inc()
            if isinstance(error, DeliveryError):
                raise
            # A message that cannot be put into words would otherwise stop every start.
            _log.debug("%s: a notification could not be made", self.name, exc_info=True)
            raise RefusedError(f"it could not be written ({type(error).__name__})") from None
        _SENT.labels(self.name).inc()

    def _group_alerts(self, most: int) -> None:
        """Let up to `most` alerts share a notification. A situation always has its own, at once."""
        if self.sends == "alerts":
            self.max_items, self.waits_for_group = most, True

    def _secret(self, key: str) -> str | None:
        """The setting `key`, or the line in the file that `key_file` names."""
        if not self._common.has(key):
            return None
        if path := getattr(self._common, f"{key}_file"):
            key = f"{key}_file"
            try:
                text = path.read_text(encoding="utf-8-sig")
            except (OSError, UnicodeDecodeError) as error:
                cause = error.strerror if isinstance(error, OSError) else "not UTF-8"
                raise self._wrong(key, f"{path}: {cause}") from None
        else:
            text = getattr(self._common, key).get_secret_value()
        secret: str = text.rstrip("\r\n")
        if not secret or not secret.isprintable():
            raise self._wrong(key, "must hold one line of text")
        return secret

    def _wrong(self, key: str, problem: str) -> FieldError:
        return FieldError("", f"report.{self._table}.{key}", problem)
