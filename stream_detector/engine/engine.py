"""One shard's detector: values and controls in, messages out.

The same input gives the same messages, however it is cut into batches and wherever it is saved
and loaded in between. Replay and crash recovery both rest on that.
"""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import MODELS, Ending, Finding
from stream_detector.config.root import Config
from stream_detector.controls import Announcement, Change, Control, Tick
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Message
from stream_detector.core.store import Changes, Store
from stream_detector.engine.changes import apply_change
from stream_detector.engine.checks import silence
from stream_detector.engine.derive.aggregates import Round, rows_of
from stream_detector.engine.evidence import EvidenceRecord
from stream_detector.engine.rows import Judged, Rows, Step
from stream_detector.engine.scoring import Scoring
from stream_detector.engine.series.catalog import NO_SLOT
from stream_detector.engine.series.sharding import COPY
from stream_detector.engine.state.shard import State

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What came of some input: messages, verdicts, and the rows turned away, each with why."""

    messages: list[Message]
    judged: Sequence[Judged] = ()
    refused: Sequence[tuple[int, str]] = ()


class Engine:
    """Loads itself from `store`; without one it keeps no history. One of `shards` in all."""

    def __init__(
        self, config: Config, store: Store | None = None, shards: int = 1, number: int | None = None
    ) -> None:
        self.config = config
        self.state = State(config, store, shards)
        self.counts = self.state.counts
        self._scoring = Scoring(self.state.catalog, self.state.events, self.counts)
        self._rules_may_be_gone = True

    def take(self, batch: Batch, inputs: NDArray[np.uint64] | None = None) -> Outcome:
        """Judge and learn a batch of values."""
        if len(batch) and batch.kind.max() >= COPY:
            batch = batch.take(np.flatnonzero(batch.kind < COPY))
        slots, refused = self.state.admission.slots(batch)
        rows = Rows(np.arange(len(batch)), slots, batch.time_ms, batch.value, batch.counter)
        if refused:
            rows = rows.select(slots != NO_SLOT)
            self.counts["refused"] += len(refused)
        self.counts["values"] += len(rows.slots)
        return self._noted(self._judge(self.state.windows.fold(rows))._replace(refused=refused))

    def apply(self, control: Control) -> list[Message]:
        """Take in a control."""
        if isinstance(control, Tick):
            return self.tick(control).messages
        try:
            return self.change(control)
        except InputError as error:
            _log.warning("a change of type %s was refused: %s", control.type, error)
            return []

    def change(self, change: Change | Announcement) -> list[Message]:
        """Apply a change, or raise an InputError that says why it cannot be applied."""
        messages = self._noted(Outcome(apply_change(self.state, change))).messages
        self.state.evidence.note_control(change)
        return messages

    def tick(self, tick: Tick) -> Outcome:
        """Let time pass: close what has waited long enough, and notice what has gone quiet."""
        closed = self._judge(self.state.windows.tick(tick))
        added = self._judge_rounds(self.state.aggregates.tick(tick))
        silence.stamp_arrivals(self.state.catalog, tick)
        messages = closed.messages + added.messages
        if self._rules_may_be_gone:  # the configuration may have changed since the last save
            messages += self.state.drop_gone_rules()
            self._rules_may_be_gone = False
        messages += self._say(self._quiet_series(tick)) + self._expire(tick)
        outcome = self._noted(Outcome(messages, [*closed.judged, *added.judged]))
        self.state.evidence.note_control(tick)
        return outcome

    def flush(self) -> Outcome:
        """Judge the windows and aggregates that are still open, because the input is at its end."""
        closed = self._judge(self.state.windows.flush())
        added = self._judge_rounds(self.state.aggregates.flush())
        judged = [*closed.judged, *added.judged]
        return self._noted(Outcome(closed.messages + added.messages, judged))

    def drain_evidence(self) -> list[EvidenceRecord]:
        """What the correlator has to hear of all input since the last call."""
        return self.state.evidence.drain()

    def save(self) -> Changes:
        """A consistent snapshot of what changed since the last save."""
        return self.state.save()

    def save_pieces(self) -> Iterator[Changes]:
        """The same snapshot, a few MB at a time. Give the engine no input until the last is out."""
        return self.state.save_pieces()

    def series_ids(self) -> list[int]:
        """The id of every series that the shard holds."""
        traits = self.state.catalog.traits
        ids: list[int] = traits["id"][traits["in_use"]].tolist()
        return ids

    def discard(self, ids: Sequence[int], why: str) -> list[Message]:
        """Remove these series whole, and end their incidents. Unknown ids are passed over."""
        found = self.state.catalog.find(np.array(ids, np.uint64))
        slots = sorted(set(found[found != NO_SLOT].tolist()))
        return self._noted(Outcome(self.state.remove_series(slots, why))).messages

    def save_ahead(self) -> Changes:
        """History that is ready to leave memory. It needs no checkpoint, only to be in the next."""
        history = self.state.history
        return history.save_blocks() if history is not None and history.unsaved_bytes else {}

    def _noted(self, outcome: Outcome) -> Outcome:
        self.state.evidence.note(outcome.judged, outcome.messages)
        return outcome

    def _judge(self, rows: Rows) -> Outcome:
        if not len(rows.slots):
            return Outcome([])
        judged = [self._scoring.judge(rows)]
        steps = self._scoring.steps(judged[0], {}) + self._review(judged[0])
        if self.config.has_dimensions and (rounds := self.state.aggregates.gather(judged[0])):
            judged.append(self._scoring.judge(rows_of(rounds)))
            steps += self._aggregate_steps(rounds, judged[1])
        return Outcome(self._say(steps), judged)

    def _judge_rounds(self, rounds: list[Round]) -> Outcome:
        if not rounds:
            return Outcome([])
        judged = self._scoring.judge(rows_of(rounds))
        return Outcome(self._say(self._aggregate_steps(rounds, judged)), [judged])

    def _aggregate_steps(self, rounds: list[Round], judged: Judged) -> list[Step]:
        causes, suggestions = self.state.drilldown.review(rounds, judged)
        return self._scoring.steps(judged, causes) + suggestions + self._review(judged)

    def _review(self, judged: Judged) -> list[Step]:
        """Keep judged values, and hold them against the rules and their periods."""
        if self.state.history is not None:
            rows, kept = judged.rows, slice(None) if judged.usable.all() else judged.usable
            verdicts = judged.verdicts.rows[kept]
            self.state.history.append(rows.slots[kept], rows.time_ms[kept], verdicts)
        return self.state.conditions.review(judged) + self.state.periods.review(judged)

    def _say(self, steps: list[Step]) -> list[Message]:
        messages: list[Message] = []
        for _, item in sorted(steps, key=lambda step: step[0]):
            if isinstance(item, Finding):
                messages += self.state.incidents.observe(item, self.state.conditions.rules)
            elif isinstance(item, Ending):
                messages += self.state.incidents.end(item)
            else:
                messages.append(item)
        if messages:
            self.counts["anomalies"] += sum(m.topic == "anomalies" for m in messages)
        return messages

    def _quiet_series(self, tick: Tick) -> list[Step]:
        catalog = self.state.catalog
        steps: list[Step] = [(0, f) for f in silence.find_silent(catalog, self.state.events, tick)]
        for slot in silence.with_stale_incident(catalog, tick):
            catalog.end_model_incident(slot)
            steps.append((0, Ending(catalog.subject(slot), MODELS, tick.now, "no more values")))
        return steps

    def _expire(self, tick: Tick) -> list[Message]:
        slots = silence.expired(self.state.catalog, tick, self.config.limits.expire_after)
        if not slots:
            return []
        self.counts["expired"] += len(slots)
        return self.state.remove_series(slots, "the series expired", tick.now)
