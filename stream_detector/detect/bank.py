"""The models of many series, and the one way in to them."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stream_detector.config.detection import DetectionSettings
from stream_detector.core import units
from stream_detector.detect import kernel, reasons, runs
from stream_detector.detect.forecast import holt_winters, seasons
from stream_detector.detect.forecast.horizon import Floats, forecast, leading, ranked, to_plain
from stream_detector.detect.limits import tolerance
from stream_detector.detect.readings import counters, reading
from stream_detector.detect.settings import Calendar, profile_of
from stream_detector.detect.signals import registry as signals
from stream_detector.detect.special.registry import SpecialModels
from stream_detector.detect.state import codec
from stream_detector.detect.state.records import (
    EVIDENCE,
    FORMS,
    LONG_AGO,
    MODEL_NAMES,
    NEVER,
    NON_SEASONAL,
    NONE,
    PROFILE,
    WORK,
    Array,
)
from stream_detector.detect.state.schema import STATE
from stream_detector.detect.verdicts import VERDICT, Notice, Verdicts

_EVIDENCE_ROWS = 256
_VERDICT_RECORD = np.dtype((np.record, VERDICT))  # for the kernel when it runs uncompiled
# The parts of a series' state that hold when it is read in another way.
_KEPT_IN_A_NEW_MODE = ("clock", "gauge", "counter")


class _Group(NamedTuple):
    """What the series with one settings object share."""

    settings: DetectionSettings
    calendar: Calendar
    blank: Array


class ModelBank:
    """The models of a shard's series, each at a slot number. It reads no clock and does no I/O."""

    def __init__(self) -> None:
        self._bytes = np.zeros((0, STATE.dtype.itemsize), np.uint8)
        self._states: Array = self._bytes.reshape(-1).view(STATE.dtype)
        self._group_of = np.zeros(0, np.int32)
        self._specials: dict[int, SpecialModels] = {}
        self._groups: list[_Group] = []
        self._group_numbers: dict[int, int] = {}
        self._profiles = PROFILE.blank(0)
        self._evidence = EVIDENCE.blank(_EVIDENCE_ROWS)
        self._scratch = WORK.blank()

    def open(self, slot: int, settings: DetectionSettings) -> None:
        """Give a slot models that know nothing."""
        self._make_room(slot + 1)
        self._group_of[slot] = number = self._group_number(settings)
        self._bytes[slot] = self._groups[number].blank
        self._specials.pop(slot, None)

    def configure(self, slot: int, settings: DetectionSettings) -> None:
        """Say which settings a loaded slot has."""
        self._group_of[slot] = number = self._group_number(settings)
        state = self._states[slot]
        stamp = self._groups[number].calendar.stamp
        if state.calendar.stamp != stamp:
            state.calendar.stamp, state.calendar.wake_ms = stamp, LONG_AGO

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
        explains: bool = True,
    ) -> Verdicts:
        """Judge values in the order given, and learn from them.

        `widen` multiplies a row's threshold. A row whose `learn` is false changes no model.
        `occasions` names the event that a row falls in. Where `guessed` is true, `counter` rests on
        the name alone, and the series' behaviour may overrule it. `unit_of` gives a slot's unit.
        Without `explains`, anomalies get no explanations, which saves most of their cost.
        """
        slots = _column(slots, np.int32)
        count, occasions = len(slots), occasions or {}
        times = _column(time_ms, np.int64)
        columns = (
            slots,
            times,
            _column(value, np.float64),
            _column(counter, np.bool_),
            np.zeros(count, np.bool_) if guessed is None else _column(guessed, np.bool_),
            np.ones(count) if widen is None else _column(widen, np.float64),
            np.ones(count, np.bool_) if learn is None else _column(learn, np.bool_),
            _occasion_codes(occasions, count),
        )
        if any(len(column) != count for column in columns):
            raise ValueError("the columns differ in length")
        verdicts, row = Verdicts(np.zeros(count, VERDICT)), 0
        records = verdicts.rows.view(_VERDICT_RECORD)
        tables = self._states, self._group_of, self._profiles
        while row < count:
            row, why, anomalies = kernel.judge_rows(
                *tables, *columns, records, self._evidence, self._scratch, row
            )
            if anomalies and explains:
                self._explain(self._evidence[:anomalies], slots, times, verdicts, unit_of)
            if why == kernel.OLDER_HISTORY:
                self._start_again(int(slots[row]))
            elif why == kernel.CALENDAR_DUE:
                news = self._attend(int(slots[row]), int(times[row]), occasions.get(row))
                verdicts.notices += [Notice(row, *each) for each in news]
            elif why == kernel.NEW_MODE:
                if text := self._change_mode(int(slots[row]), columns[3][row], columns[4][row]):
                    verdicts.notices.append(Notice(row, "type_corrected", text))
            elif why == kernel.MIXED_COUNTERS:
                self._states[slots[row]].counter.is_announced = True
                verdicts.notices.append(Notice(row, "mixed_counters", counters.MIXED_TEXT))
            elif why == kernel.NO_SUCH_SLOT:
                raise IndexError(f"slot {slots[row]} is not open")
        return verdicts

    def forecast(self, slot: int, times_ms: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """The expected values, and the band's lower and upper edges. NaN while warming up."""
        times, state = np.asarray(times_ms, np.int64).tolist(), to_plain(self._states[slot])
        group = self._group(slot)
        if state.forecast.count < group.settings.warm_up_values:
            expected, lower, upper = np.full((3, len(times)), np.nan)
            return expected, lower, upper
        profile = to_plain(self._profiles[self._group_of[slot]])
        return forecast(
            state, profile, self._specials.get(slot, SpecialModels()), group.calendar, times
        )

    def clock(self, slot: int) -> tuple[int, int]:
        """The time of a series' newest value, and its step or 0."""
        clock = self._states[slot].clock
        return int(clock.last_ms), int(clock.step_ms)

    def is_warming_up(self, slot: int) -> bool:
        """Whether the next value will go unjudged."""
        return bool(self._states[slot].forecast.count < self._group(slot).settings.warm_up_values)

    def describe(self, slot: int) -> dict[str, Any]:
        """What a series has learned, ready for JSON."""
        state, profile = (
            to_plain(self._states[slot]),
            to_plain(self._profiles[self._group_of[slot]]),
        )
        kind = leading(state)
        best = state.models[kind]
        return {
            "warming_up": self.is_warming_up(slot),
            "values": state.clock.times_seen,
            "step_ms": state.clock.step_ms or None,
            "form": FORMS[best.form],
            "weights": {
                "level": profile.local_weights[best.choice] or state.forecast.level_rate,
                "trend": holt_winters.trend_weight(state, profile, best),
                "season": seasons.weight_of(profile, best) if kind != NON_SEASONAL else None,
            },
            "models": [
                {"name": MODEL_NAMES[each], "error": state.models[each].error[0] ** 0.5}
                for each in ranked(state)
            ],
            "special_models": [
                {"name": each.name, "origin": each.origin, "occurrences": each.sightings}
                for each in self._specials.get(slot, SpecialModels()).specials
                if each.is_active and (each.sightings or each.origin != "special_day")
            ],
            "tolerance": state.tolerance.factor * tolerance.self_raised(state),
        }

    def feedback(self, slot: int, verdict: Literal["false_alarm", "real", "new_normal"]) -> None:
        """Take a person's judgement of the series' latest incident."""
        state = self._states[slot]
        if verdict == "false_alarm":
            tolerance.set_false_alarms(state, state.tolerance.false_alarms + 1)
        elif verdict == "real":
            state.tolerance.incidents = max(state.tolerance.incidents - 1, 0.0)
        else:
            signals.reset(state)
            if state.run.start_ms != NONE:
                runs.accept_shift(state, self._profiles[self._group_of[slot]], leading(state))

    def retract_false_alarm(self, slot: int) -> None:
        """Take back what one `false_alarm` added to the tolerance."""
        state = self._states[slot]
        tolerance.set_false_alarms(state, state.tolerance.false_alarms - 1)

    def end_incident(self, slot: int) -> None:
        """Close the open incident, so that the next anomaly opens another."""
        state = self._states[slot]
        state.incident.start_ms, state.calendar.wake_ms = NONE, LONG_AGO

    def add_special(self, slot: int, schedule: str) -> str:
        """Give a series a special model. Returns its name; a wrong schedule is an InputError."""
        name = self._specials.setdefault(slot, SpecialModels()).add(schedule)
        self._states[slot].calendar.wake_ms = LONG_AGO
        return name

    def delete_special(self, slot: int, name: str) -> bool:
        """Take a special model away. Returns whether the series had it."""
        self._states[slot].calendar.wake_ms = LONG_AGO
        return self._specials.get(slot, SpecialModels()).delete(name)

    def dump(self, first_slot: int, count: int) -> bytes:
        """The models of consecutive slots, as bytes."""
        specials = {
            n: models for n in range(count) if (models := self._specials.get(first_slot + n))
        }
        return codec.encode(self._states[first_slot : first_slot + count], specials)

    def load(self, first_slot: int, data: bytes) -> None:
        """Put back what `dump` gave, at any slot. Each series then needs `configure`."""
        states, specials = codec.decode(data)
        self._make_room(first_slot + len(states))
        self._bytes[first_slot : first_slot + len(states)] = _as_bytes(states)
        for n in range(len(states)):
            self._specials.pop(first_slot + n, None)
        self._specials.update((first_slot + n, models) for n, models in specials.items())

    def _group(self, slot: int) -> _Group:
        return self._groups[int(self._group_of[slot])]

    def _group_number(self, settings: DetectionSettings) -> int:
        if (number := self._group_numbers.get(id(settings))) is None:
            number = self._group_numbers[id(settings)] = len(self._groups)
            calendar = Calendar(settings)
            self._groups.append(_Group(settings, calendar, _blank(calendar)))
            self._profiles = np.concatenate(
                [self._profiles, profile_of(settings)], dtype=PROFILE.dtype
            )
        return number

    def _make_room(self, count: int) -> None:
        held = len(self._bytes)
        if count <= held:
            return
        added = count + count // 16 + 16 - held
        self._states = None
        try:  # in place, since a copy would for a moment double the memory of a whole shard
            self._bytes.resize((held + added, STATE.dtype.itemsize))
        except ValueError:  # something still looks at it
            self._bytes = np.pad(self._bytes, ((0, added), (0, 0)))
        self._states = self._bytes.reshape(-1).view(STATE.dtype)
        self._group_of = np.pad(self._group_of, (0, added), constant_values=-1)

    def _start_again(self, slot: int) -> None:
        """Forget the values, but not what an operator has said."""
        models, false_alarms = self._specials.get(slot), self._states[slot].tolerance.false_alarms
        self.open(slot, self._group(slot).settings)
        tolerance.set_false_alarms(self._states[slot], false_alarms)
        for special in models.specials if models else ():
            if special.origin == "operator":
                self.add_special(slot, special.name)

    def _change_mode(self, slot: int, is_counter: bool, is_guess: bool) -> str | None:
        """Start the models again, to read the series another way. Returns what to tell people."""
        before = self._bytes[slot].copy().view(STATE.dtype)[0]
        mode = reading.mode_for(before, is_counter, is_guess)
        self._start_again(slot)
        state = self._states[slot]
        for part in _KEPT_IN_A_NEW_MODE:
            state[part] = before[part]
        state.clock.first_ms, state.reading.mode = state.clock.last_ms, mode
        state.reading.has_fractions = before.reading.has_fractions
        counters.forget_sources(state)
        return reading.correction(before, mode, is_counter, is_guess)

    def _attend(self, slot: int, time_ms: int, occasion: str | None) -> list[tuple[str, str]]:
        state, group = self._bytes[slot].view(STATE.plain)[0], self._group(slot)
        models = self._specials.pop(slot, None) or SpecialModels()
        captures = group.settings.capture_patterns
        news = models.attend(state, group.calendar, time_ms, occasion, captures)
        state["calendar"]["occasion"] = _occasion_code(occasion)
        if models:
            self._specials[slot] = models
        return news

    def _explain(
        self,
        evidence: Array,
        slots: Array,
        times_ms: Array,
        verdicts: Verdicts,
        unit_of: Callable[[int], str] | None,
    ) -> None:
        rows = evidence["row"]
        judged = verdicts.rows[rows][["value", "expected", "step_ms"]]
        columns = rows, slots[rows], times_ms[rows], evidence, judged
        for row, slot, time_ms, found, verdict in zip(*(c.tolist() for c in columns), strict=True):
            models, settings = self._specials.get(slot), self._group(slot).settings
            names = [name for _, name, _ in models.visits] if models else []
            unit = unit_of(slot) if unit_of else units.unit_of("", settings.unit)
            zone = self._group(slot).calendar.zone
            verdicts.explanations[row] = reasons.explain(found, verdict, time_ms, unit, zone, names)
        for row in rows[evidence["has_raised_itself"]].tolist():
            verdicts.notices.append(Notice(row, "tolerance_raised", tolerance.RAISED_TEXT))


def _blank(calendar: Calendar) -> Array:
    """The bytes of a state that has seen nothing."""
    states = STATE.blank()
    states["calendar"]["stamp"] = calendar.stamp
    states["calendar"]["wake_ms"] = NEVER if calendar.is_plain else LONG_AGO
    return _as_bytes(states)


def _as_bytes(states: Array) -> Array:
    return states.view(np.uint8).reshape(len(states), STATE.dtype.itemsize)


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
