"""A series' special models and past incidents: the rare, slow work that Python does.

Compiled code stops when a series' `wake_ms` has come. `SpecialModels.attend` then takes in what has
just ended, opens a window for each special model that covers the present, and says when to stop
next.
"""

import itertools
import statistics
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import orjson

from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, HOUR_MS, WEEK_MS
from stream_detector.detect import runs
from stream_detector.detect.forecast import seasons
from stream_detector.detect.limits import peaks
from stream_detector.detect.settings import Calendar
from stream_detector.detect.special import rests
from stream_detector.detect.special.match import WINDOW
from stream_detector.detect.special.model import Occurrence, Origin, Special
from stream_detector.detect.state.records import NEVER, NONE, WINDOWS, Record
from stream_detector.schedule.patterns import Pattern, find_recurrence
from stream_detector.schedule.recurrence import parse_recurrence
from stream_detector.schedule.spans import NEVER as NO_SPAN
from stream_detector.schedule.spans import Recurrence, Span

MOST_SPECIALS = 24  # of each origin
_MOST_INCIDENTS = 64
_WHOLE_DAYS_FROM_MS = 23 * HOUR_MS  # at such a step a job has no time of day to follow
# A job that changes its series by less than this share is too like a fault to be allowed to wander.
_LEAST_FOLLOWED = 0.75
_INCIDENT = struct.Struct("<2q6d")

# The kind and the text of a notice.
News = tuple[str, str]
# The origin and the name of a special model that applies, and until when.
Visit = tuple[Origin, str, int]


@dataclass(slots=True)
class SpecialModels:
    """`visits` has the origin, name and end of the special model in each open window."""

    specials: list[Special] = field(default_factory=list)
    visits: list[Visit] = field(default_factory=list)
    incidents: bytes = b""

    def __bool__(self) -> bool:
        return bool(self.specials or self.visits or self.incidents)

    def attend(
        self, state: Record, calendar: Calendar, time_ms: int, occasion: str | None, captures: bool
    ) -> list[News]:
        """Bring the series up to a time, before its value is judged."""
        news, step_ms = self._end_visits(state, calendar, time_ms), int(state["clock"]["step_ms"])
        if state["incident"]["start_ms"] == NONE and state["special"]["tally"]["count"]:
            news += self._capture_incident(state, calendar) if captures else []
            state["special"]["tally"]["count"] = 0
        if state["burst"]["is_regular"]:
            news += self._capture_bursts(state, calendar) if captures else []
            state["burst"]["is_regular"] = False
        covering, wake_ms = self.covering(calendar, time_ms, step_ms)
        if occasion is not None:
            covering.insert(0, ("event", occasion, NEVER))
        news += self._change_windows(state, calendar, time_ms, covering[:WINDOWS])
        state["calendar"]["zone_offset_ms"], change_ms = calendar.offset(time_ms)
        state["calendar"]["wake_ms"] = max(min(wake_ms, change_ms), time_ms + 1)
        return news

    def covering(
        self, calendar: Calendar, time_ms: int, step_ms: int | None
    ) -> tuple[list[Visit], int]:
        """The visits that cover a time, and when that next changes.

        With a step, they allow for runs that are early or late. Without one, they are the usual.
        """
        visits, change_ms = [], NEVER
        for origin, name, (start_ms, end_ms) in self._next_spans(calendar, time_ms, step_ms):
            if start_ms <= time_ms:
                visits.append((origin, name, end_ms))
            change_ms = min(change_ms, end_ms if start_ms <= time_ms else start_ms)
        return visits, change_ms

    def _next_spans(
        self, calendar: Calendar, time_ms: int, step_ms: int | None
    ) -> Iterator[tuple[Origin, str, Span]]:
        if day := calendar.next_special_day(time_ms):
            yield "special_day", *day
        for special in self.specials:
            if special.recurrence:
                yield (
                    special.origin,
                    special.name,
                    _next_run(special, calendar, time_ms, step_ms)[1],
                )

    def find(self, origin: Origin, name: str) -> Special:
        """The special model of that name, or a blank one that is not kept yet."""
        known = (each for each in self.specials if each.name == name and each.origin == origin)
        return next(known, None) or Special(name, origin)

    def _end_visits(self, state: Record, calendar: Calendar, time_ms: int) -> list[News]:
        """Conclude the visits that are over, before what they teach decides the next ones."""
        ongoing = [visit for visit in self.visits if visit[2] > time_ms]
        return self._change_windows(state, calendar, time_ms, ongoing)

    def _change_windows(
        self, state: Record, calendar: Calendar, time_ms: int, visits: list[Visit]
    ) -> list[News]:
        if visits == self.visits:
            return []
        windows, news, step_ms = state["special"]["windows"], [], int(state["clock"]["step_ms"])
        before = dict(zip(self.visits, windows.tolist(), strict=False))
        for n, visit in enumerate(self.visits):
            if visit not in visits and windows[n]["seen"]:
                special = self.find(*visit[:2])
                day = _note_day(special, windows[n], calendar, visit[2], step_ms)
                if _note_run(special, windows[n], calendar, visit[2], step_ms):
                    _take_over(state, calendar, special, step_ms)
                special.since_ms = (
                    time_ms if special.misses and windows[n]["ran"] else special.since_ms
                )
                news += self._conclude(special, windows[n])
                if special.is_shift:
                    _hand_over(state, windows[n])
                if day is not None and special in self.specials:
                    news += self._narrow(special, day, time_ms)
        for n, visit in enumerate(visits):
            special = self.find(*visit[:2])
            windows[n] = before.get(visit) or _window(special, calendar, time_ms, step_ms)
        self.visits, state["calendar"]["windows_open"] = visits, len(visits)
        return news

    def _conclude(self, special: Special, window: Record) -> list[News]:
        """Learn from a visit that has ended."""
        is_kept = special in self.specials
        if not is_kept and special.recurrence:  # it was deleted during the visit
            return []
        if window["tally"]["count"]:
            was_active = special.is_active
            special.learn(Occurrence.of(window["tally"].item()))
            news = [] if is_kept else self._keep(special)
            return news if was_active or not special.is_active else [*news, _created(special)]
        if window["ran"]:  # the periodic models expected it too
            special.sight()
            return []
        special.misses += 1
        if special.origin == "special_day":
            return [] if is_kept else self._keep(special)
        if is_kept and special.has_ended:
            return self._retire(special, f"its pattern failed to appear {special.misses} times")
        return []

    def _narrow(self, special: Special, day: int, time_ms: int) -> list[News]:
        """Leave the days on which a job never runs out of its schedule."""
        narrow = rests.without_rests(special.recurrence, special.days_seen, special.days_ran, day)
        if narrow is None or self._on_schedule(narrow):
            return []
        news = self._retire(special, f"'{narrow}' fits the same anomalies better")
        special.name, special.streak = str(narrow), special.days_ran.bit_count()
        special.since_ms = time_ms - 2 * WEEK_MS
        return [*news, *self._keep(special), _created(special)]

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

    def _capture_incident(self, state: Record, calendar: Calendar) -> list[News]:
        """File the incident that has ended, and make a special model if it completes a pattern."""
        step_ms = int(state["clock"]["step_ms"])
        newest = Occurrence.of(state["special"]["tally"].item())
        span = int(state["special"]["first_ms"]), int(state["special"]["last_ms"]) + step_ms
        past = [each for each in _INCIDENT.iter_unpack(self.incidents) if each[0] < span[0]]
        past = [*past, (*span, *newest)][-_MOST_INCIDENTS:]
        since_ms = past[0][0] if len(past) == _MOST_INCIDENTS else int(state["clock"]["first_ms"])
        alike = [each for each in past if newest.resembles(Occurrence(*each[2:]))]
        pattern = find_recurrence([each[:2] for each in alike], calendar.zone, step_ms, since_ms)
        self.incidents = b"".join(_INCIDENT.pack(*each) for each in past)
        return self._adopt(state, calendar, pattern, alike) if pattern else []

    def _capture_bursts(self, state: Record, calendar: Calendar) -> list[News]:
        """Make a special model if the latest bursts keep a schedule."""
        step_ms, starts_ms = int(state["clock"]["step_ms"]), state["burst"]["starts_ms"].tolist()
        length_ms = int(state["burst"]["last_ms"]) + step_ms - starts_ms[-1]
        newest = Occurrence.of(state["burst"]["tally"].item())
        bursts = [(start_ms, start_ms + length_ms, *newest) for start_ms in starts_ms]
        since_ms = 2 * starts_ms[0] - starts_ms[1]
        pattern = find_recurrence([each[:2] for each in bursts], calendar.zone, step_ms, since_ms)
        return self._adopt(state, calendar, pattern, bursts) if pattern else []

    def _adopt(
        self, state: Record, calendar: Calendar, pattern: Pattern, episodes: list[tuple[Any, ...]]
    ) -> list[News]:
        """Make the special model for a pattern among episodes: each a span and an occurrence."""
        members, step_ms = [episodes[n] for n in pattern.members], int(state["clock"]["step_ms"])
        newest = Occurrence(*members[-1][2:])
        if known := self._on_schedule(pattern.recurrence):
            known.learn(newest)  # the pattern has changed its size
            return []
        special = Special(str(pattern.recurrence), "learned", since_ms=members[0][0])
        run = state["run"]
        special.is_shift = bool(run["accepted_ms"] > members[-1][0] or run["is_flat"])
        is_distinct = abs(newest.deviation) > _LEAST_FOLLOWED * abs(newest.base)
        if step_ms < _WHOLE_DAYS_FROM_MS and is_distinct:
            special.period_ms = min(b[0] - a[0] for a, b in itertools.pairwise(members))
        for start_ms, end_ms, *occurrence in members:
            special.learn(Occurrence(*occurrence))
            scheduled_ms = pattern.recurrence.next_span(start_ms, calendar.zone)[0]
            special.note_run(start_ms - scheduled_ms, end_ms - scheduled_ms)
        _take_over(state, calendar, special, step_ms)
        special.last_start_ms = scheduled_ms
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
        # An operator's schedule is taken at its word.
        special.runs_ms, special.period_ms, special.is_shift = [], 0, False
        return special.name

    def delete(self, name: str) -> bool:
        """Remove the special models of a name. Returns whether there was one."""
        count = len(self.specials)
        self.specials = [each for each in self.specials if each.name != name]
        return len(self.specials) < count

    def to_bytes(self) -> bytes:
        """What `from_bytes` reads: a line of JSON, then the incidents."""
        return orjson.dumps([self.specials, self.visits], default=list) + b"\n" + self.incidents

    @classmethod
    def from_bytes(cls, data: bytes) -> "SpecialModels":
        """The special models as they were. Fields are taken by name, and unknown ones dropped."""
        text, _, incidents = data.partition(b"\n")
        specials, visits = orjson.loads(text)
        return cls(
            [_stored_special(each) for each in specials],
            [(origin, name, end_ms) for origin, name, end_ms in visits],
            incidents,
        )


def _stored_special(stored: dict[str, Any] | list[Any]) -> Special:
    names = [each.name for each in fields(Special)]
    if isinstance(stored, list):  # format 1
        stored = dict(zip(names, stored, strict=False))
    special = Special(**{name: stored[name] for name in names if name in stored})
    special.occurrences = [Occurrence(*each) for each in special.occurrences]
    special.runs_ms = [(start_ms, end_ms) for start_ms, end_ms in special.runs_ms]
    return special


def _next_run(
    special: Special, calendar: Calendar, time_ms: int, step_ms: int | None
) -> tuple[Span, Span]:
    """The first run that ends after a time: its scheduled span, and where it may really lie."""
    recurrence = parse_recurrence(special.name)
    if not special.runs_ms:
        span = recurrence.next_span(time_ms, calendar.zone)
        return span, span
    early_ms, late_ms = special.reach_ms(step_ms)
    span = recurrence.next_span(time_ms - late_ms, calendar.zone)
    while span != NO_SPAN and (span[0] + late_ms <= time_ms or span[0] == special.last_start_ms):
        span = recurrence.next_span(span[1], calendar.zone)
    return span, (span[0] + early_ms, span[0] + late_ms)


def _take_over(state: Record, calendar: Calendar, special: Special, step_ms: int) -> None:
    """Clear a job from the limits that it has widened, and from the seasons that expect it."""
    effect, last_ms = special.occurrences[-1].deviation, int(state["clock"]["last_ms"])
    time_ms = max(last_ms - WEEK_MS, special.since_ms)
    record = state.view((np.record, state.dtype))
    peaks.remove_job(record, effect)
    while special.runs_ms and effect and time_ms < last_ms:
        start_ms, time_ms = _next_run(special, calendar, time_ms, step_ms)[1]
        offset_ms = calendar.offset(start_ms)[0]
        seasons.remove_job(record, start_ms + offset_ms, time_ms + offset_ms, effect)


def _hand_over(state: Record, window: Record) -> None:
    """If a shift is still being excused as its visit ends, the periodic models move to it."""
    is_excused = state["run"]["was_off"] and state["run"]["start_ms"] == NONE
    if is_excused and window["tally"]["count"]:
        seen = Occurrence.of(window["tally"].item())
        record, is_stuck = state.view((np.record, state.dtype)), seen.least_value == seen.most_value
        runs.accept_expected_shift(record, seen.deviation, seen.base, is_stuck)


def _note_day(
    special: Special, window: Record, calendar: Calendar, end_ms: int, step_ms: int
) -> int | None:
    """Remember the local day of a learned job's visit that has ended. Returns it if the job ran."""
    if special.origin != "learned":
        return None
    start_ms = _next_run(special, calendar, end_ms - 1, step_ms)[0][0]
    day = (start_ms + calendar.offset(start_ms)[0]) // DAY_MS
    has_run = bool(window["ran"] or window["tally"]["count"])
    special.days_seen |= 1 << day % rests.FORTNIGHT
    special.days_ran |= has_run << day % rests.FORTNIGHT
    return day if has_run else None


def _note_run(
    special: Special, window: Record, calendar: Calendar, end_ms: int, step_ms: int
) -> bool:
    """Remember where the run lay in a visit that has ended. Returns whether the job has moved."""
    if not special.runs_ms:
        return False
    special.last_start_ms = _next_run(special, calendar, end_ms - 1, step_ms)[0][0]
    start_ms, length_ms = (
        int(window["ran_ms"]) - special.last_start_ms,
        int(window["ran"]) * step_ms,
    )
    if not (window["tally"]["count"] and special.is_usual_length(length_ms, step_ms)):
        return False
    starts_ms = [start for start, _ in special.runs_ms]
    special.note_run(start_ms, start_ms + length_ms)
    return not min(starts_ms) - step_ms < start_ms < max(starts_ms) + step_ms


def _window(special: Special, calendar: Calendar, time_ms: int, step_ms: int) -> Any:
    """The fields of the WINDOW for a visit whose first value has this time."""
    window = np.zeros(1, WINDOW.plain)[0]
    for name, number in special.excused()._asdict().items():
        window[name] = number
    window["excuses"], window["is_day_off"] = special.is_active, special.origin == "special_day"
    window["tallies_all"] = special.origin == "special_day" or not special.is_active
    if special.recurrence and special.occurrences and step_ms:
        window["effect"] = statistics.median(each.deviation for each in special.occurrences)
        window["runs"], window["misses"] = min(special.streak, 30_000), min(special.misses, 30_000)
        (start_ms, end_ms), (_, close_ms) = _next_run(special, calendar, time_ms, step_ms)
        from_ms, until_ms = (
            start_ms + ms - time_ms for ms in special.overdue_ms(end_ms - start_ms)
        )
        # Values are counted rather than time, so that a gap in them is not taken for a missed run.
        if special.is_due(time_ms) and time_ms <= start_ms + step_ms // 2 + _earliest_ms(special):
            most = min(-((time_ms - close_ms) // step_ms), 2**31 - 1)
            window["due_from"] = min(from_ms // step_ms + 1, most)
            window["due_until"] = min(max(-(-until_ms // step_ms), window["due_from"]), most)
    return window.item()


def _earliest_ms(special: Special) -> int:
    return min((start_ms for start_ms, _ in special.runs_ms), default=0)


def _rests_on(special: Special, members: list[tuple[Any, ...]], calendar: Calendar) -> bool:
    """Whether these incidents are about all that a special model has to show."""
    recurrence = parse_recurrence(special.name)
    covered = sum(recurrence.covers(member[0], calendar.zone) for member in members)
    return covered >= max(special.sightings - 2, 3)


def _created(special: Special) -> News:
    text = f"Created the special model '{special.name}' after {special.sightings} occurrences."
    return "special_model_created", text
