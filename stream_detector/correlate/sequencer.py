"""Puts the evidence of all shards into time order, without letting one shard hold up the rest.

Evidence waits until every shard has passed its time, or has ticked since it arrived. Fresh
evidence waits at most a few seconds for a shard that does neither.
"""

import heapq
from collections import deque
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from stream_detector.core.times import EARLIEST_MS, HOUR_MS, MINUTE_MS, SECOND_MS
from stream_detector.correlate.evidence import Evidence, Kind, Report

# The values of one second are weighed together.
MOMENT_MS = SECOND_MS
# Evidence this far behind the rest is loaded history, or comes from a source that runs late.
LATE_MS = HOUR_MS
STALL_MS = 10 * SECOND_MS
MOST_WAITING = 100_000
_FRESH_MS = 15 * MINUTE_MS
# A backlog has no hurry, so it waits out a rebalance and then equals `replay`.
_BACKLOG_STALL_MS = 10 * MINUTE_MS
# A clock that runs ahead must not move everyone's time on.
_MOST_AHEAD_MS = MINUTE_MS


class _Arrival(NamedTuple):
    """When a record came, and the newest time in it."""

    at_ms: int
    newest_ms: int


@dataclass
class _Progress:
    """Each shard's newest value and last tick, and the time before which all is released."""

    data_ms: list[int]
    tick_ms: list[int]
    released_ms: int = EARLIEST_MS
    now_ms: int = EARLIEST_MS
    history_since_ms: int | None = None
    arrivals: deque[_Arrival] = field(default_factory=deque)


class Sequencer:
    """The evidence that waits for its turn."""

    def __init__(self, shards: int, saved: dict[str, Any] | None, rows: list[Any]) -> None:
        self._progress = progress = _Progress([EARLIEST_MS] * shards, [EARLIEST_MS] * shards)
        if saved:
            if len(saved["data_ms"]) == shards:
                progress.data_ms, progress.tick_ms = saved["data_ms"], saved["tick_ms"]
            progress.released_ms, progress.now_ms = saved["released_ms"], saved["now_ms"]
            progress.history_since_ms = saved["history_since_ms"]
            progress.arrivals = deque(map(_Arrival._make, saved["arrivals"]))
        self._waiting: list[_Sorted] = []
        self._history: list[_Sorted] = []
        for row in rows:
            item = _sorted(Evidence(*row))
            (self._waiting if item[0] >= progress.released_ms else self._history).append(item)
        heapq.heapify(self._waiting)

    @property
    def released_ms(self) -> int:
        """The time before which no more evidence is expected."""
        return self._progress.released_ms

    @property
    def newest_ms(self) -> int:
        """The time of the newest value that all released evidence rests on."""
        return min(max(self._progress.data_ms), self._progress.released_ms - 1)

    @property
    def ticks(self) -> list[int]:
        """Each shard's last tick."""
        return self._progress.tick_ms

    def add(self, shard: int, report: Report, at_ms: int | None) -> list[Evidence]:
        """Take a record that was written at `at_ms`, and return the evidence whose turn has come.

        In a replay there is no such time, and a tick says that all before it has come.
        """
        progress, limit_ms = self._progress, None if at_ms is None else at_ms + _MOST_AHEAD_MS
        late, newest_ms = self._enqueue(report.evidence, limit_ms)
        if report.data_ms is not None:
            data_ms = report.data_ms if limit_ms is None else min(report.data_ms, limit_ms)
            progress.data_ms[shard] = max(progress.data_ms[shard], data_ms)
            newest_ms = max(newest_ms, data_ms)
        if report.tick_ms is not None:
            progress.tick_ms[shard] = max(progress.tick_ms[shard], report.tick_ms)
        if at_ms is not None:
            self._note_arrival(at_ms, newest_ms)
        elif report.tick_ms is not None:
            return late + self.flush()
        return late + self._due_history() + self._release(self._due_ms())

    def flush(self) -> list[Evidence]:
        """All that waits, because no more will come."""
        newest_ms = max([*self._progress.data_ms, *(item[0] for item in self._waiting)])
        return self._take_history() + self._release(_moment(newest_ms) + MOMENT_MS)

    def dump(self) -> tuple[dict[str, Any], list[Any]]:
        """The two arguments that restore this."""
        saved = asdict(self._progress) | {"arrivals": list(map(tuple, self._progress.arrivals))}
        return saved, [tuple(item[-1]) for item in sorted(self._history + self._waiting)]

    def _enqueue(self, given: list[Evidence], limit_ms: int | None) -> tuple[list[Evidence], int]:
        """Returns the evidence that is too late to wait, and the newest time of the rest."""
        late, newest_ms = [], EARLIEST_MS
        for evidence in given:
            if limit_ms is not None and evidence.time_ms > limit_ms:
                evidence = evidence._replace(time_ms=limit_ms)
            behind_ms = self.released_ms - evidence.time_ms
            if behind_ms <= 0:
                heapq.heappush(self._waiting, _sorted(evidence))
                newest_ms = max(newest_ms, evidence.time_ms)
            elif behind_ms > LATE_MS + 3 * evidence.step_ms and evidence.kind == Kind.DEVIATES:
                # Shards race through history at different speeds, so it is sorted in batches.
                self._history.append(_sorted(evidence))
            else:
                late.append(_sorted(evidence))
        return [item[-1] for item in sorted(late)], newest_ms

    def _note_arrival(self, at_ms: int, newest_ms: int) -> None:
        progress = self._progress
        progress.now_ms = max(progress.now_ms, at_ms)
        last_ms = progress.arrivals[-1].newest_ms if progress.arrivals else EARLIEST_MS
        if newest_ms >= max(progress.released_ms, _moment(last_ms) + MOMENT_MS):
            progress.arrivals.append(_Arrival(progress.now_ms, newest_ms))
        elif progress.arrivals and newest_ms >= _moment(last_ms) and not _is_fresh(at_ms, last_ms):
            progress.arrivals[-1] = _Arrival(progress.now_ms, max(newest_ms, last_ms))
        if self._history and progress.history_since_ms is None:
            progress.history_since_ms = progress.now_ms

    def _due_ms(self) -> int:
        """The time before which evidence need not wait any longer."""
        progress = self._progress
        due_ms = _moment(min(progress.data_ms))
        while progress.arrivals and progress.arrivals[0].newest_ms < due_ms:
            progress.arrivals.popleft()
        newest_tick_ms = max(progress.tick_ms)
        running_ms = min(t for t in progress.tick_ms if t >= newest_tick_ms - STALL_MS)
        for index in reversed(range(len(progress.arrivals))):
            at_ms, newest_ms = progress.arrivals[index]
            is_fresh = _is_fresh(at_ms, newest_ms)
            ticked_ms = running_ms if is_fresh else min(progress.tick_ms)
            patience_ms = STALL_MS if is_fresh else _BACKLOG_STALL_MS
            if ticked_ms >= at_ms + MOMENT_MS or progress.now_ms >= at_ms + patience_ms:
                for _ in range(index + 1):
                    progress.arrivals.popleft()
                return _moment(newest_ms) + MOMENT_MS
        return due_ms

    def _due_history(self) -> list[Evidence]:
        since_ms = self._progress.history_since_ms
        is_due = since_ms is None or self._progress.now_ms >= since_ms + STALL_MS
        return self._take_history() if is_due or len(self._history) > MOST_WAITING else []

    def _take_history(self) -> list[Evidence]:
        history, self._history, self._progress.history_since_ms = self._history, [], None
        return [item[-1] for item in sorted(history)]

    def _release(self, until_ms: int) -> list[Evidence]:
        progress, released = self._progress, []
        progress.released_ms = max(progress.released_ms, until_ms)
        while self._waiting:
            if self._waiting[0][0] >= progress.released_ms:
                if len(self._waiting) <= MOST_WAITING:
                    break
                progress.released_ms = _moment(self._waiting[0][0]) + MOMENT_MS
            released.append(heapq.heappop(self._waiting)[-1])
        return released


# Evidence holds None here and there, which cannot be compared, so its order is spelt out.
_Sorted = tuple[int, str, int, str, str, str, Evidence]


def _sorted(evidence: Evidence) -> _Sorted:
    texts = evidence.incident or "", evidence.rule or "", evidence.reason or ""
    return evidence.time_ms, evidence.series, evidence.kind, *texts, evidence


def _moment(time_ms: int) -> int:
    return time_ms - time_ms % MOMENT_MS


def _is_fresh(at_ms: int, newest_ms: int) -> bool:
    return at_ms - newest_ms <= _FRESH_MS
