"""Which series exist, by label. A fault's place is judged against these numbers."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import orjson

from stream_detector.core.series import Series
from stream_detector.core.store import Changes, Store

_PREFIX = b"p/"
_LEAST_CACHED = 32


class Place(NamedTuple):
    """The series of one partition that have one label pair, or with no `label`, all of them.

    A partition holds the series that agree in the labels of `separate_by`.
    """

    partition: str
    label: str = ""
    value: str = ""


class Entry:
    """One series. Its first place is its whole partition."""

    __slots__ = ("born_ms", "is_successor", "key", "metric", "places", "serial")

    def __init__(self, key: str, metric: str, places: tuple[Place, ...], born_ms: int) -> None:
        self.key, self.metric, self.places, self.born_ms = key, metric, places, born_ms
        self.is_successor, self.serial = False, 0

    @property
    def series(self) -> Series:
        """The metric and labels."""
        return Series(self.metric, {place.label: place.value for place in self.places[1:]})


class _Residents:
    """The series in one place. Those that have ended are swept out when they are next read."""

    __slots__ = ("entries", "metrics", "place", "size")

    def __init__(self, place: Place) -> None:
        self.place, self.size = place, 0
        self.entries: list[Entry] = []
        self.metrics: Counter[str] | None = None


class Population:
    """Every series that has not ended, with an index by label pair and by metric."""

    def __init__(self, store: Store, separate_by: Sequence[str]) -> None:
        self._separate_by = separate_by
        self._entries: dict[str, Entry] = {}
        self._places: dict[Place, _Residents] = {}
        self._by_metric: dict[str, dict[str, Entry]] = {}
        self._changed: set[str] = set()
        self._serial = 0
        saved: list[Any] = [
            (*orjson.loads(store.get(key) or b""), key.removeprefix(_PREFIX).decode())
            for key in store.keys(_PREFIX)
        ]
        for serial, born_ms, is_successor, key in sorted(saved):
            self._serial = serial
            self.add(key, born_ms).is_successor = bool(is_successor)
        self._changed.clear()

    def __len__(self) -> int:
        return len(self._entries)

    def describe(self, key: str, born_ms: int = 0) -> Entry:
        """The entry of a series, which need not be in the population."""
        if known := self._entries.get(key):
            return known
        metric, labels = orjson.loads(key)
        values = [labels.get(name, "") for name in self._separate_by]
        partition = sys.intern(orjson.dumps(values).decode())
        places = [Place(partition), *(Place(partition, *pair) for pair in labels.items())]
        shared = (self._places[p].place if p in self._places else p for p in places)
        return Entry(key, sys.intern(metric), tuple(shared), born_ms)

    def add(self, key: str, born_ms: int) -> Entry:
        """The entry of a series, which is added if it is new."""
        if known := self._entries.get(key):
            return known
        entry = self._entries[key] = self.describe(key, born_ms)
        entry.serial, self._serial = self._serial, self._serial + 1
        self._by_metric.setdefault(entry.metric, {})[key] = entry
        self._changed.add(key)
        for place in entry.places:
            residents = self._places.get(place) or self._places.setdefault(place, _Residents(place))
            residents.entries.append(entry)
            self._count(residents, entry, 1)
        return entry

    def remove(self, key: str) -> None:
        """Forget a series, if it is known."""
        if (entry := self._entries.pop(key, None)) is None:
            return
        self._changed.add(key)
        del self._by_metric[entry.metric][key]
        if not self._by_metric[entry.metric]:
            del self._by_metric[entry.metric]
        for place in entry.places:
            residents = self._places[place]
            self._count(residents, entry, -1)
            if not residents.size:
                del self._places[place]
            elif len(residents.entries) > 2 * residents.size:
                self.entries(place)

    def separate_by(self, labels: Sequence[str]) -> None:
        """Divide the series into other partitions. Each gets a new entry."""
        entries, self._separate_by = self._entries.values(), labels
        self._entries, self._places, self._by_metric = {}, {}, {}
        for old in entries:
            self.add(old.key, old.born_ms).is_successor = old.is_successor

    def size(self, place: Place) -> int:
        """How many series a place has."""
        return self._places[place].size if place in self._places else 0

    def entries(self, place: Place) -> Sequence[Entry]:
        """The series of a place."""
        if (residents := self._places.get(place)) is None:
            return ()
        if len(residents.entries) > residents.size:
            residents.entries = [e for e in residents.entries if self._entries.get(e.key) is e]
        return residents.entries

    def metrics(self, place: Place) -> Mapping[str, int]:
        """How many series of each metric a place has."""
        residents = self._places.get(place)
        if residents and residents.metrics is not None:
            return residents.metrics
        counted = Counter([entry.metric for entry in self.entries(place)])
        if residents and residents.size >= _LEAST_CACHED:
            residents.metrics = counted
        return counted

    def peers(self, entry: Entry) -> int:
        """How many series share this one's metric, itself included."""
        return max(len(self._by_metric.get(entry.metric, ())), 1)

    def target(self, entry: Entry) -> Place:
        """The place that names the thing which a series measures, such as its host.

        That is the label pair with many metrics and few series of each.
        """

        def fit(place: Place) -> tuple[float, Place]:
            return len(self.metrics(place)) ** 2 / max(self.size(place), 1), place

        return max(entry.places[1:] or entry.places, key=fit)

    def latest(self, metric: str) -> Iterable[Entry]:
        """The series of a metric, the one that was added last coming first."""
        return reversed(self._by_metric.get(metric, {}).values())

    def replace(self, old: Entry, new: Entry) -> None:
        """Note that one series has taken over from another."""
        self.remove(old.key)
        new.is_successor = True
        self._changed.add(new.key)

    def save(self) -> Changes:
        """What changed since the last save."""
        changed, self._changed = sorted(self._changed), set()
        return {
            _PREFIX + key.encode(): b"[%d,%d,%d]"
            % (entry.serial, entry.born_ms, entry.is_successor)
            if (entry := self._entries.get(key))
            else None
            for key in changed
        }

    @staticmethod
    def _count(residents: _Residents, entry: Entry, change: int) -> None:
        residents.size += change
        if residents.metrics is not None:
            residents.metrics[entry.metric] += change
            if not residents.metrics[entry.metric]:
                del residents.metrics[entry.metric]


def labels_of(places: Iterable[Place]) -> dict[str, str]:
    """Places as the labels of a message."""
    return {place.label: place.value for place in sorted(places) if place.label}
