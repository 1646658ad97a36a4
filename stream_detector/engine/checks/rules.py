"""The rules that a shard knows, and those of them that look at values: bounds and changes."""

from collections.abc import Mapping
from typing import cast
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import Ending, Finding
from stream_detector.alerting.incidents import incident_key
from stream_detector.alerting.rules import breach_of, is_due
from stream_detector.config.rules import Rule
from stream_detector.core.documents import Documents, as_json, as_model
from stream_detector.core.errors import InputError
from stream_detector.core.store import Store
from stream_detector.core.times import DAY_MS, MINUTE_MS, WEEK_MS
from stream_detector.engine.checks.rollups import Period, Rollups
from stream_detector.engine.checks.totals import Scale, a_year_before, period_of, start_of
from stream_detector.engine.rows import Judged, Step, Value
from stream_detector.engine.series.catalog import Catalog, Selection
from stream_detector.schedule.zones import to_wall

MOST_ADDED_RULES = 1000
# A value that hovers at a limit is one incident: it ends after this many good values, or this long.
_CLEAR_VALUES = 3
_CLEAR_MS = 15 * MINUTE_MS
# A value is compared with the mean of a short period, so that the past to be kept is bounded.
_SCALE_AGAINST: dict[str, Scale] = {"day": "minute", "week": "five_minutes", "year": "hour"}

_BREACH_CODEC = as_json(tuple[int, int])


class RuleChecks:
    """Holds the configured and the added rules, and finds the values that break them."""

    def __init__(self, catalog: Catalog, rollups: Rollups, store: Store) -> None:
        self.added = Documents(store, b"r/", as_model(Rule))
        # For each series and rule in breach: the last bad time, and the good values since.
        self.breaches = Documents(store, b"b/", _BREACH_CODEC)
        self._configured: dict[str, Rule] = {}
        self._catalog = catalog
        self._rollups = rollups
        self.rules: list[Rule] = []
        self._selections: dict[str, Selection] = {}
        self.reload()

    @property
    def watching(self) -> set[str]:
        """The names of the bound and change rules."""
        return set(self._selections)

    def reload(self) -> None:
        """Take up the rules of the configuration in force."""
        self._configured = {rule.name: rule for rule in self._catalog.policy.config.rules}
        self._selections.clear()
        self._list_rules()

    def add(self, rule: Rule) -> None:
        """Add a rule, or replace the added one of its name."""
        if rule.name in self._configured:
            raise InputError(f"the configuration file has a rule named {rule.name!r}", "rule.name")
        if len(self.added) >= MOST_ADDED_RULES and rule.name.encode() not in self.added:
            raise InputError(f"there are {MOST_ADDED_RULES} added rules already")
        self.added[rule.name.encode()] = rule
        self._selections.pop(rule.name, None)
        self._list_rules()

    def adopt(self, rules: Mapping[bytes, Rule]) -> None:
        """Take over the added rules of another shard."""
        self.added.update(rules)
        self._list_rules()

    def delete(self, name: str) -> None:
        """Remove an added rule."""
        self.added.pop(name.encode(), None)
        self._list_rules()

    def covers(self, slots: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Whether any bound or change rule is about each of `slots`."""
        covered = np.zeros(len(slots), np.bool_)
        for selection in self._selections.values():
            covered |= selection.covers(slots)
        return covered

    def review(self, judged: Judged) -> list[Step]:
        """The findings and endings of every bound and change rule."""
        steps: list[Step] = []
        for rule in self.rules:
            if rule.name in self._selections:
                for value in judged.values(self._worth_a_look(rule, judged)):
                    steps += self._check(rule, value, judged)
        return steps

    def _list_rules(self) -> None:
        added = [rule for rule in self.added.values() if rule.name not in self._configured]
        self.rules = [*self._configured.values(), *added]
        self._selections = {
            rule.name: self._selections.get(rule.name) or Selection(self._catalog, rule.match)
            for rule in self.rules
            if rule.condition.kind in ("bound", "change")
        }

    def _worth_a_look(self, rule: Rule, judged: Judged) -> NDArray[np.bool_]:
        slots, condition = judged.rows.slots, rule.condition
        covered = judged.usable & self._selections[rule.name].covers(slots)
        if condition.kind == "change" or condition.period != "value":
            return covered
        value = judged.verdicts.rows["value"]
        above = np.inf if condition.above is None else condition.above
        below = -np.inf if condition.below is None else condition.below
        busy = set(slots[covered & ((value > above) | (value < below))].tolist())
        if self.breaches:
            keys = self._catalog.keys
            matched = set(slots[covered].tolist())
            busy |= {s for s in matched if incident_key(keys[s], rule.name) in self.breaches}
        return covered & np.isin(slots, list(busy))

    def _check(self, rule: Rule, value: Value, judged: Judged) -> list[Step]:
        condition = rule.condition
        if condition.period == "value":
            earlier = self._earlier_value(rule, value) if condition.kind == "change" else None
            readings = [(value.time_ms, value.value, earlier)]
        else:
            readings = [
                (period.start_ms, period.value, self._earlier_period(rule, value.slot, period))
                for period in self._rollups.add(value, condition.period, rule.name)
            ]
        steps: list[Step] = []
        key = incident_key(self._catalog.keys[value.slot], rule.name)
        settings = self._catalog.settings[value.slot]
        for time_ms, number, earlier in readings:
            breach = breach_of(condition, number, earlier)
            if breach and is_due(rule.during, time_ms, settings.timezone):
                self.breaches[key] = time_ms, 0
                finding = Finding(
                    subject=self._catalog.subject(value.slot),
                    source=rule.name,
                    time_ms=time_ms,
                    known_ms=value.time_ms + (settings.window or 0),
                    step_ms=value.step_ms if condition.period == "value" else 0,
                    value=number,
                    direction=breach.direction,
                    reason=breach.reason,
                    events=judged.events_at(value.row),
                    granularity=None if condition.period == "value" else condition.period,
                    **breach.figures,
                )
                steps.append((value.origin, finding))
            elif key in self.breaches and self._has_cleared(key, time_ms):
                subject = self._catalog.subject(value.slot)
                steps.append((value.origin, Ending(subject, rule.name, value.time_ms)))
        return steps

    def _has_cleared(self, key: bytes, time_ms: int) -> bool:
        bad_ms, good = self.breaches.pop(key)
        if good + 1 >= _CLEAR_VALUES or time_ms - bad_ms >= _CLEAR_MS:
            return True
        self.breaches[key] = bad_ms, good + 1
        return False

    def _earlier_value(self, rule: Rule, value: Value) -> float | None:
        """What `value` is compared with. It is also recorded, for the values to come."""
        against = rule.condition.against
        scale = _SCALE_AGAINST.get(against, "previous")
        totals = self._rollups.totals_of(value.slot, scale, rule.name)
        if against == "previous":
            total, number = totals.get(totals.newest), value.time_ms
        else:
            wall_ms = to_wall(value.time_ms, ZoneInfo(self._catalog.settings[value.slot].timezone))
            number, then = period_of(wall_ms, scale), period_of(_before(wall_ms, against), scale)
            # Jitter can put the earlier value just across a boundary.
            total = totals.get(then) or totals.get(then - 1) or totals.get(then + 1)
        totals.add(number, value.value)
        return total.as_("mean") if total else None

    def _earlier_period(self, rule: Rule, slot: int, period: Period) -> float | None:
        against, scale = rule.condition.against, cast(Scale, rule.condition.period)
        if against == "previous":
            number = period.number - 1
        elif scale == "week":
            number = period.number - (52 if against == "year" else 1)
        else:
            number = period_of(_before(start_of(period.number, scale), against), scale)
        total = period.totals.get(number)
        return total.as_(self._catalog.settings[slot].rollup_function) if total else None


def _before(wall_ms: int, against: str) -> int:
    if against == "year":
        return a_year_before(wall_ms)
    return wall_ms - (DAY_MS if against == "day" else WEEK_MS)
