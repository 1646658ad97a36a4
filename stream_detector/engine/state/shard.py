"""All the state of one shard, and how it is loaded, saved and pruned."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from stream_detector.alerting.commands import Commands
from stream_detector.alerting.incidents import Incident, Incidents
from stream_detector.config.root import Config
from stream_detector.controls import Tick
from stream_detector.core.documents import Documents, as_json
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Message
from stream_detector.core.store import Changes, MemoryStore, Store
from stream_detector.core.times import DAY_MS, HOUR_MS
from stream_detector.engine.checks.resolution import Resolution
from stream_detector.engine.checks.rollups import Rollups
from stream_detector.engine.checks.rules import RuleChecks
from stream_detector.engine.derive.deriver import Deriver
from stream_detector.engine.derive.drilldown import DrillDown
from stream_detector.engine.derive.windows import Windows
from stream_detector.engine.events import Events
from stream_detector.engine.evidence import EvidenceCollector
from stream_detector.engine.history import History
from stream_detector.engine.intake import Intake
from stream_detector.engine.series.admission import Admission
from stream_detector.engine.series.catalog import Catalog
from stream_detector.engine.series.relearning import Relearning
from stream_detector.engine.series.skipped import SkippedValues
from stream_detector.engine.series.targets import Targets

# Covers every key that this package writes. Records and documents gain and lose fields by name,
# so it rises only when an earlier release would misread them. Format 2 describes its records.
FORMAT = b"2"
_READABLE = (None, b"1", FORMAT)
_FORMAT_KEY = b"format"
# Groups, histograms and targets may have no series to expire with, so they expire on their own.
_IDLE_INPUTS_MS = 3 * DAY_MS
_IDLE_STEPS = 10
_SWEPT = b"hour"


@dataclass
class SeriesFeedback:
    """How many changes people have made to a series, and their verdicts on its latest incidents."""

    sequence: int = 0
    verdicts: dict[str, str] = field(default_factory=dict)


_INCIDENT_CODEC = as_json(Incident)
_TIMES_CODEC = as_json(list[int])
_FEEDBACK_CODEC = as_json(SeriesFeedback)
_NUMBER_CODEC = as_json(int)


class State:
    """The parts that an engine is made of. Without a store there is no history."""

    def __init__(
        self, config: Config, store: Store | None, shards: int, number: int | None = None
    ) -> None:
        saved = MemoryStore() if store is None else store
        self._format = saved.get(_FORMAT_KEY)
        if self._format not in _READABLE:
            raise RunError(
                f"the saved state has format {(self._format or b'').decode(errors='replace')}, and "
                f"this release reads up to {FORMAT.decode()}; run the release that wrote it, or a "
                "later one"
            )
        self.counts: Counter[str] = Counter()
        self.catalog = catalog = Catalog(config, saved)
        self.policy = catalog.policy
        self.history = None if store is None else History(config.history, store)
        self.admission = Admission(config, catalog, shards)
        self.targets = Targets(saved)
        self.aggregates = Deriver(catalog, saved, self.counts, self.admission.room)
        self.intake = Intake(
            catalog, self.admission, self.aggregates, self.targets, self.counts, (number, shards)
        )
        self.events = Events(catalog, saved)
        self.windows = Windows(catalog, saved, self.counts)
        self.rollups = Rollups(catalog, saved)
        self.conditions = RuleChecks(catalog, self.rollups, saved)
        self.drilldown = DrillDown(saved)
        self.evidence = EvidenceCollector(self.catalog, saved)
        self.open_incidents = Documents(saved, b"i/", _INCIDENT_CODEC)
        self.commands_sent = Documents(saved, b"c/", _TIMES_CODEC)
        self.feedback = Documents(saved, b"f/", _FEEDBACK_CODEC)
        self.incidents = Incidents(self.open_incidents, Commands(self.commands_sent))
        self.resolution = Resolution(catalog, self.incidents, self.conditions, self.events)
        self.relearning = Relearning(catalog, self.events, self.resolution, self.history, saved)
        self.skipped = SkippedValues(catalog, saved)
        self._swept = Documents(saved, b"g/swept/", _NUMBER_CODEC)

    @property
    def series_documents(self) -> list[Documents[Any]]:
        """The documents that each belong to one series, and move with it."""
        return [
            self.windows.open,
            self.rollups.totals,
            self.conditions.breaches,
            self.drilldown.watches,
            self.open_incidents,
            self.feedback,
        ]

    def save(self) -> Changes:
        """What changed since the last save."""
        return {key: value for piece in self.save_pieces() for key, value in piece.items()}

    def save_pieces(self) -> Iterator[Changes]:
        """The same, made a piece at a time."""
        if self._format != FORMAT:
            self._format = FORMAT
            yield {_FORMAT_KEY: FORMAT}
        yield from self.catalog.save_pieces()
        yield self.evidence.save()
        others: list[Documents[Any]] = [
            *self.policy.documents,
            self.aggregates.groups,
            self.aggregates.histograms,
            self.targets.down,
            self.events.known,
            self.conditions.added,
            self.commands_sent,
            self.relearning.requests,
            self.relearning.learners,
            self.skipped.tallies,
            self._swept,
        ]
        for documents in (*self.series_documents, *others):
            yield from documents.save_pieces()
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
        self.note_ended(slots, time_ms)
        self.catalog.remove(slots)
        return messages

    def note_ended(self, slots: list[int], time_ms: int | None = None) -> None:
        """Tell the correlator that these series are over, by default at their newest time."""
        if slots:
            newest_ms = int(self.catalog.activity["last_ms"][slots].max())
            self.evidence.note_ended(slots, newest_ms if time_ms is None else time_ms)

    def clear_series(self, slots: list[int], why: str, time_ms: int | None = None) -> list[Message]:
        """End these series' incidents and drop their documents."""
        keys = {self.catalog.keys[slot] for slot in slots}
        messages = self.resolution.end_all(slots, why, time_ms)
        for documents in (*self.series_documents, self.aggregates.groups, self.relearning.learners):
            for key in documents.of_series(keys):
                del documents[key]
        return messages

    def follow_settings(self, slots: list[int] | None = None) -> list[Message]:
        """Bring `slots` up to date with changed settings, and all incidents with them and rules."""
        ignored = []
        if slots is not None:
            ignored = self.catalog.reconfigure(slots)
            self.relearning.reconfigure()
        self.rollups.keep_only(self.conditions.watching)
        messages = self.resolution.end_all(ignored, "the series is ignored")
        self.note_ended(ignored)
        # Once it is watched again, it is not silent before it has had a value.
        activity = self.catalog.activity
        activity["ended"][ignored], activity["ending"][ignored] = True, False
        activity["marker_ms"][ignored] = activity["last_ms"][ignored]
        return messages + self.resolution.follow_settings()

    def drop_idle_inputs(self, tick: Tick) -> None:
        """Once an hour, forget the groups, histograms and targets that have long had no value."""
        if self._swept.get(_SWEPT) == tick.now // HOUR_MS:
            return
        self._swept[_SWEPT] = tick.now // HOUR_MS
        kinds: list[Documents[Any]] = [self.aggregates.groups, self.aggregates.histograms]
        for documents in (*kinds, self.targets.down):
            for key, document in list(documents.items()):
                patience_ms = _IDLE_INPUTS_MS + _IDLE_STEPS * getattr(document, "step_ms", 0)
                if document.idle_ms is None:
                    document.idle_ms = tick.now
                    documents.touch(key)
                elif tick.now - document.idle_ms > patience_ms:
                    del documents[key]
