"""The events that suppress situations, or that came just before one."""

from collections.abc import Sequence
from typing import cast

from stream_detector.controls import Event, decode_control, encode_control
from stream_detector.core.documents import Codec, Documents
from stream_detector.core.series import Series
from stream_detector.core.store import Changes, Store
from stream_detector.core.times import EARLIEST_MS, HOUR_MS

MOST_EVENTS = 10_000
NEVER_MS = 2**62
_JUST_BEFORE_MS = HOUR_MS
_MOST_LISTED = 10


class StoredEvents(Documents[Event]):
    """Events by id. The shards and the correlator must keep, and forget, the same ones."""

    def __init__(self, store: Store) -> None:
        codec = Codec[Event](encode_control, lambda data: cast(Event, decode_control(data)))
        super().__init__(store, b"e/", codec)

    def surplus(self) -> Event | None:
        """The event to forget when there are more than MOST_EVENTS: the one that ends first."""
        if len(self) <= MOST_EVENTS:
            return None
        return min(self.values(), key=lambda event: event.until)


class KnownEvents:
    """The events that the correlator knows."""

    def __init__(self, store: Store) -> None:
        self._known = StoredEvents(store)
        # The suppressing events of a span in which none starts or ends.
        self._span: tuple[int, int] = (0, 0)
        self._suppressing: list[Event] = []

    def add(self, event: Event) -> None:
        """Add an event, or replace the one with its id."""
        self._known[event.identity.encode()], self._span = event, (0, 0)
        if surplus := self._known.surplus():
            self.delete(surplus.identity)

    def delete(self, identity: str) -> None:
        """Forget an event."""
        self._known.pop(identity.encode(), None)
        self._span = (0, 0)

    def suppressing(self, time_ms: int) -> list[Event]:
        """The events that suppress pages at a moment."""
        if not self._span[0] <= time_ms < self._span[1]:
            events = [event for event in self._known.values() if event.acts_as == "suppress"]
            edges = [edge for event in events for edge in (event.start, event.until)]
            self._span = (
                max((edge for edge in edges if edge <= time_ms), default=EARLIEST_MS),
                min((edge for edge in edges if edge > time_ms), default=NEVER_MS),
            )
            self._suppressing = [event for event in events if event.start <= time_ms < event.until]
        return self._suppressing

    def next_change_ms(self, time_ms: int) -> int:
        """When a suppressing event next starts or ends."""
        self.suppressing(time_ms)
        return self._span[1]

    def before(self, started_ms: int, fired_ms: int, series: Sequence[Series]) -> list[Event]:
        """The events on any of these series that went on in the hour before, the latest first."""
        near = [
            event
            for event in self._known.values()
            if event.start <= fired_ms and event.until > started_ms - _JUST_BEFORE_MS
        ]
        near.sort(key=lambda event: -event.start)
        return [event for event in near if any(map(event.match.covers, series))][:_MOST_LISTED]

    def save(self) -> Changes:
        """What changed since the last save."""
        return self._known.save()
