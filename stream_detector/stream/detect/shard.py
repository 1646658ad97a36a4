"""One shard while this worker owns it: its engine, what it has published, and its checkpoints."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from stream_detector.controls import Control, Tick
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Message
from stream_detector.core.series import Series
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries
from stream_detector.ingest.encoder import encode
from stream_detector.stream import meters
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.blocks import ValueBlock, unpack
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.kafka.rejects import rejection
from stream_detector.stream.kafka.writer import OutgoingRecord, WriteError, Writer
from stream_detector.stream.memory import release_free_memory
from stream_detector.stream.state.disk import Disk
from stream_detector.stream.state.restore import restore
from stream_detector.stream.state.store import Marker, ShardStore

# Replaying a value costs far less than saving a series, so replay may build up this far.
_REPLAY_VALUES_PER_SERIES = 120
_LEAST_REPLAY_VALUES = 500_000
# A control takes about as long to replay as this many values.
_VALUES_PER_CONTROL = 200
# The engine holds the event loop while it takes a batch.
_MOST_ROWS_AT_ONCE = 20_000
_MOST_MESSAGES_AT_ONCE = 5000

MEND_LOG = (
    "To go on from the last checkpoints, run `stream-detector state export --last-checkpoint FILE`"
    " and `stream-detector state import --replace FILE`"
)

logger = logging.getLogger(__name__)


class Shard:
    """One spell of owning a shard. After a WriteError it is `lost`, and a new one takes over."""

    engine: Engine
    store: ShardStore

    def __init__(self, cluster: KafkaAdmin, number: int, path: Path) -> None:
        self.number = number
        self.log = cluster.source("values", number)
        self.lost = asyncio.Event()
        # The next offset of the log for the engine, and the last tick whose messages are out.
        self.position = 0
        self.ticked_ms = 0
        # How far this shard has routed the input partitions that fall to it.
        self.inputs: dict[str, int] = {}
        self._cluster, self._path = cluster, path
        self._changelog = cluster.source("state", number)
        self._output = Writer(cluster.config, f"output.{number}", cluster.progress, "lz4")
        self._state = Writer(cluster.config, f"state.{number}", cluster.progress, "none")
        self._given_up, self._loading = threading.Event(), threading.Lock()
        self._disk: Disk | None = None
        self._published = self._end_at_takeover = 0
        self._replay_values = 0
        self._saved_at = time.monotonic()
        self._judging, self._saving = asyncio.Lock(), asyncio.Lock()

    async def take_over(self, restoring: asyncio.Semaphore) -> None:
        """Fence earlier owners, and only then read what they left: it can no longer change."""
        cluster = self._cluster
        await asyncio.gather(self._output.fence(), self._state.fence())
        async with restoring:
            await asyncio.to_thread(self._load)
        committed = await asyncio.to_thread(cluster.progress.committed, [self.log])
        self._published = committed.get(self.log, 0)
        _, self._end_at_takeover = await asyncio.to_thread(cluster.progress.bounds, self.log)
        meters.TAKEOVERS.inc()

    @property
    def recovered(self) -> bool:
        """Whether the engine has caught up with the log as it was at the takeover."""
        return self.position >= self._end_at_takeover

    @property
    def series_count(self) -> int:
        """How many series the shard holds."""
        return Queries(self.engine).series_count()

    async def judge(self, run: FetchedRecords) -> None:
        """Give the engine the next records of the log, and publish what is new."""
        async with self._judging:
            try:
                await self._judge(run)
            except BaseException:
                self.give_up()  # a batch that is half taken, or not published, must not be saved
                raise

    async def _judge(self, run: FetchedRecords) -> None:
        messages: list[Message] = []
        ticked_ms = self.ticked_ms
        for entry, after in _entries(run, self.log, self._published):
            if self.lost.is_set():
                return
            said = self._apply(entry)
            self.position = after
            # The same log gives the same messages, so those of a replay are already out.
            if after > self._published:
                messages += said
            if isinstance(entry, Tick):
                ticked_ms = max(ticked_ms, entry.now)
            if len(messages) >= _MOST_MESSAGES_AT_ONCE:
                await self._publish(messages)
                messages = []
            await asyncio.sleep(0)
        self.position = max(self.position, run.position)
        if await self._publish(messages):
            self.ticked_ms = ticked_ms

    async def skip_to(self, position: int, notice: Message) -> None:
        """Go on past a part of the log that is gone, and say so."""
        async with self._judging:
            self.position, self._published = position, max(position, self._published)
            await self.commit([], [notice], {self.log: self._published})
        await self.checkpoint()

    async def commit(
        self,
        records: list[OutgoingRecord],
        messages: Sequence[Message],
        read: Mapping[Partition, int],
    ) -> bool:
        """Write `records`, `messages` and the `read` positions at once. False: now lost."""
        said = [self._record(message) for message in messages]
        try:
            await self._output.commit(records + said, read)
        except WriteError as error:
            self._lose(error)
            return False
        for message in messages:
            if message.topic == "rejected":
                meters.REJECTED.labels(message.body["cause"]).inc()
        return True

    async def save_if_due(self) -> None:
        """Checkpoint when a replay would take long, or else write what the engine set aside."""
        budget = max(_LEAST_REPLAY_VALUES, _REPLAY_VALUES_PER_SERIES * self.series_count)
        age_ms = (time.monotonic() - self._saved_at) * 1000
        if self._replay_values >= budget or age_ms >= self._cluster.config.kafka.checkpoint_every:
            await self.checkpoint()
        elif self.store.has_staged:
            async with self._saving:
                await self._write(self.store.marker or self._marker(0))

    async def checkpoint(self) -> None:
        """Save the engine, in one transaction. Judging goes on while it is written."""
        async with self._saving:
            await asyncio.to_thread(release_free_memory)
            # Not while messages are on their way: a replay from here would not make them again.
            async with self._judging:
                if self.lost.is_set():
                    return
                self.store.stage(self.engine.save())
                marker = self._marker(self.position)
                self._replay_values, self._saved_at = 0, time.monotonic()
            if await self._write(marker):
                meters.CHECKPOINTS.inc()

    def give_up(self) -> None:
        """Make all that is under way end soon."""
        self.lost.set()
        self._given_up.set()
        self._output.close()
        self._state.close()

    async def close(self) -> None:
        """Give up, and release the disk once nothing uses it."""
        self.give_up()
        async with self._saving, self._judging:
            await asyncio.to_thread(self._close_disk)

    def _close_disk(self) -> None:
        with self._loading:
            if self._disk:
                self._disk.close()

    def _load(self) -> None:
        config, origin = self._cluster.config, self._cluster.topic_id("state")
        with self._loading:
            self.store = restore(config, self._changelog, origin, self._path, self._given_up)
            self._disk = self.store.disk
            if marker := self.store.marker:
                self._check_fits(marker)
                self.position, self.inputs = marker.offset, dict(marker.inputs)
            self.engine = Engine(config, self.store, config.kafka.shards)

    def _check_fits(self, marker: Marker) -> None:
        shards = self._cluster.config.kafka.shards
        if marker.shards != shards:
            raise RunError(
                f"the state in {self._changelog.topic} is for {marker.shards} shards, not {shards}."
                " Only `stream-detector state export` and `import` can change the number"
            )
        if marker.log_id != self._cluster.topic_id("values"):
            raise RunError(
                f"{self.log.topic} was deleted and created again, so the state in"
                f" {self._changelog.topic} does not fit it. {MEND_LOG}"
            )

    def _marker(self, offset: int) -> Marker:
        cluster = self._cluster
        shards, log_id = cluster.config.kafka.shards, cluster.topic_id("values")
        return Marker(shards, log_id, offset, dict(self.inputs))

    def _apply(self, entry: ValueBlock | Control) -> list[Message]:
        if not isinstance(entry, ValueBlock):
            self._replay_values += _VALUES_PER_CONTROL
            return self.engine.apply(entry)
        outcome = self.engine.take(entry.batch)
        self.store.stage(self.engine.save_ahead())
        self._replay_values += len(entry)
        return outcome.messages + _refusals(entry, outcome.refused)

    async def _publish(self, messages: Sequence[Message]) -> bool:
        if not messages:
            return True
        self._published = self.position
        return await self.commit([], messages, {self.log: self.position})

    async def _write(self, marker: Marker) -> bool:
        if self.lost.is_set():
            return False
        changes = self.store.begin_write(marker)
        written: list[tuple[bytes, bytes | None]] = []

        def records() -> Iterator[OutgoingRecord]:
            for key, value in changes:
                written.append((key, value))
                yield OutgoingRecord(*self._changelog, key, value)

        try:
            offset = await self._state.commit(records(), {})
        except WriteError as error:
            self._lose(error)
            return False
        # The disk comes second, so that it never holds what Kafka has refused.
        await asyncio.to_thread(self.store.disk.write, written, offset)
        self.store.end_write(marker)
        meters.CHANGELOG_BYTES.inc(sum(len(key) + len(value or b"") for key, value in written))
        return True

    def _record(self, message: Message) -> OutgoingRecord:
        body = message.body
        key = Series(body["metric"], body["labels"]).key if body.get("metric") else None
        return OutgoingRecord(
            *self._cluster.source(message.topic, self.number), key, message.encode()
        )

    def _lose(self, error: WriteError) -> None:
        if not self.lost.is_set():
            logger.warning("Shard %d could not write, and is put down: %s", self.number, error)
        self.give_up()


def _entries(
    run: FetchedRecords, log: Partition, cut: int
) -> Iterator[tuple[ValueBlock | Control, int]]:
    """What the records hold, each with the offset after it. Blocks are joined, except at `cut`."""
    blocks: list[ValueBlock] = []
    rows = after = 0
    for offset, payload in zip(run.offsets.tolist(), run.payloads, strict=True):
        entry = unpack(payload or b"", log, offset)
        joins = (
            isinstance(entry, ValueBlock)
            and rows < _MOST_ROWS_AT_ONCE
            and not after <= cut <= offset
        )
        if blocks and not joins:
            yield ValueBlock.concat(blocks), after
            blocks, rows = [], 0
        after = offset + 1
        if isinstance(entry, ValueBlock):
            blocks.append(entry)
            rows += len(entry)
        else:
            yield entry, after
    if blocks:
        yield ValueBlock.concat(blocks), after


def _refusals(rows: ValueBlock, refused: Sequence[tuple[int, str]]) -> list[Message]:
    """A record's own bytes are not in the log, so the refused value stands for them."""
    if not refused:
        return []
    values = encode(rows.batch.take(np.array([row for row, _ in refused])))
    return [
        rejection(rows.sources[rows.source[row]], int(rows.offset[row]), "refused", error, value)
        for (row, error), value in zip(refused, values, strict=True)
    ]
