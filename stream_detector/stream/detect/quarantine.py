"""What a shard keeps from its engine because the engine failed on it, and how that is found."""

import bisect
import logging
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_detector.controls import Tick, encode_control
from stream_detector.core.batch import Keys
from stream_detector.core.messages import Message
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS, format_time
from stream_detector.engine.engine import Engine
from stream_detector.stream.detect.entries import LogEntry, row_rejections, run_engine
from stream_detector.stream.kafka.blocks import ValueBlock
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.rejects import rejection
from stream_detector.stream.state.task import ENVIRONMENT_ERRORS

QUARANTINE_MS = DAY_MS
# A failure that more series than this cause is no fault of theirs, and they keep their models.
MOST_CULPRITS = 8

# The problem is reported again at every tick, so it ends soon after the shard has moved.
_PROBLEM_S = 60

logger = logging.getLogger(__name__)


@dataclass
class QuarantinedSeries:
    """A series whose values are rejected until a tick reaches `until_ms`."""

    id: int
    name: str
    error: str
    until_ms: int
    # Whether its state has been dropped from the engine yet.
    discarded: bool = False


@dataclass
class Quarantine:
    """Saved with each checkpoint, so that a replay sets the same things aside."""

    series: list[QuarantinedSeries] = field(default_factory=list)
    # The log before this offset is rejected whole, because no few series explain `error`.
    skip_until: int = 0
    error: str = ""

    def hold_back(
        self, engine: Engine, entry: LogEntry, log: Partition, after: int
    ) -> tuple[list[Message], LogEntry | None]:
        """The messages about what is set aside, and what is left of `entry` for the engine."""
        messages = []
        for series in self.series:
            if not series.discarded:
                messages += engine.discard([series.id], "the series was set aside")
                series.discarded = True
        if after <= self.skip_until:
            return messages + self._reject_whole(entry, log, after - 1), None
        if not self.series or not isinstance(entry, ValueBlock):
            return messages, entry
        errors = {series.id: series.error for series in self.series}
        held = np.flatnonzero(_is_of(entry, errors)).tolist()
        ids = _row_ids(entry)
        messages += row_rejections(entry, "failed", [(n, errors[int(ids[n])]) for n in held])
        return messages, _without(entry, errors)

    def review(self, tick: Tick) -> None:
        """Let the series in again whose time is up, and report the others."""
        self.series = [series for series in self.series if series.until_ms > tick.now]
        for series in self.series:
            text = (
                f"The series {series.name} is set aside until {format_time(series.until_ms)},"
                f" because {series.error}. Its values go to the rejected topic."
            )
            PROBLEMS.report("series_set_aside", series.name, text, "warning", _PROBLEM_S)

    def investigate(self, load: Callable[[], Engine], entry: LogEntry, after: int) -> bool:
        """Set aside what makes the engines that `load` gives fail on `entry`, if anything does."""
        known = [series.id for series in self.series]

        def failure(ids: list[int]) -> Exception | None:
            return _trial(load(), entry, known + ids)

        if after <= self.skip_until or (error := failure([])) is None:
            return False
        cause = f"the engine failed on it with {error!r:.300}"
        keys = _candidates(load, entry)
        culprits = find_culprits(sorted(keys), lambda ids: failure(ids) is None)
        if culprits is None:
            self.skip_until, self.error = after, cause
            logger.error("The record before offset %d is set aside: %s", after, cause)
        until_ms = int(time.time() * 1000) + QUARANTINE_MS
        for series_id in culprits or ():
            name = str(Series.from_key(keys[series_id]))
            self.series.append(QuarantinedSeries(series_id, name, cause, until_ms))
            logger.error("The series %s is set aside: %s", name, cause)
        return True

    def _reject_whole(self, entry: LogEntry, log: Partition, offset: int) -> list[Message]:
        if isinstance(entry, ValueBlock):
            return row_rejections(entry, "failed", [(n, self.error) for n in range(len(entry))])
        return [rejection(log, offset, "failed", self.error, encode_control(entry))]


def find_culprits(
    candidates: Sequence[int], passes_without: Callable[[list[int]], bool]
) -> list[int] | None:
    """The few of `candidates` without which a failing trial passes, or None if there are none.

    The shortest prefix of the candidates that has to go ends in a culprit, so each culprit takes
    one binary search.
    """
    left = list(candidates)
    if not left or not passes_without(left):
        return None
    found: list[int] = []
    while len(found) < MOST_CULPRITS and left:
        last = bisect.bisect_left(
            range(len(left) - 1), True, key=lambda at: passes_without(found + left[: at + 1])
        )
        found.append(left[last])
        del left[last:]
        if passes_without(found):
            return found
    return None


def _trial(engine: Engine, entry: LogEntry, without: list[int]) -> Exception | None:
    """What goes wrong if a spare engine does all that a shard would do with `entry`."""
    try:
        messages = engine.discard(without, "a trial")
        left = _without(entry, without) if isinstance(entry, ValueBlock) else entry
        for message in messages + ([] if left is None else run_engine(engine, left)):
            message.encode()
        engine.drain_evidence()
        for _ in engine.save_pieces():
            pass
    except ENVIRONMENT_ERRORS:
        raise
    except Exception as error:
        return error
    return None


def _candidates(load: Callable[[], Engine], entry: LogEntry) -> dict[int, bytes]:
    """The keys, by id, of the series that `entry` may have failed on. A change has none."""
    if isinstance(entry, ValueBlock):
        keys = entry.batch.keys
    elif isinstance(entry, Tick):
        keys = Keys.of([key for key in load().state.catalog.keys if key])
    else:
        return {}
    return {series_id: keys[index] for index, series_id in enumerate(keys.ids.tolist())}


def _row_ids(rows: ValueBlock) -> NDArray[np.uint64]:
    return rows.batch.keys.ids[rows.batch.series]


def _is_of(rows: ValueBlock, ids: Collection[int]) -> NDArray[np.bool_]:
    return np.isin(_row_ids(rows), np.array(list(ids), np.uint64))


def _without(rows: ValueBlock, ids: Collection[int]) -> ValueBlock | None:
    """The other rows, with none of these series' keys."""
    kept = np.flatnonzero(~_is_of(rows, ids))
    if not len(kept):
        return None
    return ValueBlock(rows.batch.take(kept), rows.offset[kept], rows.origin[kept], rows.partitions)
