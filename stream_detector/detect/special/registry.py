"""A series' special models and past incidents: the rare, slow work that Python does.

Compiled code stops when a series' `wake_ms` has come. `Diary.attend` then takes in what has just
ended, opens a window for each special model that covers the present, and says when to stop next.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import orjson

from stream_detector.core.errors import InputError
from stream_detector.detect.settings import Calendar
from stream_detector.detect.special.model import Occurrence, Origin, Special
from stream_detector.detect.state.schema import NEVER, NONE, WINDOWS, Record
from stream_detector.schedule.patterns import find_recurrence
from stream_detector.schedule.recurrence import parse_recurrence
from stream_detector.schedule.spans import Recurrence

MOST_SPECIALS = 24  # of each origin
_MOST_INCIDENTS = 64
_MISSES_TO_RETIRE = 3
_INCIDENT = struct.Struct("<2q6d")

# The kind and the text of a notice.
News = tuple[str, str]


@dataclass(slots=True)
class SpecialModels:
    """`visits` has the origin, name and end of the special model in each open window."""

    specials: list[Special] = field(default_factory=list)
    visits: list[tuple[Origin, str, int]] = field(default_factory=list)
    incidents: bytes = b""

    def __bool__(self) -> bool:
        return bool(self.specials or self.visits or self.incidents)

    def attend(
        self, state: Record, calendar: Calendar, time_ms: int, occasion: str | None, captures: bool
    ) -> list[News]:
        """Bring the series up to a time, before its value is judged."""
        news = []
        if state["incident_ms"] == NONE and state["tally"]["count"]:
            if captures:
                news += self._capture(state, calendar)
            state["tally"]["count"] = 0
        covering, wake_ms = self.covering(calendar, time_ms)
        if occasion is not None:
            covering.insert(0, ("event", occasion, NEVER))
        news += self._change_windows(state, covering[:WINDOWS])
        state["zone_offset_ms"], change_ms = calendar.offset(time_ms)
        state["wake_ms"] = max(min(wake_ms, change_ms), time_ms + 1)
        return news

    def covering(
        self, calendar: Calendar, time_ms: int
    ) -> tuple[list[tuple[Origin, str, int]], int]:
        """The visits that cover a time, and when that next changes."""
        visits, change_ms = [], NEVER
        for origin, name, (start_ms, end_ms) in self._next_spans(calendar, time_ms):
            if start_ms <= time_ms:
                visits.append((origin, name, end_ms))
            change_ms = min(change_ms, end_ms if start_ms <= time_ms else start_ms)
        return visits, change_ms

    def _next_spans(
        self, calendar: Calendar, time_ms: int
    ) -> Iterator[tuple[Origin, str, tuple[int, int]]]:
        if day := calendar.next_special_day(time_ms):
            yield "special_day", *day
        for special in self.specials:
            if recurrence := special.recurrence:
                yield special.origin, special.name, recurrence.next_span(time_ms, calendar.zone)

    def find(self, origin: Origin, name: str) -> Special:
        """The special model of that name, or a blank one that is not kept yet."""
        known = (each for each in self.specials if each.name == name and each.origin == origin)
        return next(known, None) or Special(name, origin)

    def _change_windows(self, state: Record, visits: list[tuple[Origin, str, int]]) -> list[News]:
        if visits == self.visits:
            return []
        windows, news = state["windows"], []
        before = dict(zip(self.visits, windows.tolist(), strict=False))
        for n, visit in enumerate(self.visits):
            if visit not in visits and windows[n]["seen"]:
                news += self._conclude(self.find(*visit[:2]), windows[n]["tally"].item())
        for n, visit in enumerate(visits):
            windows[n] = before.get(visit) or _window(self.find(*visit[:2]))
        self.visits, state["windows_open"] = visits, len(visits)
        return news

    def _conclude(self, special: Special, tally: tuple[float, ...]) -> list[News]:
        """Learn from a visit that has ended."""
        is_kept = special in self.specials
        if not is_kept and special.recurrence:  # it was deleted during the visit
            return []
        if tally[0]:
            was_active = special.is_active
            special.learn(Occurrence.of(tally))
            news = [] if is_kept else self._keep(special)
            return news if was_active or not special.is_active else [*news, _created(special)]
        special.misses += 1
        if special.origin == "special_day":
            return [] if is_kept else self._keep(special)
        if is_kept and special.origin != "operator" and special.misses >= _MISSES_TO_RETIRE:
            return self._retire(special, f"its pattern failed to appear {special.misses} times")
        return []

    def _keep(self, special: Special) -> list[News]:
        """Add a special model. If there are too many, the one with the least to show makes room."""
        rivals = [each for each in self.specials if each.origin == special.origin]
        self.specials.append(special)
        if len(rivals) < MOST_SPECIALS:
            return []
        weakest = min(rivals, key=lambda each: (-each.misses, each.sightings))
        return self._retire(weakest, f"a series keeps at most {MOST_SPECIALS}")

    def _retire(self, special: Special, why: str) -> list[News]:
        self.specials.remove(special)
        if special.origin == "special_day" or not special.is_active:
            return []
        return [("special_model_retired", f"Retired the special model '{special.name}': {why}.")]

    def _capture(self, state: Record, calendar: Calendar) -> list[News]:
        """File the incident that has ended, and make a special model if it completes a pattern."""
        step_ms = int(state["step_ms"])
        newest = Occurrence.of(state["tally"].item())
        span = int(state["tally_ms"]), int(state["tally_last_ms"]) + step_ms
        past = [each for each in _INCIDENT.iter_unpack(self.incidents) if each[0] < span[0]]
        past = [*past, (*span, *newest)][-_MOST_INCIDENTS:]
        since_ms = past[0][0] if len(past) == _MOST_INCIDENTS else int(state["first_ms"])
        alike = [each for each in past if newest.resembles(Occurrence(*each[2:]))]
        pattern = find_recurrence([each[:2] for each in alike], calendar.zone, step_ms, since_ms)
        self.incidents = b"".join(_INCIDENT.pack(*each) for each in past)
        if pattern is None:
            return []
        members = [alike[n] for n in pattern.members]
        if known := self._on_schedule(pattern.recurrence):
            known.learn(newest)  # the pattern has changed its size
            return []
        special = Special(str(pattern.recurrence), "learned")
        for member in members:
            special.learn(Occurrence(*member[2:]))
        news = []
        for rival in [each for each in self.specials if each.origin == "learned"]:
            if _rests_on(rival, members, calendar) and newest.resembles(rival.occurrences[-1]):
                news += self._retire(rival, f"'{special.name}' fits the same anomalies better")
        return [*news, *self._keep(special), _created(special)]

    def _on_schedule(self, recurrence: Recurrence) -> Special | None:
        return next((each for each in self.specials if each.recurrence == recurrence), None)

    def add(self, schedule: str) -> str:
        """Add an operator's special model, or adopt the learned one. Returns its name."""
        recurrence = parse_recurrence(schedule)
        special = self._on_schedule(recurrence) or Special(str(recurrence), "operator")
        others = [each for each in self.specials if each is not special]
        if sum(each.origin == "operator" for each in others) >= MOST_SPECIALS:
            raise InputError(f"a series may be given {MOST_SPECIALS} special models")
        special.origin, self.specials = "operator", [*others, special]
        return special.name

    def delete(self, name: str) -> bool:
        """Remove the special models of a name. Returns whether there was one."""
        count = len(self.specials)
        self.specials = [each for each in self.specials if each.name != name]
        return len(self.specials) < count

    def to_bytes(self) -> bytes:
        """What `from_bytes` reads."""
        specials = [
            (each.name, each.origin, [[*o] for o in each.occurrences], each.sightings, each.misses)
            for each in self.specials
        ]
        return orjson.dumps([specials, self.visits]) + b"\n" + self.incidents

    @classmethod
    def from_bytes(cls, data: bytes) -> "SpecialModels":
        """A diary as it was."""
        text, _, incidents = data.partition(b"\n")
        specials, visits = orjson.loads(text)
        return cls(
            [
                Special(name, origin, [Occurrence(*each) for each in occurrences], *counts)
                for name, origin, occurrences, *counts in specials
            ],
            [(origin, name, end_ms) for origin, name, end_ms in visits],
            incidents,
        )


def _window(special: Special) -> tuple[Any, ...]:
    """The fields of a WINDOW."""
    is_day_off = special.origin == "special_day"
    tallies_all = is_day_off or not special.is_active
    return (*special.excused(), (0,) * 7, 0, special.is_active, is_day_off, tallies_all)


def _rests_on(special: Special, members: list[tuple[Any, ...]], calendar: Calendar) -> bool:
    """Whether these incidents are about all that a special model has to show."""
    recurrence = parse_recurrence(special.name)
    covered = sum(recurrence.covers(member[0], calendar.zone) for member in members)
    return covered >= max(special.sightings - 2, 3)


def _created(special: Special) -> News:
    text = f"Created the special model '{special.name}' after {special.sightings} occurrences."
    return "special_model_created", text
