"""Merging the partitions of a topic, so that each series' values keep their order.

Producers seldom key by series, so one series lies on all partitions. While a partition is
behind, the others wait for it. When none is, live values wait for nothing.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.messages import Message
from stream_detector.core.times import MINUTE_MS, SECOND_MS
from stream_detector.stream.kafka.blocks import ValueBlock

# A partition that is this far ahead of the others is not read until they catch up.
_MOST_BUFFERED_ROWS = 300_000
_ROWS_PER_REJECT = 10
# History that is being published reaches the partitions unevenly, so it waits for stragglers.
SETTLE_MS = SECOND_MS
HISTORY_AGE_MS = 30 * SECOND_MS
# Values that run backwards by more than this were not written in time order.
_MOST_JITTER_MS = 5 * MINUTE_MS
# The broker reports the end of a partition where a producer's open transaction begins. When no
# records follow within this time, that is why the partition seems to be behind.
OPEN_TRANSACTION_MS = 200

Times = NDArray[np.int64]


class _Chunk(NamedTuple):
    rows: ValueBlock
    record_ms: Times
    settled_ms: int


class PartitionBuffer:
    """What has been read from one partition and not yet passed on."""

    def __init__(self, position: int | None) -> None:
        # The next offset to read, and the partition's end; None until the broker has said.
        self.position = position
        self.end: int | None = None
        self.row_count = 0
        # Whether the unread records are out of reach, so that no other partition waits for them.
        self.stalled = False
        self.at_stable_end = False
        self._unread_since_ms: int | None = None
        self._chunks: deque[_Chunk] = deque()
        self._rejects: list[Message] = []

    @property
    def behind(self) -> bool:
        """Whether the partition holds records that have not been read, and soon will be."""
        return self._has_unread and not self.stalled

    @property
    def _has_unread(self) -> bool:
        return self.position is None or self.end is None or self.position < self.end

    @property
    def full(self) -> bool:
        """Whether reading should wait."""
        return self.row_count + _ROWS_PER_REJECT * len(self._rejects) >= _MOST_BUFFERED_ROWS

    @property
    def passed(self) -> int | None:
        """The offset below which everything has been passed on."""
        return int(self._chunks[0].rows.offset[0]) if self._chunks else self.position

    def advance(self, position: int, at_stable_end: bool) -> None:
        """Note how far the partition has been read, and whether the broker had no more to give."""
        self.position, self.at_stable_end = position, at_stable_end
        self.stalled, self._unread_since_ms = False, None

    def check_stall(self, idle_ms: int, patience_ms: int) -> None:
        """Give up waiting for unread records that have not come in `patience_ms`.

        `idle_ms` is a clock that runs only while records could have come.
        """
        if self.full or not self._has_unread:
            self.stalled, self._unread_since_ms = False, None
        elif self._unread_since_ms is None:
            self._unread_since_ms = idle_ms
        else:
            limit_ms = OPEN_TRANSACTION_MS if self.at_stable_end else patience_ms
            self.stalled = idle_ms - self._unread_since_ms >= limit_ms

    def add(self, rows: ValueBlock, record_ms: Times, now_ms: int, keyed: bool) -> None:
        """Hold `rows`. `record_ms` is the Kafka time of each one's record."""
        if len(rows):
            is_history = not keyed and rows.batch.time_ms.max() < now_ms - HISTORY_AGE_MS
            self._chunks.append(_Chunk(rows, record_ms, now_ms + SETTLE_MS * int(is_history)))
            self.row_count += len(rows)

    def reject(self, messages: Sequence[Message]) -> None:
        """Hold messages for the rejected topic: each must go out with its record's offset."""
        self._rejects += messages

    def times(self, of_records: bool) -> Times:
        """For each row, its own time or its record's."""
        parts = [c.record_ms if of_records else c.rows.batch.time_ms for c in self._chunks]
        return np.concatenate(parts) if parts else np.empty(0, np.int64)

    def settled_rows(self, now_ms: int) -> int:
        """How many rows come before the first that still waits for stragglers."""
        count = 0
        for chunk in self._chunks:
            if chunk.settled_ms > now_ms:
                break
            count += len(chunk.rows)
        return count

    def pop_rows(self, count: int) -> list[ValueBlock]:
        """The first `count` rows, and the rest of the last one's record."""
        popped: list[ValueBlock] = []
        while count > 0:
            rows, record_ms, settled_ms = self._chunks.popleft()
            if count < len(rows):
                count = int(np.searchsorted(rows.offset, rows.offset[count - 1], "right"))
            if count < len(rows):
                rest = slice(count, None)
                self._chunks.appendleft(_Chunk(rows.take(rest), record_ms[rest], settled_ms))
                rows = rows.take(slice(count))
            popped.append(rows)
            count -= len(rows)
            self.row_count -= len(rows)
        return popped

    def pop_rejects(self) -> list[Message]:
        """The messages about records that have been passed."""
        if not self._chunks:
            due, self._rejects = self._rejects, []
            return due
        passed = self._chunks[0].rows.offset[0]
        due = [message for message in self._rejects if message.body["offset"] < passed]
        self._rejects = [message for message in self._rejects if message.body["offset"] >= passed]
        return due


class Merge:
    """Decides how much of each partition may go."""

    def __init__(self, partitions: Sequence[PartitionBuffer]) -> None:
        self._partitions = partitions
        self._last_ms = np.empty(0, np.int64)

    def release(self, now_ms: int) -> ValueBlock | None:
        """The rows that nothing still unread should come before, in time order."""
        partitions = self._partitions
        if not any(buffer.row_count for buffer in partitions):
            return None
        counts = self._counts(now_ms) if len(partitions) > 1 else [partitions[0].row_count]
        parts = [
            rows
            for buffer, count in zip(partitions, counts, strict=True)
            for rows in buffer.pop_rows(count)
        ]
        if not parts:
            return None
        rows = ValueBlock.concat(parts)
        time_ms = rows.batch.time_ms
        if len(partitions) > 1 and (time_ms[1:] < time_ms[:-1]).any():
            rows = rows.take(np.argsort(time_ms, kind="stable"))
        self._last_ms = rows.batch.time_ms[-1:].copy()
        return rows

    def _counts(self, now_ms: int) -> list[int]:
        partitions = self._partitions
        if any(buffer.behind and not buffer.row_count for buffer in partitions):
            return [0] * len(partitions)
        settled = [buffer.settled_rows(now_ms) for buffer in partitions]
        whole = [buffer.row_count for buffer in partitions]
        if settled == whole and not any(buffer.behind for buffer in partitions):
            return whole
        clocks, margin_ms = self._clocks()
        # For each row, the earliest time that cannot go until that row has gone.
        waiting = [np.minimum.accumulate(t[::-1])[::-1] if margin_ms else t for t in clocks]
        limits = [
            int(times[-1]) - (0 if buffer.full else margin_ms)
            for buffer, times in zip(partitions, waiting, strict=True)
            if buffer.behind
        ]
        if not all(buffer.behind for buffer in partitions):
            limits += [
                int(times[count]) - 1
                for times, count in zip(waiting, settled, strict=True)
                if count < len(times)
            ]
        return [int(np.searchsorted(times, min(limits), "right")) for times in waiting]

    def _clocks(self) -> tuple[list[Times], int]:
        """The times to merge by, and how far below the last of them the next may lie.

        They are the values' own, unless those run backwards, as when one file is published after
        another. Then only the records' times tell the order of writing.
        """
        clocks = [buffer.times(of_records=False) for buffer in self._partitions]
        jitter_ms = max(_setback_ms(np.concatenate([self._last_ms, times])) for times in clocks)
        if jitter_ms <= _MOST_JITTER_MS:
            return clocks, max(map(_setback_ms, clocks))
        clocks = [buffer.times(of_records=True) for buffer in self._partitions]
        # Records of one millisecond may be in any order, so they go together.
        return clocks, max(map(_setback_ms, clocks)) + 1


def _setback_ms(times: Times) -> int:
    """The furthest that a time lies below an earlier one."""
    if (times[1:] >= times[:-1]).all():  # as they mostly are, and this is many times quicker
        return 0
    return int((np.maximum.accumulate(times) - times).max(initial=0))
