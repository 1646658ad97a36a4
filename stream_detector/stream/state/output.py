"""A task's output: collected while the log is processed, and published in the background."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from stream_detector.core.messages import Message
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.stream import meters
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.rejects import rejection
from stream_detector.stream.kafka.writer import OutgoingRecord, Positions, Writer

Offer = Callable[[Partition, bytes], None]
"""Writes a record without a transaction, or drops it."""

_OVERSIZE_PROBLEM_S = 3600
# A byte of a rejected payload can take six in JSON.
_PAYLOAD_SHARE = 8


@dataclass
class PendingOutput:
    """What came of the log up to `position`, and is not yet published."""

    position: int = 0
    ticked_ms: int = 0
    records: list[OutgoingRecord] = field(default_factory=list)
    rejection_causes: list[str] = field(default_factory=list)
    # The latest of each kind of record that may be lost, but must not overtake `records`.
    progress: dict[object, tuple[Partition, bytes]] = field(default_factory=dict)


class Output:
    """Publishes records in transactions, each with the log offset that they came from."""

    def __init__(
        self, cluster: KafkaAdmin, writer: Writer, log: Partition, offer: Offer | None
    ) -> None:
        self.pending = PendingOutput()
        # All that came of the log before this offset is out, and so is all before this tick.
        self.published = 0
        self.ticked_ms = 0
        self._cluster, self._writer, self._log, self._offer = cluster, writer, log, offer
        self._due = math.inf
        self._due_changed = asyncio.Event()
        self._publishing = asyncio.Lock()

    @property
    def is_waiting(self) -> bool:
        """Whether there are records that Kafka has not yet taken."""
        return bool(self.pending.records) or self._publishing.locked()

    def add(self, messages: Sequence[Message]) -> None:
        """Queue `messages`, to be published at once."""
        if messages:
            self.pending.records += map(self._record, messages)
            self.pending.rejection_causes += _rejection_causes(messages)
            self.publish_within(0)

    def add_progress(self, kind: object, place: Partition, record: bytes) -> None:
        """Queue a record that needs no transaction, in place of an earlier one of its `kind`."""
        self.pending.progress.pop(kind, None)
        self.pending.progress[kind] = (place, record)

    def publish_within(self, seconds: float) -> None:
        """Have all that is pending published no later than so."""
        if (due := time.monotonic() + seconds) < self._due:
            self._due = due
            self._due_changed.set()

    async def wait_until_due(self) -> None:
        """Return when it is time to publish."""
        while (left := self._due - time.monotonic()) > 0:
            self._due_changed.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if left == math.inf else left):
                    await self._due_changed.wait()

    async def publish(self) -> None:
        """Return once all that is pending now is out. Raises WriteError."""
        async with self._publishing:
            output, self._due = self.pending, math.inf
            self.pending = PendingOutput(output.position, output.ticked_ms)
            if output.records:
                for place, record in output.progress.values():
                    output.records.append(OutgoingRecord(*place, None, record))
                position = max(self.published, output.position)
                await self._writer.commit(output.records, {self._log: position})
                self.published = position
                _count_rejections(output.rejection_causes)
            elif self._offer:
                for place, record in output.progress.values():
                    self._offer(place, record)
            self.ticked_ms = output.ticked_ms

    async def commit(
        self, records: list[OutgoingRecord], messages: Sequence[Message], read: Positions
    ) -> None:
        """Write what did not come of the log, in a transaction of its own. Raises WriteError."""
        await self._writer.commit([*records, *map(self._record, messages)], read)
        _count_rejections(_rejection_causes(messages))

    def _record(self, message: Message) -> OutgoingRecord:
        key, value = _key(message), message.encode()
        room = self._cluster.record_bytes - len(key or b"")
        while len(value) > room and len(members := message.body.get("members", ())) > 1:
            fewer = {"members": members[: len(members) // 2]}
            message = message._replace(body=message.body | fewer)
            value = message.encode()
        if len(value) > room:
            message = self._in_place_of(message, value)
            key, value = None, message.encode()
        return OutgoingRecord(
            *self._cluster.partition(message.topic, self._log.partition), key, value
        )

    def _in_place_of(self, message: Message, value: bytes) -> Message:
        """The broker would refuse the whole transaction, at every start."""
        limit, topic = self._cluster.record_bytes, self._cluster.partition(message.topic, 0).topic
        error = (
            f"A message for {topic} has {len(value)} bytes,"
            f" and the topics take {limit}. Raise their max.message.bytes."
        )
        PROBLEMS.report("message_too_large", message.topic, error, "warning", _OVERSIZE_PROBLEM_S)
        start = value[: limit // _PAYLOAD_SHARE]
        substitute = rejection(self._log, self.pending.position, "failed", error, start)
        substitute.body["truncated"] = True
        return substitute


def _key(message: Message) -> bytes | None:
    body = message.body
    if message.topic == "situations":
        return str(body["situation"]).encode()
    if message.topic == "events" or not body.get("metric"):
        return None
    return Series(body["metric"], body["labels"]).key


def _rejection_causes(messages: Sequence[Message]) -> list[str]:
    return [message.body["cause"] for message in messages if message.topic == "rejected"]


def _count_rejections(causes: list[str]) -> None:
    for cause in causes:
        meters.REJECTED.labels(cause).inc()
