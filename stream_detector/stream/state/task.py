"""A stateful task: a deterministic state machine over one log partition, run exactly once.

A shard and the correlator are both tasks. The steps, each with the failure that it prevents:

1. Fence the earlier owner's producers, so that it cannot write after its state has been read.
2. Restore the last checkpoint, and read the log from the checkpoint's offset.
3. Publish output together with the log offset that it came from. A replay makes the same output
   again, and drops what lies before that offset.
4. Write a checkpoint only once all output before it is published, or a replay would lose some.
5. Write the disk after the changelog, so that it never holds what Kafka has refused.
"""

import asyncio
import contextlib
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from stream_detector.core.errors import RunError
from stream_detector.core.messages import Message
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.store import Changes
from stream_detector.stream import meters
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import OwnTopic
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.kafka.writer import OutgoingRecord, Positions, WriteError, Writer
from stream_detector.stream.memory import release_free_memory
from stream_detector.stream.state.output import Offer, Output
from stream_detector.stream.state.restore import restore
from stream_detector.stream.state.store import FORMAT, Marker, PartitionStore
from stream_detector.stream.state.table import StateTable, TablePartition

Entry = TypeVar("Entry")

# Failures that no input is to blame for. They end the worker.
ENVIRONMENT_ERRORS = (RunError, OSError, MemoryError)

MEND_LOG = (
    "To go on from the last checkpoints, run `stream-detector state export --last-checkpoint FILE`"
    " and `stream-detector state import --replace FILE`"
)

_MOST_PENDING_RECORDS = 5000
_FAILURE_PROBLEM_S = 300

logger = logging.getLogger(__name__)


class Suspect(NamedTuple):
    """The offsets among which the state machine failed, and whether they were a single entry."""

    offsets: range
    is_one_entry: bool


class TaskContext(NamedTuple):
    """What the tasks of a worker share."""

    cluster: KafkaAdmin
    table: StateTable
    offer: Offer | None = None


class Task(ABC, Generic[Entry]):
    """One term of ownership. After a failure it is `lost`, and a new task takes over."""

    log_topic: OwnTopic
    changelog_topic: OwnTopic

    def __init__(self, context: TaskContext, number: int, name: str, role: str) -> None:
        """`name` is for people, and `role` ends the transactional ids."""
        cluster = context.cluster
        self.number, self.name = number, name
        self.log = cluster.partition(self.log_topic, number)
        self.lost = asyncio.Event()
        self.is_loading = False
        # The next offset of the log for the state machine.
        self.position = 0
        # Where this task or the one before it failed. The next one looks for the cause there.
        self.suspect: Suspect | None = None
        self._cluster, self._driver = cluster, context.table.data
        self._changelog = cluster.partition(self.changelog_topic, number)
        self.store = TablePartition(context.table, self._changelog)
        self._writers: list[Writer] = []
        self._output = Output(cluster, self._add_writer(f"output.{role}"), self.log, context.offer)
        self._state_writer = self._add_writer(f"state.{role}", "none")
        self._given_up, self._loading = threading.Event(), threading.Lock()
        self._partition: PartitionStore | None = None
        self._end_at_takeover = self._saved_position = self._unsaved_entries = 0
        self._saved_at = time.monotonic()
        self._processing, self._saving = asyncio.Lock(), asyncio.Lock()
        self._between_runs = asyncio.Event()
        self._between_runs.set()

    @abstractmethod
    def _open(self, marker: Marker | None) -> None:
        """Load the state machine from `store`, and set `position`. Runs in a thread."""

    @abstractmethod
    def _entries(self, run: FetchedRecords) -> Iterator[tuple[Entry, int]]:
        """What the records hold, each with the offset after it."""

    @abstractmethod
    def _apply(self, entry: Entry, after: int) -> None:
        """Give `entry` to the state machine, and queue its output unless that is out already."""

    @abstractmethod
    def _set_cause_aside(self, entry: Entry, after: int) -> None:
        """Find by trials on copies from `store` what makes `entry` fail. Runs in a thread."""

    @abstractmethod
    def _snapshot(self) -> Iterable[Changes]:
        """What changed since the last snapshot, in pieces."""

    @abstractmethod
    def _marker_details(self) -> dict[str, Any]:
        """The fields of the marker that only this kind of task has."""

    @property
    @abstractmethod
    def _replay_is_long(self) -> bool:
        """Whether a checkpoint now would be cheaper than replaying all since the last."""

    async def take_over(self, restoring: asyncio.Semaphore) -> None:
        """Fence earlier owners, and only then read what they left: it can no longer change."""
        cluster = self._cluster
        await asyncio.gather(*(writer.fence() for writer in self._writers))
        self.is_loading = True
        async with restoring:
            await asyncio.to_thread(self._load)
        self.is_loading = False
        committed = await asyncio.to_thread(cluster.progress.committed, [self.log])
        self._output.published = committed.get(self.log, 0)
        self._saved_position = self._output.pending.position = self.position
        ends = await asyncio.to_thread(cluster.ends, [self.log])
        self._end_at_takeover = ends[self.log]
        assert self._partition is not None
        if self._partition.format != FORMAT:
            # An older release must not take the task back: it would not fence all of its writers.
            await self._write(self._partition.marker or self._marker(0))

    @property
    def recovered(self) -> bool:
        """Whether the task has caught up with the log as it was at the takeover."""
        return self.position >= self._end_at_takeover

    @property
    def is_paused(self) -> bool:
        """Whether `process` would have to wait for a snapshot."""
        return self._processing.locked()

    @property
    def progress(self) -> int:
        """The offset up to which the log is processed and its output published."""
        is_behind = self._output.is_waiting or self.lost.is_set()
        return min(self.position, self._output.published) if is_behind else self.position

    @property
    def ticked_ms(self) -> int:
        """The last tick whose output is published."""
        return self._output.ticked_ms

    async def process(self, run: FetchedRecords) -> None:
        """Give the state machine the next records of the log."""
        self._between_runs.clear()
        try:
            await self._process(run)
        finally:
            self._between_runs.set()

    async def _process(self, run: FetchedRecords) -> None:
        for entry, after in self._entries(run):
            if self.suspect and after > self.suspect.offsets.start:
                await self._examine(self.suspect, entry, after)
            async with self._processing:
                if self.lost.is_set():
                    return
                with self._blaming(Suspect(range(self.position, after), is_one_entry=True)):
                    self._apply(entry, after)
                    self.position = self._output.pending.position = after
                    self._unsaved_entries += 1
            if len(self._output.pending.records) >= _MOST_PENDING_RECORDS:
                await self.publish()
            await asyncio.sleep(0)
        if not self.lost.is_set():
            self.position = max(self.position, run.position)

    async def publish_until_lost(self) -> None:
        """Publish output as it falls due, while processing goes on."""
        while not self.lost.is_set():
            await self._output.wait_until_due()
            await self.publish()

    async def publish(self) -> None:
        """Publish all output so far."""
        if not self.lost.is_set():
            with self._writing():
                await self._output.publish()

    async def commit(
        self, records: list[OutgoingRecord], messages: Sequence[Message], read: Positions
    ) -> bool:
        """Write `records`, `messages` and the `read` positions at once. False: now lost."""
        with self._writing():
            await self._output.commit(records, messages, read)
            return True
        return False

    async def skip_to(self, position: int, notice: Message) -> None:
        """Go on past a part of the log that is gone, and publish `notice` of it."""
        async with self._processing:
            self.position = self._output.pending.position = position
            self._output.add([notice])
        await self.checkpoint()

    async def save_if_due(self) -> None:
        """Checkpoint when a replay would take long, or else write what was staged ahead."""
        assert self._partition is not None
        age_ms = (time.monotonic() - self._saved_at) * 1000
        if self._replay_is_long or age_ms >= self._cluster.config.kafka.checkpoint_every:
            await self.checkpoint()
        elif self._partition.has_staged:
            async with self._saving:
                await self._write(self._partition.marker or self._marker(0))

    async def checkpoint(self) -> None:
        """Save the state machine, in one transaction. Processing goes on while it is written."""
        # In the middle of a run, a snapshot would hold up the whole stage.
        await self._between_runs.wait()
        await self._checkpoint()

    async def _checkpoint(self) -> None:
        async with self._saving:
            async with self._processing:
                if self.lost.is_set():
                    return
                unsaved = range(self._saved_position, self.position)
                with self._blaming(Suspect(unsaved, self._unsaved_entries <= 1)):
                    for piece in self._snapshot():
                        await asyncio.to_thread(self.store.write, piece)
                marker = self._marker(self.position, **self._marker_details())
                self._saved_position, self._unsaved_entries = self.position, 0
                self._saved_at = time.monotonic()
            await self.publish()
            if await self._write(marker):
                meters.CHECKPOINTS.inc()
            await asyncio.to_thread(release_free_memory)

    def lose(self, error: WriteError) -> None:
        """Give up because one of the task's writers has failed."""
        if not self.lost.is_set():
            logger.warning("Giving up %s, which could not write: %s", self.name, error)
        self.give_up()

    def give_up(self) -> None:
        """Make all that is under way end soon."""
        self.lost.set()
        self._given_up.set()
        self._output.publish_within(0)
        for writer in self._writers:
            writer.close()

    async def close(self) -> None:
        """Give up, and release the disk once nothing uses it.

        A stop may cancel this. It still ends first, or the disk would lose its latest writes.
        """

        async def release() -> None:
            async with self._saving, self._processing:
                await asyncio.to_thread(self._close_disk)

        self.give_up()
        releasing = asyncio.create_task(release())
        try:
            await asyncio.shield(releasing)
        finally:
            await releasing

    def _add_writer(self, role: str, compression: str = "lz4") -> Writer:
        """A producer that is fenced and closed with the task."""
        self._writers.append(self._cluster.writer(role, compression))
        return self._writers[-1]

    def _load(self) -> None:
        cluster, changelog = self._cluster, self._changelog
        origin = cluster.topic_id(self.changelog_topic)
        path = self._driver.partition_path(changelog)
        with self._loading:
            if self._given_up.is_set():  # `close` may have run, and would not close this disk.
                raise WriteError("the task was given up")
            self._partition = restore(cluster.config, changelog, origin, path, self._given_up)
            self._driver.partitions[changelog] = self._partition
            self._open(self._partition.marker)

    def _close_disk(self) -> None:
        with self._loading:
            if self._partition:
                self._driver.partitions.pop(self._changelog, None)
                self._partition.disk.close()

    def _marker(self, offset: int, **details: Any) -> Marker:
        cluster = self._cluster
        shards, log_id = cluster.config.kafka.shards, cluster.topic_id(self.log_topic)
        return Marker(shards, log_id, offset, **details)

    async def _examine(self, suspect: Suspect, entry: Entry, after: int) -> None:
        """Save the state before `entry`, so that trials can start from it.

        What they decide is saved before it is acted on, so that a replay does the same.
        """
        await self._checkpoint()
        if self.lost.is_set():
            return
        if self.position >= suspect.offsets.stop:
            self.suspect = None
        elif suspect.is_one_entry:
            async with self._processing:
                await asyncio.to_thread(self._set_cause_aside, entry, after)
            await self._checkpoint()

    @contextlib.contextmanager
    def _blaming(self, suspect: Suspect) -> Iterator[None]:
        """A state machine that has failed is half changed, and must never be saved."""
        try:
            yield
        except BaseException as error:
            self.give_up()
            is_input = isinstance(error, Exception) and not isinstance(error, ENVIRONMENT_ERRORS)
            if not is_input or not suspect.offsets:
                raise
            self.suspect = suspect
            text = (
                f"Processing failed at offsets {suspect.offsets.start} to"
                f" {suspect.offsets.stop - 1} of {self.log} ({error!r:.300}), so {self.name} is"
                " loaded again and the cause is set aside. Please report this as a bug."
            )
            logger.error("An exception in %s", self.name, exc_info=error)
            PROBLEMS.report("processing_failed", self.name, text, "error", _FAILURE_PROBLEM_S)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        """After a transaction that may or may not have happened, only Kafka knows the state."""
        try:
            yield
        except WriteError as error:
            self.lose(error)
        except BaseException:
            self.give_up()
            raise

    async def _write(self, marker: Marker) -> bool:
        if self.lost.is_set():
            return False
        partition = self._partition
        assert partition is not None
        with self._writing():
            partition.begin_write(marker)
            records = await asyncio.to_thread(partition.records, self._cluster.record_bytes)
            offset = await self._state_writer.commit(records, {})
            size = await asyncio.to_thread(partition.end_write, records, offset)
            meters.CHANGELOG_BYTES.inc(size)
            return True
        return False
