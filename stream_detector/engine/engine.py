"""One shard's detector: values and controls in, messages out.

The same input gives the same messages, however it is cut into batches and wherever it is saved
and loaded in between. Replay and crash recovery both rest on that.
"""

import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import Ending, Finding
from stream_detector.config.root import Config
from stream_detector.controls import Announcement, Change, Control, Tick
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Message
from stream_detector.core.store import Changes, Store
from stream_detector.detect.verdicts import Status
from stream_detector.engine.changes import apply_change, refusal_of
from stream_detector.engine.checks import silence
from stream_detector.engine.evidence import EvidenceRecord
from stream_detector.engine.intake import Taken
from stream_detector.engine.rows import Judged, Step
from stream_detector.engine.scoring import Scoring
from stream_detector.engine.series.index import NO_SLOT
from stream_detector.engine.state.shard import State

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What came of some input: messages, verdicts, and the rows turned away, each with why."""

    messages: list[Message]
    judged: Sequence[Judged] = ()
    refused: Sequence[tuple[int, str]] = ()


class Engine:
    """Shard `number` of `shards`. It loads itself from `store`; without one it keeps no history.

    Without a `number` it derives every series that its input allows, as the only shard would.
    """

    def __init__(
        self, config: Config, store: Store | None = None, shards: int = 1, number: int | None = None
    ) -> None:
        self.state = State(config, store, shards, number)
        self.counts = self.state.counts
        self._scoring = Scoring(
            self.state.catalog, self.state.events, self.state.conditions, self.counts
        )
        self._file_may_have_changed = True
        if refusal := self.state.policy.refusal:
            _log.error("The file's settings stand in for those that were saved: %s", refusal)

    @property
    def config(self) -> Config:
        """The configuration in force, which a reload replaces."""
        return self.state.policy.config

    def take(self, batch: Batch, inputs: NDArray[np.uint64] | None = None) -> Outcome:
        """Judge and learn a batch of values. `inputs` has the mask of each row's input."""
        if inputs is None:
            inputs = np.zeros(len(batch), np.uint64)
        taken = self.state.intake.take(batch, inputs)
        outcome = self._judge(taken._replace(rows=self.state.windows.fold(taken.rows)))
        return self._noted(outcome._replace(refused=taken.refused))

    def apply(self, control: Control) -> list[Message]:
        """Take in a control."""
        if isinstance(control, Tick):
            return self.tick(control).messages
        try:
            return self.change(control)
        except InputError as error:
            _log.warning("A change of type %s was refused: %s", control.type, error)
            return refusal_of(self.state, control, error)

    def change(self, change: Change | Announcement) -> list[Message]:
        """Apply a change, or raise an InputError that says why it cannot be applied."""
        messages = self._noted(Outcome(apply_change(self.state, change))).messages
        self.state.evidence.note_control(change)
        return messages

    def tick(self, tick: Tick) -> Outcome:
        """Let time pass: close what has waited long enough, and notice what has gone quiet."""
        state, catalog = self.state, self.state.catalog
        closed = self._judge(Taken(state.windows.tick(tick), {}, []))
        added = self._judge(state.intake.take_derived(state.aggregates.tick(tick)))
        silence.stamp_arrivals(catalog, tick)
        silence.excuse(catalog, state.events, tick)
        messages = closed.messages + added.messages
        if self._file_may_have_changed:
            messages += state.follow_settings()
            self._file_may_have_changed = False
        ended = silence.find_ended(catalog, state.targets, tick)
        messages += state.resolution.end_all(ended, "the series ended", tick.now)
        messages += self._emit([(0, f) for f in silence.find_silent(catalog, state.events, tick)])
        messages += state.resolution.tick(tick) + self._expire(tick)
        messages += state.relearning.tick(tick) + state.skipped.tick(tick)
        state.drop_idle_inputs(tick)
        outcome = self._noted(Outcome(messages, [*closed.judged, *added.judged]))
        state.note_ended([slot for slot in ended if catalog.keys[slot]], tick.now)
        state.evidence.note_control(tick)
        return outcome

    def flush(self) -> Outcome:
        """Judge the windows and rounds that are still open, because the input is at its end."""
        closed = self._judge(Taken(self.state.windows.flush(), {}, []))
        added = self._judge(self.state.intake.take_derived(self.state.aggregates.flush()))
        judged = [*closed.judged, *added.judged]
        return self._noted(Outcome(closed.messages + added.messages, judged))

    def drain_evidence(self) -> list[EvidenceRecord]:
        """What the correlator needs to know of all input since the last call."""
        return self.state.evidence.drain()

    def save(self) -> Changes:
        """A consistent snapshot of what changed since the last save."""
        return self.state.save()

    def save_pieces(self) -> Iterator[Changes]:
        """The same snapshot, a few MB at a time. Give the engine no input until the last is out."""
        return self.state.save_pieces()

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

    def _judge(self, taken: Taken) -> Outcome:
        """Judge rows, and then the aggregates that those of slices complete."""
        state = self.state
        passes: list[Judged] = []
        steps: list[Step] = []
        while len(taken.rows.slots):
            passes.append(judged := self._scoring.judge(taken.rows))
            causes, suggestions = state.drilldown.review(taken.derived, judged)
            steps += self._scoring.steps(judged, causes) + suggestions
            steps += state.conditions.review(judged) + state.rollups.review(judged)
            self._keep(judged)
            judged = self._take_late(judged)
            if not state.catalog.aggregations:
                break
            taken = state.intake.take_derived(state.aggregates.gather(judged))
        return Outcome(self._emit(steps), passes)

    def _keep(self, judged: Judged) -> None:
        if self.state.history is not None:
            rows, kept = judged.rows, slice(None) if judged.usable.all() else judged.usable
            verdicts = judged.verdicts.rows[kept]
            self.state.history.append(rows.slots[kept], rows.time_ms[kept], verdicts)

    def _take_late(self, judged: Judged) -> Judged:
        """Relearn from the late rows that were asked for, and count all others that are skipped."""
        relearned = self.state.relearning.take(judged)
        if relearned is not judged:
            count = int((relearned.verdicts.rows["status"] != judged.verdicts.rows["status"]).sum())
            self.counts.update(late=-count, relearned=count)
        if not relearned.usable.all():
            self.state.skipped.note(relearned, relearned.verdicts.rows["status"] > Status.MISSING)
        return relearned

    def _emit(self, steps: list[Step]) -> list[Message]:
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

    def _expire(self, tick: Tick) -> list[Message]:
        slots = silence.expired(self.state.catalog, tick, self.config.limits.expire_after)
        if not slots:
            return []
        self.counts["expired"] += len(slots)
        return self.state.remove_series(slots, "the series expired", tick.now)
