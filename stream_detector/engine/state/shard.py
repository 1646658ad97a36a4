"""All the state of one shard, and how it is loaded, saved and pruned."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from stream_detector.alerting.commands import Commands
from stream_detector.alerting.findings import Ending
from stream_detector.alerting.incidents import Incident, Incidents
from stream_detector.config.root import Config
from stream_detector.core.documents import Documents, as_json, owner_of
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Message
from stream_detector.core.store import Changes, MemoryStore, Store
from stream_detector.engine.checks.rollups import Rollups
from stream_detector.engine.checks.rules import RuleChecks
from stream_detector.engine.derive.aggregates import Aggregates
from stream_detector.engine.derive.drilldown import DrillDown
from stream_detector.engine.derive.windows import Windows
from stream_detector.engine.events import Events
from stream_detector.engine.evidence import EvidenceCollector
from stream_detector.engine.history import History
from stream_detector.engine.series.admission import Admission
from stream_detector.engine.series.catalog import Catalog

# Covers every key that this package writes, but for the pages that carry a version of their own.
FORMAT = b"1"
_FORMAT_KEY = b"format"


@dataclass
class SeriesFeedback:
    """How many changes people have made to a series, and their verdicts on its latest incidents."""

    sequence: int = 0
    verdicts: dict[str, str] = field(default_factory=dict)


_INCIDENT_CODEC = as_json(Incident)
_TIMES_CODEC = as_json(list[int])
_REMARKS_CODEC = as_json(SeriesFeedback)


class State:
    """The parts that an engine is made of. Without a store there is no history."""

    def __init__(self, config: Config, store: Store | None, shards: int) -> None:
        saved = MemoryStore() if store is None else store
        found = saved.get(_FORMAT_KEY)
        if found not in (None, FORMAT):
            raise RunError(
                f"the saved state has format {found.decode(errors='replace')}, and this release "
                f"reads format {FORMAT.decode()}; run the release that wrote it, or a later one"
            )
        self._is_stamped = found is not None
        self.counts: Counter[str] = Counter()
        self.catalog = Catalog(config, saved)
        self.history = None if store is None else History(config.history, store)
        self.admission = Admission(config, self.catalog, shards)
        self.events = Events(self.catalog, saved)
        self.windows = Windows(self.catalog, saved, self.counts)
        self.periods = Rollups(self.catalog, saved)
        self.conditions = RuleChecks(config, self.catalog, self.periods, saved)
        self.aggregates = Aggregates(self.catalog, self.admission, saved)
        self.drilldown = DrillDown(self.catalog, saved)
        self.evidence = EvidenceCollector(self.catalog, saved)
        self.open_incidents = Documents(saved, b"i/", _INCIDENT_CODEC)
        self.commands_sent = Documents(saved, b"c/", _TIMES_CODEC)
        self.remarks = Documents(saved, b"f/", _REMARKS_CODEC)
        self.incidents = Incidents(self.open_incidents, Commands(self.commands_sent))

    @property
    def series_documents(self) -> list[Documents[Any]]:
        """The documents that each belong to one series."""
        return [
            self.windows.open,
            self.periods.ledgers,
            self.conditions.breaches,
            self.aggregates.groups,
            self.drilldown.watches,
            self.open_incidents,
            self.remarks,
        ]

    def save(self) -> Changes:
        """What changed since the last save."""
        return {key: value for piece in self.save_pieces() for key, value in piece.items()}

    def save_pieces(self) -> Iterator[Changes]:
        """The same, made a piece at a time."""
        if not self._is_stamped:
            self._is_stamped = True
            yield {_FORMAT_KEY: FORMAT}
        yield from self.catalog.save_pieces()
        yield self.evidence.save()
        shared: list[Documents[Any]] = [self.events.known, self.conditions.added]
        for documents in (*self.series_documents, *shared, self.commands_sent):
            yield documents.save()
        if self.history is not None:
            yield self.history.save()

    def remove_series(
        self, slots: list[int], why: str, time_ms: int | None = None
    ) -> list[Message]:
        """End these series' incidents, and forget all about them."""
        if not slots:
            return []
        messages = self.clear_series(slots, why, time_ms)
        if self.history is not None:
            for slot in slots:
                self.history.forget(slot)
        newest_ms = int(self.catalog.activity["last_ms"][slots].max())
        self.evidence.note_ended(slots, newest_ms if time_ms is None else time_ms)
        self.catalog.remove(slots)
        return messages

    def end_incident(self, key: bytes, why: str, time_ms: int | None = None) -> list[Message]:
        """End an open incident from outside, by default at its series' newest time."""
        self.conditions.breaches.pop(key, None)
        if key not in self.open_incidents:
            return []
        slot = self.catalog.slot_of(owner_of(key))
        assert slot is not None, "incidents end before their series is removed"
        if time_ms is None:
            time_ms = int(self.catalog.activity["last_ms"][slot])
        source = self.open_incidents[key].source
        return self.incidents.end(Ending(self.catalog.subject(slot), source, time_ms, why))

    def clear_series(self, slots: list[int], why: str, time_ms: int | None = None) -> list[Message]:
        """End these series' incidents and drop their documents."""
        keys = {self.catalog.keys[slot] for slot in slots}
        messages = []
        for key in self.open_incidents.of_series(keys):
            messages += self.end_incident(key, why, time_ms)
        for documents in self.series_documents:
            for key in documents.of_series(keys):
                del documents[key]
        return messages

    def drop_gone_rules(self) -> list[Message]:
        """End the incidents, and drop the ledgers, of bound and change rules that are gone."""
        names = self.conditions.watching
        self.periods.keep_only(names)
        gone = [k for k in self.conditions.breaches if k.split(b"\0", 1)[1].decode() not in names]
        return [m for key in gone for m in self.end_incident(key, "its rule was removed")]
