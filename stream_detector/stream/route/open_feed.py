"""A feed while one worker reads it: its buffers, and what is to be committed next."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from stream_detector.core.messages import Message
from stream_detector.ingest.results import TryLaterError
from stream_detector.stream.kafka.backlog import BacklogReader
from stream_detector.stream.kafka.blocks import ValueBlock
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.progress import Position
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.route.feeds import Feed
from stream_detector.stream.route.ordering import Merge, PartitionBuffer
from stream_detector.stream.route.records import DecodedRecords

_STALLED = "the broker has records for it, but does not deliver them"


@dataclass
class Transaction:
    """What one shard routes next. `inputs` has the offsets of `read` by their checkpoint names."""

    rows: list[ValueBlock] = field(default_factory=list)
    controls: list[bytes] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)
    read: dict[Partition, Position] = field(default_factory=dict)
    inputs: dict[str, int] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.rows or self.controls or self.messages or self.read)


class OpenFeed:
    """It goes on from the `committed` offsets, or else from those in its shard's checkpoint."""

    def __init__(
        self,
        feed: Feed,
        reader: BacklogReader,
        committed: Mapping[Partition, Position],
        checkpointed: Mapping[str, int],
    ) -> None:
        self.shard, self.topic_ids = feed.shard, feed.topic_ids
        self._reader, self._names = reader, dict(feed.names)
        self._committed = {
            partition: committed[partition]
            for partition, topic_id in self.topic_ids.items()
            if partition in committed and committed[partition].belongs_to(topic_id)
        }
        offsets = {partition: at.offset for partition, at in self._committed.items()}
        self.buffers = {
            partition: PartitionBuffer(offsets.get(partition, checkpointed.get(name)))
            for partition, name in feed.names
        }
        # Records whose schema is not at hand, and the monotonic time to try them again.
        self.deferred: dict[Partition, FetchedRecords] = {}
        self.retry_at = 0.0
        self._outage = ""
        self._merge = Merge(list(self.buffers.values()))
        self._reading: set[Partition] = set()
        self._controls: list[bytes] = []
        self._notices: list[Message] = []
        self._read_where_room()

    @property
    def is_empty(self) -> bool:
        """Whether all that was read has been released."""
        return not self.deferred and not any(b.row_count for b in self.buffers.values())

    def add(
        self, partition: Partition, records: FetchedRecords, decoded: DecodedRecords, now_ms: int
    ) -> None:
        """Buffer what came of `records`."""
        buffer = self.buffers[partition]
        if self.deferred.pop(partition, None) and not self.deferred:
            self._outage = ""
        if decoded.rows:
            buffer.add(decoded.rows, decoded.record_ms, now_ms, keyed=records.keys[0] is not None)
        buffer.reject(decoded.rejects)
        self._controls += decoded.controls
        self._notices += decoded.notices
        if records.position >= 0:
            buffer.advance(records.position, records.at_stable_end)

    def defer(
        self, partition: Partition, records: FetchedRecords, error: TryLaterError, now: float
    ) -> None:
        """Keep `records` for later. The feed's other partitions wait too, which keeps the order."""
        self.pause(partition)
        self.deferred[partition], self.retry_at = records, now + error.wait_s
        buffer = self.buffers[partition]
        buffer.advance(int(records.offsets[0]), at_stable_end=False)
        buffer.end = max(buffer.end or 0, records.position)
        if error.is_outage:
            self._outage = self._outage or str(error)

    def pause(self, partition: Partition) -> None:
        """Stop reading. It goes on from the buffer's position after the next release."""
        self._reader.remove({partition} & self._reading)
        self._reading.discard(partition)

    def forget_commits(self) -> None:
        """Make the next release commit every offset, also those that have not moved."""
        self._committed = {}

    def release(self, into: Transaction, now_ms: int, idle_ms: int, patience_ms: int) -> None:
        """Move all that may go now `into` a transaction. For the times, see `check_stall`."""
        for partition, buffer in self.buffers.items():
            if buffer.end is None:
                buffer.end = self._reader.known_end(partition)
            if partition not in self.deferred:
                buffer.check_stall(idle_ms, patience_ms)
        if rows := self._merge.release(now_ms):
            into.rows.append(rows)
        into.controls += self._controls
        into.messages += self._notices
        self._controls, self._notices = [], []
        for partition, buffer in self.buffers.items():
            into.messages += buffer.pop_rejects()
            self._add_position(into, partition, buffer)
            # This is for the next round. Live partitions always end a little past what has been
            # read, and would wait for each other for ever if they were held to their latest end.
            if partition in self._reading:
                buffer.end = self._reader.known_end(partition) or buffer.end
        self._read_where_room()

    def close(self) -> None:
        """Stop reading."""
        self._reader.remove(self._reading)

    def _add_position(
        self, into: Transaction, partition: Partition, buffer: PartitionBuffer
    ) -> None:
        if (offset := buffer.passed) is None:
            return
        blocked = _STALLED if buffer.stalled and not buffer.at_stable_end else self._outage
        position = Position(offset, self.topic_ids[partition], blocked)
        if position != self._committed.get(partition):
            into.read[partition] = self._committed[partition] = position
            into.inputs[self._names[partition]] = offset

    def _read_where_room(self) -> None:
        wanted = {p for p, buffer in self.buffers.items() if not buffer.full} - self.deferred.keys()
        self._reader.remove(self._reading - wanted)
        self._reader.add({p: self.buffers[p].position for p in wanted - self._reading})
        self._reading = wanted
