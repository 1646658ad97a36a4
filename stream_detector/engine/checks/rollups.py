"""Days, weeks and months of a series: when one is complete, and how it compares with others."""

import itertools
from typing import NamedTuple, cast
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.alerting.findings import MODELS, Finding, incident_id
from stream_detector.core.documents import Codec, Documents
from stream_detector.core.messages import Granularity, Message
from stream_detector.core.store import Store
from stream_detector.core.text import amount
from stream_detector.core.times import DAY_MS
from stream_detector.engine.checks.totals import PeriodTotals, Scale, period_of, start_of
from stream_detector.engine.rows import Judged, Step, Value
from stream_detector.engine.series.catalog import Catalog
from stream_detector.schedule.zones import from_wall, to_wall

_LOOK_BACK_PERIODS = 140
_DAYS_IN_A_WEEK = 7
_LONGEST_PERIOD_MS = 31 * DAY_MS
# The first period counts only if the series began within this many steps of its start.
_FIRST_STEPS = 1.5

_CODEC = Codec[PeriodTotals](PeriodTotals.encode, PeriodTotals.decode)


class Period(NamedTuple):
    """A period that has just been completed."""

    totals: PeriodTotals
    number: int
    start_ms: int
    value: float


class Rollups:
    """Keeps totals for each series, scale and user: a rule's name, or none for roll-ups."""

    def __init__(self, catalog: Catalog, store: Store) -> None:
        self.totals = Documents(store, b"p/", _CODEC)
        self._catalog = catalog

    def totals_of(self, slot: int, scale: Scale, user: str) -> PeriodTotals:
        """Totals that are about to be changed."""
        key = b"\0".join((self._catalog.keys[slot], scale.encode(), user.encode()))
        self.totals[key] = totals = self.totals.get(key) or PeriodTotals(scale)
        return totals

    def keep_only(self, users: set[str]) -> None:
        """Drop the totals of rules that are gone."""
        for key in self.totals:
            if (user := key.split(b"\0", 2)[2].decode()) and user not in users:
                del self.totals[key]

    def add(self, value: Value, scale: Scale, user: str) -> list[Period]:
        """Count a value. A period is complete at its last step, or when a later one has a value."""
        settings = self._catalog.settings[value.slot]
        zone = ZoneInfo(settings.timezone)
        totals, wall_ms = self.totals_of(value.slot, scale, user), to_wall(value.time_ms, zone)
        number, before = period_of(wall_ms, scale), totals.newest
        if totals.is_new:
            totals.first_ms = wall_ms
        totals.add(number, value.value)
        ended = [before] if before < number else []
        if (
            value.step_ms
            and period_of(wall_ms + min(value.step_ms, _LONGEST_PERIOD_MS), scale) > number
        ):
            ended.append(number)
        completed = []
        for candidate in ended:
            if candidate <= totals.completed or (total := totals.get(candidate)) is None:
                continue
            totals.completed, start_ms = candidate, start_of(candidate, scale)
            if totals.first_ms - start_ms > _FIRST_STEPS * value.step_ms:
                totals.discard(candidate)
                continue
            start_ms = from_wall(start_ms, zone)
            completed.append(
                Period(totals, candidate, start_ms, total.as_(settings.rollup_function))
            )
        return completed

    def review(self, judged: Judged) -> list[Step]:
        """An anomaly for each completed period that stands out, where roll-ups are asked for."""
        if not self._catalog.has_rollups:
            return []
        wanted = judged.usable & self._catalog.traits["rolled_up"][judged.rows.slots]
        return [
            (value.origin, message)
            for value in judged.values(wanted)
            for scale in dict.fromkeys(self._catalog.settings[value.slot].rollups)
            for period in self.add(value, scale, "")
            if (message := self._judge(value, scale, period))
        ]

    def _judge(self, value: Value, scale: Scale, period: Period) -> Message | None:
        from stream_detector.analysis.methods import gesd, vote  # SciPy is slow to import.

        function = self._catalog.settings[value.slot].rollup_function
        numbers = range(period.number - _LOOK_BACK_PERIODS, period.number + 1)
        past = itertools.dropwhile(lambda total: not total, map(period.totals.get, numbers))
        values = np.array([total.as_(function) if total else np.nan for total in past])
        values[np.isinf(values)] = np.nan
        season = _DAYS_IN_A_WEEK if scale == "day" else 1
        name, judgement = "vote", vote.judge_last(values, season)
        if judgement is None:  # too short for the vote
            name, judgement = "gesd", gesd.judge_last(values, season)
        if judgement is None or not judgement.anomaly:
            return None
        rose = period.value > judgement.expected
        finding = Finding(
            subject=self._catalog.subject(value.slot),
            source=MODELS,
            time_ms=period.start_ms,
            known_ms=value.time_ms,
            value=period.value,
            direction="up" if rose else "down",
            reason=f"The {scale}'s {function} of {amount(period.value)} is "
            f"{'above' if rose else 'below'} the {amount(judgement.expected)} expected.",
            expected=judgement.expected,
            lower=judgement.lower,
            upper=judgement.upper,
            score=judgement.significance,
            models=[
                {"name": name, "prediction": judgement.expected, "score": judgement.significance}
            ],
            granularity=cast(Granularity, scale),
        )
        return finding.message(incident_id(finding))
