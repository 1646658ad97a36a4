"""The models of many series, and the one way in to them."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stream_detector.config.detection import DetectionSettings
from stream_detector.detect import kernel, reasons, runs, thresholds
from stream_detector.detect.forecast import holt_winters, seasons
from stream_detector.detect.forecast.horizon import Floats, forecast, leading, ranked, thawed
from stream_detector.detect.settings import Calendar, profile_of
from stream_detector.detect.special.registry import SpecialModels
from stream_detector.detect.state import codec
from stream_detector.detect.state.schema import (
    EVIDENCE,
    FORMS,
    LONG_AGO,
    MODEL_NAMES,
    NEVER,
    NON_SEASONAL,
    NONE,
    PROFILE,
    STATE,
    WORK,
    Array,
    Record,
)
from stream_detector.detect.verdicts import VERDICT, Notice, Verdicts

_EVIDENCE_ROWS = 256
_FALSE_ALARM_FACTOR = 1.25
_MOST_TOLERANCE = 4.0


class _Group(NamedTuple):
    """What the series with one settings object share."""

    settings: DetectionSettings
    calendar: Calendar
    blank: Array


class ModelBank:
    """The models of a shard's series, each at a slot number. It reads no clock and does no I/O."""

    def __init__(self) -> None:
        self._bytes = np.zeros((0, STATE.itemsize), np.uint8)
        self._states: Array = self._bytes.reshape(-1).view(STATE)
        self._group_of = np.zeros(0, np.int32)
        self._diaries: dict[int, SpecialModels] = {}
        self._groups: list[_Group] = []
        self._group_numbers: dict[int, int] = {}
        self._profiles = np.zeros(0, PROFILE)
        self._evidence = np.zeros(_EVIDENCE_ROWS, EVIDENCE)
        self._scratch = np.zeros(1, WORK)

    def open(self, slot: int, settings: DetectionSettings) -> None:
        """Give a slot models that know nothing."""
        self._make_room(slot + 1)
        self._group_of[slot] = number = self._group_number(settings)
        self._bytes[slot] = self._groups[number].blank
        self._diaries.pop(slot, None)

    def configure(self, slot: int, settings: DetectionSettings) -> None:
        """Say which settings a loaded slot has."""
        self._group_of[slot] = number = self._group_number(settings)
        state = self._states[slot]
        stamp = self._groups[number].calendar.stamp
        if state["calendar"] != stamp:
            state["calendar"], state["wake_ms"] = stamp, LONG_AGO

    def judge(
        self,
        slots: ArrayLike,
        time_ms: ArrayLike,
        value: ArrayLike,
        counter: ArrayLike,
        widen: ArrayLike | None = None,
        learn: ArrayLike | None = None,
        occasions: Mapping[int, str] | None = None,
        guessed: ArrayLike | None = None,
        unit_of: Callable[[int], str] | None = None,
    ) -> Verdicts:
        """Judge values in the order given, and learn from them.

        `widen` multiplies a row's threshold. A row whose `learn` is false changes no model.
        `occasions` names the event that a row falls in. Where `guessed` is true, `counter` rests on
        the name alone, and the series' behaviour may overrule it. `unit_of` gives a slot's unit.
        """
        slots = _column(slots, np.int32)
        count, occasions = len(slots), occasions or {}
        times = _column(time_ms, np.int64)
        columns = (
            slots,
            times,
            _column(value, np.float64),
            _column(counter, np.bool_),
            np.ones(count) if widen is None else _column(widen, np.float64),
            np.ones(count, np.bool_) if learn is None else _column(learn, np.bool_),
            _occasion_codes(occasions, count),
        )
        if any(len(column) != count for column in columns):
            raise ValueError("the columns differ in length")
        verdicts, row = Verdicts(np.zeros(count, VERDICT)), 0
        verdicts.rows["counter"] = columns[3]
        tables = self._states, self._group_of, self._profiles
        while row < count:
            row, why, anomalies = kernel.judge_rows(
                *tables, *columns, verdicts.rows, self._evidence, self._scratch, row
            )
            if anomalies:
                self._explain(self._evidence[:anomalies], slots, times, verdicts)
            if why == kernel.OLDER_HISTORY:
                self._start_again(int(slots[row]))
            elif why == kernel.CALENDAR_DUE:
                news = self._attend(int(slots[row]), int(times[row]), occasions.get(row))
                verdicts.notices += [Notice(row, *each) for each in news]
            elif why == kernel.NO_SUCH_SLOT:
                raise IndexError(f"slot {slots[row]} is not open")
        return verdicts

    def forecast(self, slot: int, times_ms: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """The expected values, and the band's lower and upper edges. NaN while warming up."""
        times, state = np.asarray(times_ms, np.int64).tolist(), thawed(self._states[slot])
        group = self._group(slot)
        if state.count < group.settings.warm_up_values:
            expected, lower, upper = np.full((3, len(times)), np.nan)
            return expected, lower, upper
        profile = thawed(self._profiles[self._group_of[slot]])
        return forecast(
            state, profile, self._diaries.get(slot, SpecialModels()), group.calendar, times
        )

    def is_warming_up(self, slot: int) -> bool:
        """Whether the next value will go unjudged."""
        return bool(self._states[slot]["count"] < self._group(slot).settings.warm_up_values)

    def describe(self, slot: int) -> dict[str, Any]:
        """What a series has learned, ready for JSON."""
        state, profile = thawed(self._states[slot]), thawed(self._profiles[self._group_of[slot]])
        kind = leading(state)
        best = state.models[kind]
        return {
            "warming_up": self.is_warming_up(slot),
            "values": state.times_seen,
            "step_ms": state.step_ms or None,
            "form": FORMS[best.form],
            "weights": {
                "level": profile.carry_weights[best.choice] or state.level_rate,
                "trend": holt_winters.trend_weight(state, profile, best),
                "season": seasons.weight_of(profile, best) if kind != NON_SEASONAL else None,
            },
            "models": [
                {"name": MODEL_NAMES[each], "error": state.models[each].error[0] ** 0.5}
                for each in ranked(state)
            ],
            "special_models": [
                {"name": each.name, "origin": each.origin, "occurrences": each.sightings}
                for each in self._diaries.get(slot, SpecialModels()).specials
                if each.is_active and (each.sightings or each.origin != "special_day")
            ],
            "tolerance": state.tolerance * thresholds.self_raised(state),
        }

    def feedback(self, slot: int, verdict: Literal["false_alarm", "real", "new_normal"]) -> None:
        """Take a person's judgement of the series' latest incident."""
        state = self._states[slot]
        if verdict == "false_alarm":
            state.false_alarms += 1
            state.tolerance = _tolerance(state.false_alarms)
        elif verdict == "real":
            state.fatigue = max(state.fatigue - 1, 0.0)
        elif state.run_ms != NONE:
            runs.accept_shift(state, self._profiles[self._group_of[slot]], leading(state))

    def retract_false_alarm(self, slot: int) -> None:
        """Take back what one `false_alarm` added to the tolerance."""
        state = self._states[slot]
        state.false_alarms = max(state.false_alarms - 1, 0)
        state.tolerance = _tolerance(state.false_alarms)

    def end_incident(self, slot: int) -> None:
        """Close the open incident, so that the next anomaly opens another."""
        state = self._states[slot]
        state.incident_ms, state.wake_ms = NONE, LONG_AGO

    def add_special(self, slot: int, schedule: str) -> str:
        """Give a series a special model. Returns its name; a wrong schedule is an InputError."""
        name = self._diaries.setdefault(slot, SpecialModels()).add(schedule)
        self._states[slot].wake_ms = LONG_AGO
        return name

    def delete_special(self, slot: int, name: str) -> bool:
        """Take a special model away. Returns whether the series had it."""
        self._states[slot].wake_ms = LONG_AGO
        return self._diaries.get(slot, SpecialModels()).delete(name)

    def dump(self, first_slot: int, count: int) -> bytes:
        """The models of consecutive slots, as bytes."""
        diaries = {n: diary for n in range(count) if (diary := self._diaries.get(first_slot + n))}
        return codec.encode(self._bytes[first_slot : first_slot + count], diaries)

    def load(self, first_slot: int, data: bytes) -> None:
        """Put back what `dump` gave, at any slot. Each series then needs `configure`."""
        states, diaries = codec.decode(data)
        self._make_room(first_slot + len(states))
        self._bytes[first_slot : first_slot + len(states)] = states
        for n in range(len(states)):
            self._diaries.pop(first_slot + n, None)
        self._diaries.update((first_slot + n, diary) for n, diary in diaries.items())

    def _group(self, slot: int) -> _Group:
        return self._groups[int(self._group_of[slot])]

    def _group_number(self, settings: DetectionSettings) -> int:
        if (number := self._group_numbers.get(id(settings))) is None:
            number = self._group_numbers[id(settings)] = len(self._groups)
            calendar = Calendar(settings)
            self._groups.append(_Group(settings, calendar, _blank(calendar)))
            self._profiles = np.concatenate([self._profiles, profile_of(settings)], dtype=PROFILE)
        return number

    def _make_room(self, count: int) -> None:
        held = len(self._bytes)
        if count <= held:
            return
        added = count + count // 16 + 16 - held
        self._states = None
        try:  # in place, since a copy would for a moment double the memory of a whole shard
            self._bytes.resize((held + added, STATE.itemsize))
        except ValueError:  # something still looks at it
            self._bytes = np.pad(self._bytes, ((0, added), (0, 0)))
        self._states = self._bytes.reshape(-1).view(STATE)
        self._group_of = np.pad(self._group_of, (0, added), constant_values=-1)

    def _start_again(self, slot: int) -> None:
        """Forget the values, but not what an operator has said."""
        diary, false_alarms = self._diaries.get(slot), self._states[slot].false_alarms
        self.open(slot, self._group(slot).settings)
        self._states[slot].false_alarms = false_alarms
        self._states[slot].tolerance = _tolerance(false_alarms)
        for special in diary.specials if diary else ():
            if special.origin == "operator":
                self.add_special(slot, special.name)

    def _attend(self, slot: int, time_ms: int, occasion: str | None) -> list[tuple[str, str]]:
        state, group = self._states[slot], self._group(slot)
        diary = self._diaries.pop(slot, None) or SpecialModels()
        captures = group.settings.capture_patterns
        news = diary.attend(state, group.calendar, time_ms, occasion, captures)
        state["occasion"] = _occasion_code(occasion)
        if diary:
            self._diaries[slot] = diary
        return news

    def _explain(self, evidence: Array, slots: Array, times_ms: Array, verdicts: Verdicts) -> None:
        rows = evidence["row"]
        judged = verdicts.rows[rows]
        columns = (
            *(rows, slots[rows], times_ms[rows]),
            *(judged[name] for name in ("value", "expected", "step_ms")),
            *(
                evidence[name]
                for name in ("horizon", "chosen", "prediction", "score", "counted", "has_tired")
            ),
        )
        for each in zip(*(column.tolist() for column in columns), strict=True):
            row, slot, time_ms, value, expected, step_ms, horizon, kind, *opinions, has_tired = each
            diary = self._diaries.get(slot)
            scores = reasons.model_scores([v[1] for v in diary.visits] if diary else [], *opinions)
            usual = reasons.usual_for(kind, time_ms, step_ms, self._group(slot).calendar.zone)
            verdicts.explanations[row] = reasons.explain(value, expected, usual, horizon, scores)
            if has_tired:
                verdicts.notices.append(Notice(row, "tolerance_raised", _TIRED_TEXT))


_TIRED_TEXT = (
    "This series has had many incidents, so it has raised its own threshold, by at most "
    f"{thresholds.MOST_SELF_RAISED - 1:.0%}. That wears off as it stays quiet."
)


def _tolerance(false_alarms: int) -> float:
    return min(_FALSE_ALARM_FACTOR ** min(int(false_alarms), 100), _MOST_TOLERANCE)


def _blank(calendar: Calendar) -> Array:
    """The bytes of a state that has seen nothing."""
    states = np.zeros(1, STATE)
    state: Record = states[0]
    state.tolerance, state.calendar = 1.0, calendar.stamp
    state.wake_ms = NEVER if calendar.is_plain else LONG_AGO
    state.run_ms = state.incident_ms = NONE
    state.forgotten_ms = state.counter_ms = state.accepted_ms = state.stray_ms = LONG_AGO
    state.gap_start_ms = state.gap_end_ms = LONG_AGO
    return states.view(np.uint8)


def _column(given: ArrayLike, kind: type) -> Array:
    """In the one form that the kernel is compiled for: contiguous, aligned and writable."""
    column: Array = np.ascontiguousarray(given, kind)
    return column if column.flags.behaved else column.copy()


def _occasion_code(name: str | None) -> int:
    return 0 if name is None else zlib.crc32(name.encode(errors="replace")) % (2**31 - 1) + 1


def _occasion_codes(occasions: Mapping[int, str], count: int) -> Array:
    codes = np.zeros(count, np.int32)
    if occasions:
        by_name = {name: _occasion_code(name) for name in set(occasions.values())}
        codes[list(occasions)] = [by_name[name] for name in occasions.values()]
    return codes
