"""The items that a receiver refuses for their content. They wait here, and block no others.

They get no receipt, so a restart tries them all again, as it should after a change of settings.
"""

from collections.abc import Container
from typing import NamedTuple

from prometheus_client import Counter, Gauge

from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import HOUR_MS, MINUTE_MS
from stream_detector.notify.items import Item

_LONGEST_WAIT_MS = 15 * MINUTE_MS
# A refusal stops the heartbeat for this long. After that it is a warning, so that one item which
# can never be sent does not keep a dead man's switch from reporting other faults.
_ERROR_FOR_MS = HOUR_MS

_BY = ["receiver"]
_TOTAL = Counter("stream_detector_notifications_set_aside", "Items that were refused.", _BY)
SET_ASIDE = Gauge("stream_detector_set_aside_alerts", "Refused items that are not yet taken.", _BY)


class Entry(NamedTuple):
    """Enough of an item to find it in the outbox again."""

    key: tuple[str, str]
    id: str
    revision: int


class SetAside:
    """One receiver's refused items. Now and then one of them is due for another try."""

    def __init__(self, receiver: str, first_wait_ms: int) -> None:
        self._receiver = receiver
        self._total = _TOTAL.labels(receiver)
        self._entries: dict[tuple[str, str], Entry] = {}
        self._first_wait_ms = self._wait_ms = first_wait_ms
        self._next_ms = self._latest_ms = 0
        self._example = ""

    def add(self, item: Item, example: str, now_ms: int) -> None:
        """Set `item` aside. `example` names it and the receiver's answer."""
        if item.key not in self._entries:
            self._total.inc()
            if not self._entries:
                self._wait_ms = self._first_wait_ms
                self._next_ms = now_ms + self._wait_ms
            self._latest_ms, self._example = now_ms, example
        self._entries[item.key] = Entry(item.key, item.id, item.revision)

    def holds(self, item: Item) -> bool:
        """Whether `item` was refused in its present state. If so, note where it now is."""
        entry = self._entries.get(item.key)
        if entry is None or entry.id != item.id:
            return False
        self._entries[item.key] = entry._replace(revision=item.revision)
        return True

    def discard(self, key: tuple[str, str]) -> None:
        """Forget an item that was taken."""
        self._entries.pop(key, None)

    def keep_only(self, owed: Container[tuple[str, str]], searched: range) -> None:
        """Forget the items among the `searched` revisions that are no longer `owed`."""
        self._entries = {
            key: entry
            for key, entry in self._entries.items()
            if key in owed or entry.revision not in searched
        }

    def next_try(self, now_ms: int) -> Entry | None:
        """The item to try now, if any. They take turns, at ever longer intervals."""
        if not self._entries or now_ms < self._next_ms:
            return None
        self._wait_ms = min(2 * self._wait_ms, max(_LONGEST_WAIT_MS, self._first_wait_ms))
        self._next_ms = now_ms + self._wait_ms
        entry = self._entries.pop(next(iter(self._entries)))
        self._entries[entry.key] = entry
        return entry

    def reopen(self) -> list[int]:
        """Let every item be sent again, and give their revisions."""
        self._entries = {key: entry._replace(id="") for key, entry in self._entries.items()}
        return [entry.revision for entry in self._entries.values()]

    def report(self, now_ms: int) -> None:
        """Bring the metric and the problem up to date."""
        SET_ASIDE.labels(self._receiver).set(len(self._entries))
        if not self._entries:
            PROBLEMS.clear("notification_set_aside", self._receiver)
            return
        PROBLEMS.report(
            "notification_set_aside",
            self._receiver,
            f"{self._receiver} refuses some notifications, and {len(self._entries):,} are set"
            f" aside. The latest: {self._example}.",
            "error" if now_ms - self._latest_ms < _ERROR_FOR_MS else "warning",
        )
