"""Ends the incidents whose cause is gone, though no value of theirs has come to say so."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import MODELS, SILENCE, Ending
from stream_detector.alerting.incidents import BUILT_IN, SUPPRESSED, Incidents
from stream_detector.controls import Tick
from stream_detector.core.batch import Keys
from stream_detector.core.documents import owner_of
from stream_detector.core.messages import Message
from stream_detector.detect.verdicts import NO_INCIDENT
from stream_detector.engine.checks.rules import RuleChecks
from stream_detector.engine.checks.silence import has_stopped
from stream_detector.engine.events import Events
from stream_detector.engine.series.catalog import NEVER_SILENT, Catalog


class Resolution:
    """Every way in which an incident ends from outside."""

    def __init__(
        self, catalog: Catalog, incidents: Incidents, conditions: RuleChecks, events: Events
    ) -> None:
        self._catalog, self._incidents = catalog, incidents
        self._conditions, self._events = conditions, events

    def end(self, key: bytes, why: str, time_ms: int | None = None) -> list[Message]:
        """End one incident, by default at its series' newest time."""
        catalog = self._catalog
        self._conditions.breaches.pop(key, None)
        if (incident := self._incidents.open.get(key)) is None:
            return []
        slot = catalog.slot_of(owner_of(key))
        assert slot is not None, "incidents end before their series is removed"
        if time_ms is None:
            time_ms = int(catalog.activity["last_ms"][slot])
        if incident.source == SILENCE:
            # If it is found silent again, that incident needs a later start, and so another id.
            catalog.activity["silent"][slot] = False
            catalog.activity["silence_from_ms"][slot] = max(time_ms, incident.started_ms + 1)
            catalog.touch(slot)
        return self._incidents.end(Ending(catalog.subject(slot), incident.source, time_ms, why))

    def end_all(self, slots: Iterable[int], why: str, time_ms: int | None = None) -> list[Message]:
        """End every incident of these series."""
        catalog, keys = self._catalog, set()
        for slot in slots:
            keys.add(catalog.keys[slot])
            if catalog.activity["incident_ms"][slot] != NO_INCIDENT:
                catalog.end_model_incident(slot)
        chosen = [key for key in self._incidents.open if owner_of(key) in keys] if keys else []
        return [message for key in chosen for message in self.end(key, why, time_ms)]

    def tick(self, tick: Tick) -> list[Message]:
        """End the incidents of series that have stopped, or that are now in maintenance."""
        catalog, messages = self._catalog, []
        troubled = np.flatnonzero(catalog.activity["incident_ms"] != NO_INCIDENT)
        troubled = troubled[catalog.traits["in_use"][troubled]]
        for slot in troubled[has_stopped(catalog.activity[troubled], tick)].tolist():
            catalog.end_model_incident(slot)
        if not (keys := list(self._incidents.open)):
            return []
        slots = catalog.find(Keys.of([owner_of(key) for key in keys]).ids)
        stopped, suppressed = (
            has_stopped(catalog.activity[slots], tick),
            self._suppressed(slots, tick),
        )
        for index in np.flatnonzero(stopped | suppressed).tolist():
            incident = self._incidents.open[keys[index]]
            if stopped[index] and incident.source != SILENCE:
                messages += self.end(keys[index], "no more values", tick.now)
            elif suppressed[index] and incident.alerts:
                messages += self.end(keys[index], SUPPRESSED, tick.now)
        return messages

    def follow_settings(self) -> list[Message]:
        """Resolve the alerts that the rules and settings now in force would not have raised."""
        return [message for key in list(self._incidents.open) for message in self._follow(key)]

    def _suppressed(self, slots: NDArray[np.int32], tick: Tick) -> NDArray[np.bool_]:
        """In maintenance now, and so far along that no value from before it is still to come."""
        activity, suppressed = self._catalog.activity, np.zeros(len(slots), np.bool_)
        for event, covered in self._events.covering_at(slots, tick.now, "suppress"):
            is_next = activity["last_ms"][slots] + activity["step_ms"][slots] >= event.start
            is_overdue = tick.now - activity["arrived_ms"][slots] >= activity["step_ms"][slots]
            suppressed |= covered & (
                is_next | (is_overdue & (activity["arrived_ms"][slots] < tick.now))
            )
        return suppressed

    def _follow(self, key: bytes) -> list[Message]:
        catalog, incident = self._catalog, self._incidents.open[key]
        slot = catalog.slot_of(owner_of(key))
        assert slot is not None, "incidents end before their series is removed"
        traits, series = catalog.traits[slot], catalog.series(slot)
        if traits["ignored"]:
            return self.end(key, "the series is ignored")
        if incident.source == SILENCE and traits["silence_ms"] == NEVER_SILENT:
            return self.end(key, "silence is no longer reported")
        kinds = {MODELS: ("anomaly",), SILENCE: ("silence",)}.get(
            incident.source, ("bound", "change")
        )
        rules = {rule.name: rule for rule in self._conditions.rules}
        names = [*incident.alerts] if incident.source in BUILT_IN else [incident.source]
        gone = [
            name
            for name in names
            if name not in BUILT_IN
            and not (
                name in rules
                and rules[name].condition.kind in kinds
                and rules[name].match.covers(series)
            )
        ]
        if not gone:
            return []
        why = "its rule no longer applies" if gone[0] in rules else "its rule was removed"
        if len(gone) == len(names):
            return self.end(key, why)
        return self._incidents.withdraw(key, gone, int(catalog.activity["last_ms"][slot]), why)
