"""Which series exist, by label. A fault's place is judged against these numbers."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import orjson

from stream_detector.core.series import Series
from stream_detector.core.store import Changes, Store
from stream_detector.core.times import MINUTE_MS

_PREFIX = b"p/"
_LEAST_CACHED = 32
# In a rollout, the new series starts at most this long before the old one ends.
_ROLLOUT_MS = 30 * MINUTE_MS
MOST_SUCCESSORS_TRIED = 500
_MOST_OUT_OF_ORDER = 8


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
        saved = [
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

    def claim_successor(self, old: Entry, ended_ms: int) -> bool:
        """Whether a new series took over from one that ended. Each takes over from only one."""
        since_ms, older = _earliest_successor_ms(old, ended_ms), 0
        unclaimed = (
            e for e in reversed(self._by_metric.get(old.metric, {}).values()) if not e.is_successor
        )
        for new in islice(unclaimed, MOST_SUCCESSORS_TRIED):
            if self.claim(old, ended_ms, new):
                return True
            # Series come in the order of their birth, but for those of loaded history.
            older += new.born_ms <= since_ms
            if older == _MOST_OUT_OF_ORDER:
                break
        return False

    def claim(self, old: Entry, ended_ms: int, new: Entry) -> bool:
        """Make `new` the successor of `old`, if it is the same thing under another name.

        It must start around the end of the old one and have a label value that is new too. Of its
        other labels, more must be the old one's than not.
        """
        since_ms = _earliest_successor_ms(old, ended_ms)
        if new.is_successor or not since_ms < new.born_ms <= ended_ms + _ROLLOUT_MS:
            return False
        if [p[:2] for p in new.places] != [p[:2] for p in old.places]:
            return False
        changed = [p for p in new.places if p not in old.places]
        kept = len(new.places) - 1 - len(changed)
        moved = sum(self._is_older(place, since_ms) for place in changed)
        if moved == len(changed) or moved >= max(kept, 1):
            return False
        new.is_successor = True
        self._changed.add(new.key)
        return True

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

    def _is_older(self, place: Place, time_ms: int) -> bool:
        return any(entry.born_ms <= time_ms for entry in self.entries(place))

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


def _earliest_successor_ms(old: Entry, ended_ms: int) -> int:
    """A series that lived beside the old one for half of its life is a peer, not a successor."""
    return max(ended_ms - _ROLLOUT_MS, (old.born_ms + ended_ms) // 2)
