"""Has rows judged by their models, in the light of events, and words what was found."""

import functools
from collections import Counter
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import MODELS, SILENCE, Ending, Finding, Subject, notice
from stream_detector.core.messages import ModelScore
from stream_detector.detect.verdicts import NO_INCIDENT, Status, Verdicts
from stream_detector.engine.checks.rules import RuleChecks
from stream_detector.engine.derive.drilldown import Causes
from stream_detector.engine.events import Events
from stream_detector.engine.rows import Covering, Judged, Rows, Step
from stream_detector.engine.series.activity import (
    ENDS_INCIDENT,
    ENDS_SILENCE,
    note_rows,
    read_kinds,
)
from stream_detector.engine.series.catalog import Catalog


class Scoring:
    """The step from rows to verdicts, and from verdicts to findings."""

    def __init__(
        self, catalog: Catalog, events: Events, rules: RuleChecks, counts: Counter[str]
    ) -> None:
        self._rules = rules
        self._catalog = catalog
        self._events = events
        self._counts = counts

    def judge(self, rows: Rows) -> Judged:
        """Score rows, let the models learn them, and bring each series' activity up to date."""
        catalog = self._catalog
        events = self._events.covering(rows.slots, rows.time_ms)
        counter, guessed = np.empty((2, len(rows.slots)), np.bool_)
        read_kinds(catalog.activity, catalog.traits, rows.slots, rows.kind, counter, guessed)
        # A rule's bound is meant for the values as they are sent, so their level must stay a level.
        guessed &= counter | ~self._rules.covers(rows.slots)
        verdicts = self._verdicts(rows, counter, guessed, events)
        marks, statuses = np.zeros(len(rows.slots), np.uint8), np.zeros(len(Status), np.int64)
        columns = rows.slots, rows.time_ms, rows.value.view(np.int64), rows.inputs, verdicts.rows
        note_rows(catalog.activity, catalog.changed_pages, *columns, marks, statuses)
        for status, count in enumerate(statuses.tolist()):
            if count and status > Status.WARMING_UP:
                self._counts[Status(status).name.lower()] += count
        usable = verdicts.rows["status"] <= Status.WARMING_UP
        return Judged(rows, verdicts, usable, marks, events)

    def steps(self, judged: Judged, causes: Mapping[int, Causes]) -> list[Step]:
        """The models' findings, endings and notices. A slice raises none: its aggregate does."""
        rows, verdicts = judged.rows, judged.verdicts
        steps: list[Step] = []
        for row in sorted({*np.flatnonzero(judged.marks).tolist(), *verdicts.explanations}):
            slot, time_ms = int(rows.slots[row]), int(rows.time_ms[row])
            subject, items = self._catalog.subject(slot), list[Finding | Ending]()
            if judged.marks[row] & ENDS_SILENCE:
                items.append(Ending(subject, SILENCE, time_ms, "sending again"))
            if judged.marks[row] & ENDS_INCIDENT:
                items.append(Ending(subject, MODELS, time_ms))
            if row in verdicts.explanations and slot not in self._catalog.aggregations:
                items.append(self._finding(judged, row, subject, causes.get(row)))
                if verdicts.rows["incident_ms"][row] == NO_INCIDENT:
                    items.append(Ending(subject, MODELS, time_ms))
            steps += [(row, item) for item in items]
        for row, kind, text in verdicts.notices:
            series = self._catalog.series(int(rows.slots[row]))
            steps.append((row, notice(series, kind, int(rows.time_ms[row]), text)))
        steps.sort(key=lambda step: step[0])
        return [(int(rows.origin[row]), item) for row, item in steps]

    def _verdicts(
        self, rows: Rows, counter: NDArray[np.bool_], guessed: NDArray[np.bool_], events: Covering
    ) -> Verdicts:
        columns, catalog = (rows.slots, rows.time_ms, rows.value, counter), self._catalog
        judge = functools.partial(
            catalog.models.judge, *columns, guessed=guessed, unit_of=catalog.unit
        )
        if not events:
            return judge()
        widen, learn = np.ones(len(counter)), np.ones(len(counter), np.bool_)
        occasions: dict[int, str] = {}
        for event, covered in events:
            learn[covered] = False
            if event.acts_as == "widen":
                widen[covered] = np.maximum(widen[covered], event.factor)
            if event.title:
                occasions.update(dict.fromkeys(np.flatnonzero(covered).tolist(), event.title))
        return judge(widen=widen, learn=learn, occasions=occasions)

    def _finding(
        self, judged: Judged, row: int, subject: Subject, causes: Causes | None
    ) -> Finding:
        verdict, why = judged.verdicts.rows[row], judged.verdicts.explanations[row]
        time_ms = int(judged.rows.time_ms[row])
        names = "value", "expected", "lower", "upper", "score", "threshold", "sigmas"
        figures: dict[str, Any] = {name: float(verdict[name]) for name in names}
        return Finding(
            subject=subject,
            source=MODELS,
            time_ms=time_ms,
            known_ms=time_ms + (self._catalog.settings[judged.rows.slots[row]].window or 0),
            step_ms=int(verdict["step_ms"]),
            direction=why.direction,
            reason=_blame(why.reason, causes or []),
            models=[cast(ModelScore, model._asdict()) for model in why.models],
            events=judged.events_at(row),
            causes=causes,
            **figures,
        )


def _blame(reason: str, causes: Causes) -> str:
    slices = [", ".join(f"{k}={v}" for k, v in cause["slice"].items()) for cause in causes]
    return f"{reason.removesuffix('.')}, caused by {' and '.join(slices)}." if slices else reason
