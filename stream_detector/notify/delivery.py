"""Takes alerts or situations to one receiver, the most severe first, until it has them."""

import asyncio
import itertools
import logging
from collections.abc import Iterable, Sequence

from prometheus_client import Gauge

from stream_detector.config.report import ReportSettings
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import MINUTE_MS, SECOND_MS, format_duration
from stream_detector.notify.items import Item
from stream_detector.notify.outbox import WINDOW_ITEMS, Outbox
from stream_detector.notify.receivers.base import (
    DeliveryError,
    PartlyDeliveredError,
    Receiver,
    RefusedError,
)
from stream_detector.notify.set_aside import SetAside

# After this many requests the outbox is read again, so that a more severe item can go first.
_REQUESTS_PER_STEP = 50
_PROBLEM_AFTER_MS = MINUTE_MS
_TAKE_TURNS_AFTER_FAILURES = 3
_DROPPED_SHOWS_S = 3600

_BY = ["receiver"]
PENDING = Gauge("stream_detector_pending_alerts", "Alerts or situations yet to be sent.", _BY)
OLDEST = Gauge("stream_detector_oldest_pending_alert_seconds", "The longest such wait.", _BY)

_log = logging.getLogger(__name__)


class DeliveryLoop:
    """One receiver's timers. What is left to send is always read from the outbox.

    `failing` is shared by all loops: the names of the receivers whose latest try failed.
    """

    def __init__(
        self, receiver: Receiver, outbox: Outbox, settings: ReportSettings, failing: set[str]
    ) -> None:
        self._receiver = receiver
        self._outbox = outbox
        self._settings = settings
        self._failing = failing
        self._set_aside = SetAside(receiver.name, settings.max_backoff)
        self._revision = 0
        self._waiting: dict[str, int] = {}  # When each item that is not yet taken was published.
        self._partly_sent: set[str] = set()  # Items that wait for `_next_partly_ms`.
        self._size = receiver.max_items
        self._failures = self._failing_since_ms = 0
        self._next_ms = self._next_group_ms = self._next_resend_ms = self._next_partly_ms = 0

    async def step(self, now_ms: int) -> None:
        """Do what is due at `now_ms`."""
        if now_ms >= self._next_ms:
            try:
                await self._send_pending(now_ms)
                await self._resend_firing(now_ms)
                await self._retry_set_aside(now_ms)
            except DeliveryError as error:
                self._next_ms = self._back_off(error, now_ms)
            else:
                if not self._waiting:
                    self._recover()
        self._set_aside.report(now_ms)
        PENDING.labels(self._receiver.name).set(len(self._waiting))
        oldest_ms = min(self._waiting.values(), default=now_ms)
        OLDEST.labels(self._receiver.name).set(max(now_ms - oldest_ms, 0) / 1000)

    async def _send_pending(self, now_ms: int) -> None:
        must_wait = self._receiver.waits_for_group and self._waiting.keys() <= self._partly_sent
        self._report_expired(now_ms)
        items = await asyncio.to_thread(self._pending, now_ms)
        self._waiting = {item.id: item.published_ms for item in items}
        if must_wait and self._waiting.keys() - self._partly_sent:
            self._next_ms = max(now_ms + self._settings.group_wait, self._next_group_ms)
        if now_ms < self._next_ms:
            return
        if now_ms >= self._next_partly_ms:
            self._partly_sent.clear()
        queue = [item for item in items if item.id not in self._partly_sent]
        queue.sort(key=lambda item: -item.rank)
        if queue and self._receiver.max_items == 1 and self._failures >= _TAKE_TURNS_AFTER_FAILURES:
            # The receiver may fail on the first item alone, which must not block the others.
            queue.insert(0, queue.pop(self._failures % len(queue)))
        await self._deliver(queue, now_ms, range(_REQUESTS_PER_STEP))

    def _pending(self, now_ms: int) -> list[Item]:
        found, following = self._outbox.pending(self._receiver, self._revision, now_ms)
        wanted = self._sendable(found)
        self._revision = wanted[0].revision if wanted else following
        return wanted

    def _sendable(self, items: list[Item]) -> list[Item]:
        return [i for i in items if self._receiver.wants(i) and not self._set_aside.holds(i)]

    async def _resend_firing(self, now_ms: int) -> None:
        if self._receiver.resend_every_ms is None or now_ms < self._next_resend_ms:
            return
        revision, more = 0, True
        while more:
            firing, revision = await asyncio.to_thread(
                self._outbox.firing, self._receiver, revision
            )
            more = len(firing) == WINDOW_ITEMS
            await self._deliver(self._sendable(firing), now_ms, itertools.count())
        self._next_resend_ms = now_ms + self._receiver.resend_every_ms

    async def _retry_set_aside(self, now_ms: int) -> None:
        """Try one refused item. If it is taken, the receiver has changed, so try them all."""
        if (entry := self._set_aside.next_try(now_ms)) is None:
            return
        found, following = await asyncio.to_thread(
            self._outbox.pending, self._receiver, entry.revision, now_ms
        )
        owed = {item.key: item for item in found}
        self._set_aside.keep_only(owed, range(entry.revision, following))
        if item := owed.get(entry.key):
            await self._deliver([item], now_ms, range(1))
            if not self._set_aside.holds(item):
                self._revision = min([self._revision, *self._set_aside.reopen()])

    async def _deliver(self, queue: list[Item], now_ms: int, requests: Iterable[int]) -> None:
        """Send `queue` in groups. A refusal halves the group's size, and a success doubles it."""
        for _ in requests:
            if not (group := queue[: self._size]):
                self._size = self._receiver.max_items
                return
            try:
                await self._receiver.deliver(group, now_ms)
            except RefusedError as error:
                if len(group) > 1:
                    self._size = len(group) // 2
                    continue
                self._waiting.pop(group[0].id, None)
                self._set_aside.add(group[0], f"{' '.join(group[0].key):.200}, {error}", now_ms)
            except PartlyDeliveredError as error:
                if not self._partly_sent:
                    self._next_partly_ms = self._back_off(error, now_ms)
                self._partly_sent.update(item.id for item in group)
            else:
                await self._note_taken(group, now_ms)
                self._size = min(2 * self._size, self._receiver.max_items)
            del queue[: len(group)]

    async def _note_taken(self, group: Sequence[Item], now_ms: int) -> None:
        """Write receipts, except for reminders of what the receiver already had."""
        new = [item for item in group if item.id in self._waiting or self._set_aside.holds(item)]
        await asyncio.to_thread(self._outbox.note_taken, self._receiver, new, now_ms)
        for item in group:
            self._waiting.pop(item.id, None)
            self._set_aside.discard(item.key)
        self._next_group_ms = now_ms + self._settings.group_interval
        self._recover()

    def _back_off(self, error: DeliveryError, now_ms: int) -> int:
        """Report a failure, and give the time of the next try."""
        name = self._receiver.name
        if not self._failures:
            self._failing_since_ms = now_ms
        doubled_ms = SECOND_MS << min(self._failures, 30)
        wait_ms = max(min(doubled_ms, self._settings.max_backoff), error.retry_after_ms)
        self._failures += 1
        self._failing.add(name)
        text = "%s: %s; waiting to be sent: %d; next try in %s"
        _log.warning(text, name, error, len(self._waiting), format_duration(wait_ms))
        if error.lasting or now_ms + wait_ms - self._failing_since_ms >= _PROBLEM_AFTER_MS:
            is_cut_off = self._failing.issuperset(self._receiver.peers)
            text = f"{name} is failing: {error}. Its notifications are kept and tried again."
            PROBLEMS.report("receiver_failing", name, text, "error" if is_cut_off else "warning")
        return now_ms + wait_ms

    def _recover(self) -> None:
        if self._failures:
            _log.info("%s is no longer failing", self._receiver.name)
            self._failures = 0
            self._failing.discard(self._receiver.name)
            PROBLEMS.clear("receiver_failing", self._receiver.name)

    def _report_expired(self, now_ms: int) -> None:
        name, limit_ms = self._receiver.name, self._settings.give_up_after
        if lost := sum(now_ms - since_ms >= limit_ms for since_ms in self._waiting.values()):
            text = (
                f"{name}: giving up on the {self._receiver.sends} ({lost}) that it has not taken"
                f" in {format_duration(limit_ms)}."
            )
            PROBLEMS.report("notification_dropped", name, text, lasts_s=_DROPPED_SHOWS_S)
