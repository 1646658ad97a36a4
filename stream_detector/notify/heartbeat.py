"""Passes heartbeats on to a dead man's switch, for as long as the whole path works.

A heartbeat takes the same path as a page: clock ticks go through every shard to the correlator,
which publishes it. So its arrival shows that those stages work, and its timestamp shows how far
behind they are. Faults off that path, such as one blocked input, show as a worker's problem.
"""

import asyncio

from prometheus_client import Gauge

from stream_detector.config.report import ReportSettings
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import SECOND_MS, format_duration, parse_time
from stream_detector.notify.items import HeartbeatItem
from stream_detector.notify.outbox import Outbox
from stream_detector.notify.receivers.base import DeliveryError, Receiver

_ANNOUNCE_EVERY_MS = 10 * SECOND_MS
_ERROR_LASTS_MS = 3 * _ANNOUNCE_EVERY_MS

LAST_SENT = Gauge(
    "stream_detector_last_heartbeat_timestamp_seconds",
    "When a receiver last took a heartbeat.",
    ["receiver"],
)


class ErrorAnnouncer:
    """Runs on every worker, and tells the one that notifies while this one has an error."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._next_ms = 0

    async def step(self, now_ms: int) -> None:
        """Do what is due at `now_ms`."""
        if now_ms >= self._next_ms and (errors := PROBLEMS.errors()):
            self._next_ms = now_ms + _ANNOUNCE_EVERY_MS
            await asyncio.to_thread(self._outbox.note_error, errors[0].text, now_ms)


class HeartbeatLoop:
    """Offers one receiver each heartbeat that is published from `now_ms` on, once."""

    def __init__(
        self, receiver: Receiver, outbox: Outbox, settings: ReportSettings, now_ms: int
    ) -> None:
        self._receiver = receiver
        self._outbox = outbox
        self._late_after_ms = settings.late_after
        self._latest_ms = now_ms - 1

    async def step(self, now_ms: int) -> None:
        """Do what is due at `now_ms`."""
        heartbeat = await asyncio.to_thread(self._outbox.heartbeat)
        if heartbeat is None or heartbeat.published_ms <= self._latest_ms:
            return
        self._latest_ms, name = heartbeat.published_ms, self._receiver.name
        obstacle = await asyncio.to_thread(self._obstacle, heartbeat, now_ms)
        if obstacle is None:
            try:
                await self._receiver.deliver([heartbeat], now_ms)
            except DeliveryError as error:
                obstacle = f"{error}."
        if obstacle is None:
            LAST_SENT.labels(name).set(now_ms / 1000)
            PROBLEMS.clear("heartbeat_missed", name)
        else:
            # As an error, this would itself withhold every later heartbeat.
            text = f"{name} gets no heartbeat: {obstacle}"
            PROBLEMS.report("heartbeat_missed", name, text, "warning")

    def _obstacle(self, heartbeat: HeartbeatItem, now_ms: int) -> str | None:
        if errors := PROBLEMS.errors():
            return errors[0].text
        announced_ms, text = self._outbox.last_error()
        if now_ms - announced_ms < _ERROR_LASTS_MS:
            return text
        lag_ms = now_ms - parse_time(heartbeat.latest["timestamp"])
        if lag_ms > self._late_after_ms:
            return f"the detector is {format_duration(lag_ms // 1000 * 1000)} behind its input."
        return None
