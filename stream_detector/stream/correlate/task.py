"""The correlator while this worker owns it: the task that turns evidence into situations."""

import logging
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from stream_detector.core.store import Changes, Store
from stream_detector.core.times import SECOND_MS
from stream_detector.correlate.correlator import Correlator
from stream_detector.stream.correlate import meters
from stream_detector.stream.correlate.records import pack_evidence, unpack_evidence
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.kafka.rejects import rejection
from stream_detector.stream.state.store import Marker
from stream_detector.stream.state.task import ENVIRONMENT_ERRORS, Task, TaskContext

# A replay holds up pages, so it is kept to a few seconds.
_MOST_REPLAY_RECORDS = 10_000
_MOST_REPLAY_BYTES = 32 * 2**20

logger = logging.getLogger(__name__)


class Evidence(NamedTuple):
    """The arguments of `Correlator.take`. The time is the record's, so a replay has it too."""

    shard: int
    data: bytes
    time_ms: int


class CorrelatorTask(Task[Evidence]):
    """Reads `NAME.evidence`, and publishes situations with their notices and events."""

    log_topic, changelog_topic = "evidence", "correlator"
    correlator: Correlator

    def __init__(self, context: TaskContext) -> None:
        super().__init__(context, 0, "the correlator", "correlator")
        # The record that is rejected because the correlator failed on it: `until` and `error`.
        self._set_aside: dict[str, Any] = {}
        self._replay_bytes = 0

    def adopt(self, saved: Store) -> None:
        """Make an exported correlator's state this task's, which must have none yet."""
        for key in saved.keys(b""):
            self.store.write({key: saved.get(key)})
        self.correlator = self._load_correlator()

    async def process(self, run: FetchedRecords) -> None:
        """Give the correlator the next records, and bring its metrics up to date."""
        before = self.correlator.counts.copy()
        await super().process(run)
        for kind, count in (self.correlator.counts - before).items():
            meters.COUNTS.labels(kind).inc(count)
        is_working = not self.lost.is_set()
        meters.FIRING.set(self.correlator.firing if is_working else 0)
        meters.CAUGHT_UP.set_function(lambda: self.ticked_ms / SECOND_MS if is_working else 0)

    async def close(self) -> None:
        """Give up, and show that this worker no longer runs the correlator."""
        await super().close()
        meters.FIRING.set(0)
        meters.CAUGHT_UP.set_function(lambda: 0)

    def _open(self, marker: Marker | None) -> None:
        if marker and marker.log_id == self._cluster.topic_id("evidence"):
            self.position, self._set_aside = marker.offset, dict(marker.set_aside)
        elif marker:
            logger.warning("%s was created again, and is read from its start", self.log.topic)
        self.correlator = self._load_correlator()

    def _load_correlator(self) -> Correlator:
        config = self._cluster.config
        return Correlator(config, self.store, config.kafka.shards)

    @property
    def _replay_is_long(self) -> bool:
        return (
            self._unsaved_entries >= _MOST_REPLAY_RECORDS
            or self._replay_bytes >= _MOST_REPLAY_BYTES
        )

    def _snapshot(self) -> Iterable[Changes]:
        self._replay_bytes = 0
        return [self.correlator.save()]

    def _marker_details(self) -> dict[str, Any]:
        return {"set_aside": self._set_aside}

    def _entries(self, run: FetchedRecords) -> Iterator[tuple[Evidence, int]]:
        records = zip(run.offsets.tolist(), run.payloads, run.record_ms.tolist(), strict=True)
        for offset, payload, time_ms in records:
            yield Evidence(*unpack_evidence(payload or b"", self.log, offset), time_ms), offset + 1

    def _apply(self, entry: Evidence, after: int) -> None:
        self._replay_bytes += len(entry.data)
        if after == self._set_aside.get("until"):
            record = pack_evidence(entry.shard, entry.data)
            messages = [rejection(self.log, after - 1, "failed", self._set_aside["error"], record)]
        else:
            messages = self.correlator.take(*entry)
        if after > self._output.published:
            self._output.add(messages)
        if (ticked_ms := self.correlator.ticked_ms or 0) > self._output.pending.ticked_ms:
            self._output.pending.ticked_ms = ticked_ms
            self._output.publish_within(0)

    def _set_cause_aside(self, entry: Evidence, after: int) -> None:
        spare = self._load_correlator()
        try:
            for message in spare.take(*entry):
                message.encode()
            spare.save()
        except ENVIRONMENT_ERRORS:
            raise
        except Exception as error:
            cause = f"the correlator failed on it with {error!r:.300}"
            self._set_aside = {"until": after, "error": cause}
            logger.error("Offset %d of %s is set aside: %s", after - 1, self.log, cause)
