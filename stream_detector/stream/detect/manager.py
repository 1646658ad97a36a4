"""Owning the tasks that the group assigns: taking them over, saving them and giving them up."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from typing import Any

from confluent_kafka import KafkaException

from stream_detector.core.problems import PROBLEMS
from stream_detector.stream.correlate.task import CorrelatorTask
from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.detect.watchdog import Watchdog
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import raise_if_lasting
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.writer import WriteError
from stream_detector.stream.memory import release_free_memory
from stream_detector.stream.state.output import Offer
from stream_detector.stream.state.table import StateTable
from stream_detector.stream.state.task import Suspect, Task, TaskContext

_RESTORED_AT_ONCE = 3
_POLL_S = 0.1
HANDOVER_TIMEOUT_S = 10.0
# A worker that was fenced may be the one that the group has dropped. It waits for a few
# heartbeats, which tell it so, before it takes the task over again and fences the other.
_RETRY_AFTER_S = 3.0
# Longer than one attempt at a takeover, and not for ever: the task may go to another worker.
_RETRY_PROBLEM_S = 150

logger = logging.getLogger(__name__)


class ShardManager:
    """`shards` and `correlation` hold, by partition, the tasks that are taken over and at work.

    The owner of shard 0 also runs the correlator.
    """

    def __init__(self, cluster: KafkaAdmin, offer: Offer | None = None) -> None:
        self.shards: dict[int, Shard] = {}
        self.correlation: dict[int, CorrelatorTask] = {}
        self._cluster, self._offer = cluster, offer
        self._assigned: set[int] | None = None
        # Every task from the start of its takeover to its end, by its log.
        self._tasks: dict[Partition, Task[Any]] = {}
        self._suspects: dict[Partition, Suspect | None] = {}
        self._restoring = asyncio.Semaphore(_RESTORED_AT_ONCE)
        self._saved = asyncio.Event()
        self._past_counts: Counter[str] = Counter()

    @property
    def ready(self) -> bool:
        """Whether the group has assigned shards, and all of them are recovered."""
        return self._assigned is not None and all(
            number in self.shards and self.shards[number].recovered for number in self._assigned
        )

    @property
    def counts(self) -> Counter[str]:
        """The counts of every engine that this process has had."""
        return sum((shard.engine.counts for shard in self.shards.values()), self._past_counts)

    def assign(self, numbers: set[int]) -> None:
        """Own these shards from now on, and no others."""
        if numbers != self._assigned:
            logger.info("Assigned shards: %s", ", ".join(map(str, sorted(numbers))) or "none")
        self._assigned = numbers
        for task in self._tasks.values():
            if task.number not in numbers:
                task.give_up()

    async def run(self, table: StateTable) -> None:
        """Follow the assignment, until cancelled."""
        cluster = self._cluster
        context = TaskContext(cluster, table, self._offer)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._save_in_turn())
            group.create_task(Watchdog(cluster, self._tasks).run())
            while True:
                for number in sorted(self._assigned or ()):
                    if cluster.partition("values", number) not in self._tasks:
                        self._start(group, Shard(context, number), self.shards)
                    if number == 0 and cluster.partition("evidence", 0) not in self._tasks:
                        self._start(group, CorrelatorTask(context), self.correlation)
                await asyncio.sleep(_POLL_S)

    async def checkpoint_all(self) -> None:
        """Publish what every task has pending, and save it."""
        for task in self._working():
            await task.checkpoint()

    async def prepare_handover(self) -> None:
        """Checkpoint before a rebalance, so that a new owner has little to replay."""
        self._saved.clear()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._saved.wait(), HANDOVER_TIMEOUT_S)

    def give_up_all(self) -> None:
        """End what the tasks have under way."""
        for task in self._tasks.values():
            task.give_up()

    def _working(self) -> list[Task[Any]]:
        return [*self.shards.values(), *self.correlation.values()]

    async def _save_in_turn(self) -> None:
        """One task at a time, so that only one snapshot is in memory."""
        while True:
            if not self._saved.is_set():
                await self.checkpoint_all()
                self._saved.set()
            for task in self._working():
                await task.save_if_due()
            await asyncio.sleep(_POLL_S)

    def _start(self, group: asyncio.TaskGroup, task: Task[Any], working: dict[int, Any]) -> None:
        self._tasks[task.log], task.suspect = task, self._suspects.get(task.log)
        group.create_task(self._own(task, working))

    async def _own(self, task: Task[Any], working: dict[int, Any]) -> None:
        try:
            if await self._take_over(task):
                working[task.number] = task
                await task.publish_until_lost()
        finally:
            if working.pop(task.number, None) and isinstance(task, Shard):
                self._past_counts = self._past_counts + task.engine.counts
            await task.close()
        self._suspects[task.log] = task.suspect
        if task.number in (self._assigned or ()):
            await asyncio.sleep(_RETRY_AFTER_S)
        del self._tasks[task.log]

    async def _take_over(self, task: Task[Any]) -> bool:
        began = time.monotonic()
        try:
            await task.take_over(self._restoring)
        except (KafkaException, WriteError) as error:
            if isinstance(error, KafkaException):
                raise_if_lasting(error.args[0])
            if not task.lost.is_set():
                text = f"Could not take over {task.name} yet: {error}"
                PROBLEMS.report("takeover_failed", task.name, text, "error", _RETRY_PROBLEM_S)
            return False
        PROBLEMS.clear("takeover_failed", task.name)
        await asyncio.to_thread(release_free_memory)
        size = f" with {task.series_count} series" if isinstance(task, Shard) else ""
        logger.info("Took over %s%s in %.1f s", task.name, size, time.monotonic() - began)
        return True
