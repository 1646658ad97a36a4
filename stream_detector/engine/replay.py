"""The engine and the correlator over values that are all at hand, as in a file."""

import codecs
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from stream_detector.config.root import Config
from stream_detector.controls import (
    AddSpecialModel,
    Change,
    DeleteFeedback,
    DeleteSpecialModel,
    Feedback,
    ResetSeries,
    SituationFeedback,
    Tick,
    parse_change,
)
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Message
from stream_detector.core.series import Series
from stream_detector.core.times import EARLIEST_MS, MINUTE_MS, parse_time
from stream_detector.correlate.correlator import Correlator
from stream_detector.engine.engine import Engine, Outcome
from stream_detector.engine.series.catalog import id_of

_BATCH_ROWS = 1 << 16
_MOST_TICKS_IN_A_GAP = 20


class Timed(NamedTuple):
    """A change, and the time of the values before which it is applied."""

    change: Change
    at_ms: int = EARLIEST_MS


def parse_changes(data: bytes, name: str) -> list[Timed]:
    """The changes in JSON Lines. A line's `at` is when it is applied; otherwise at the start."""
    changes = []
    for number, line in enumerate(data.removeprefix(codecs.BOM_UTF8).splitlines(), 1):
        try:
            if line.strip():
                changes.append(_timed(orjson.loads(line)))
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
    return changes


def _timed(given: object) -> Timed:
    at = given.pop("at", None) if isinstance(given, dict) else None
    change = parse_change(given)
    if at is None and isinstance(
        change, Feedback | DeleteFeedback | SituationFeedback | ResetSeries | DeleteSpecialModel
    ):
        raise InputError(f'{change.type} needs "at", the time at which it is applied')
    return Timed(change) if at is None else Timed(change, parse_time(at))


class Replay:
    """Iterates over the outcomes of `batch`, which is in time order.

    With `silence`, the values' own times are the clock, so that a gap can be a silence.
    """

    def __init__(
        self, config: Config, batch: Batch, changes: Sequence[Timed] = (), silence: bool = False
    ) -> None:
        self.engine, self.correlator = Engine(config), Correlator(config)
        self.rows, self.rows_done = len(batch), 0
        self._batch = batch
        self._changes = sorted(changes, key=lambda timed: timed.at_ms)
        self._silence = silence

    def __iter__(self) -> Iterator[Outcome]:
        for outcome in self._outcomes():
            yield outcome._replace(messages=outcome.messages + self._correlate())
        yield Outcome(self.correlator.flush())

    def _correlate(self) -> list[Message]:
        """The correlator's messages. What it asks of the engine, such as feedback, is done."""
        messages: list[Message] = []
        while records := self.engine.drain_evidence():
            for message in (m for record in records for m in self.correlator.take(0, record.data)):
                is_control = message.topic == "events"
                messages += (
                    self.engine.apply(parse_change(message.body)) if is_control else [message]
                )
        return messages

    def _outcomes(self) -> Iterator[Outcome]:
        for change, at_ms in self._changes:
            yield from self._take_until(int(np.searchsorted(self._batch.time_ms, at_ms)))
            if isinstance(change, AddSpecialModel):  # in a file it may come before its series
                series = Series(change.metric, change.labels)
                self.engine.state.admission.admit(series, id_of(series.key))
            yield Outcome(self.engine.change(change))
        yield from self._take_until(len(self._batch))
        yield self.engine.flush()

    def still_warming_up(self) -> int:
        """How many series have had no value judged yet."""
        catalog = self.engine.state.catalog
        return int((catalog.traits["in_use"] & np.isnan(catalog.activity["expected"])).sum())

    def _take_until(self, end: int) -> Iterator[Outcome]:
        times = self._batch.time_ms
        while (start := self.rows_done) < end:
            stop = min(start + _BATCH_ROWS, end)
            if self._silence:
                stop = min(stop, int(np.searchsorted(times, times[start] + MINUTE_MS // 2)))
            self.rows_done = stop
            yield self.engine.take(self._batch.take(slice(start, stop)))
            if self._silence and stop < len(times):
                yield from self._pass_time(int(times[stop - 1]), int(times[stop]))

    def _pass_time(self, from_ms: int, to_ms: int) -> Iterator[Outcome]:
        """Tick at once, then ever less often, and last just before the next value."""
        since = int(self._batch.time_ms[0])
        steps = [from_ms + MINUTE_MS * (2**n - 1) for n in range(_MOST_TICKS_IN_A_GAP)]
        for now in (*(step for step in steps if step < to_ms - 1), to_ms - 1):
            yield self.engine.tick(Tick(now=now, since=since))
