"""Takes alerts to one receiver: in groups, in order, and again until it has them."""

import asyncio
import logging
from collections.abc import Iterator, Sequence

from prometheus_client import Counter, Gauge

from stream_detector.config.report import ReportSettings
from stream_detector.core.times import SECOND_MS, format_duration
from stream_detector.notify.outbox import WINDOW_ALERTS, Outbox
from stream_detector.notify.receivers.base import Alert, DeliveryError, Receiver

_BY = ["receiver"]
_SENT = Counter("stream_detector_notifications_sent", "Notifications that were taken.", _BY)
_FAILED = Counter("stream_detector_notifications_failed", "Tries that failed.", _BY)
PENDING = Gauge("stream_detector_pending_alerts", "Alerts that wait to be sent.", _BY)
OLDEST = Gauge("stream_detector_oldest_pending_alert_seconds", "The longest such wait.", _BY)

_log = logging.getLogger(__name__)


class DeliveryLoop:
    """Holds only timers: what is left to send is always read from the outbox."""

    def __init__(self, receiver: Receiver, outbox: Outbox, settings: ReportSettings) -> None:
        self._receiver = receiver
        self._outbox = outbox
        self._settings = settings
        self._sent, self._failed = _SENT.labels(receiver.name), _FAILED.labels(receiver.name)
        self._revision = 0
        self._waiting: list[int] = []  # When each alert that is not yet taken was said.
        self._failures = 0
        self._next_ms = 0
        self._next_group_ms = 0
        self._next_resend_ms = 0

    async def step(self, now_ms: int) -> None:
        """Do what is due at `now_ms`."""
        if now_ms >= self._next_ms:
            try:
                await self._send_news(now_ms)
                await self._resend(now_ms)
            except DeliveryError as error:
                self._back_off(error, now_ms)
        PENDING.labels(self._receiver.name).set(len(self._waiting))
        oldest_ms = min(self._waiting, default=now_ms)
        OLDEST.labels(self._receiver.name).set(max(now_ms - oldest_ms, 0) / 1000)

    async def _send_news(self, now_ms: int) -> None:
        has_waited = bool(self._waiting) or self._receiver.groups_alerts
        self._give_up(now_ms)
        alerts = await asyncio.to_thread(self._pending, now_ms)
        self._waiting = [alert.published_ms for alert in alerts]
        if alerts and not has_waited:
            self._next_ms = max(now_ms + self._settings.group_wait, self._next_group_ms)
        if now_ms < self._next_ms:
            return
        for some in self._notifications(alerts):
            await self._send(some, now_ms)
            await asyncio.to_thread(self._outbox.note_told, self._receiver.name, some, now_ms)
            del self._waiting[: len(some)]
            self._next_group_ms = now_ms + self._settings.group_interval

    def _pending(self, now_ms: int) -> list[Alert]:
        receiver = self._receiver
        found, following = self._outbox.pending(
            receiver.name, receiver.twins, self._revision, now_ms
        )
        wanted = [alert for alert in found if receiver.wants(alert)]
        self._revision = wanted[0].revision if wanted else following
        return wanted

    async def _resend(self, now_ms: int) -> None:
        if self._receiver.resend_every_ms is None or now_ms < self._next_resend_ms:
            return
        revision, more = 0, True
        while more:
            firing, revision = await asyncio.to_thread(self._outbox.firing, revision)
            more = len(firing) == WINDOW_ALERTS
            for some in self._notifications([a for a in firing if self._receiver.wants(a)]):
                await self._send(some, now_ms)
        self._next_resend_ms = now_ms + self._receiver.resend_every_ms

    def _notifications(self, alerts: Sequence[Alert]) -> Iterator[Sequence[Alert]]:
        most = self._receiver.max_alerts
        return (alerts[start : start + most] for start in range(0, len(alerts), most))

    async def _send(self, alerts: Sequence[Alert], now_ms: int) -> None:
        await self._receiver.send(alerts, now_ms)
        self._sent.inc()
        if self._failures:
            _log.info("%s takes notifications again", self._receiver.name)
            self._failures = 0

    def _back_off(self, error: DeliveryError, now_ms: int) -> None:
        self._failed.inc()
        doubled_ms = SECOND_MS << min(self._failures, 30)
        wait_ms = max(min(doubled_ms, self._settings.max_backoff), error.retry_after_ms)
        self._failures += 1
        self._next_ms = now_ms + wait_ms
        text = "%s: %s; alerts waiting: %d; next try in %s"
        _log.warning(text, self._receiver.name, error, len(self._waiting), format_duration(wait_ms))

    def _give_up(self, now_ms: int) -> None:
        limit_ms = self._settings.give_up_after
        if lost := sum(now_ms - published_ms >= limit_ms for published_ms in self._waiting):
            text = "%s: giving up on the alerts (%d) that it has not taken in %s"
            _log.error(text, self._receiver.name, lost, format_duration(limit_ms))
