"""A stage of stateful tasks: each owned task's log partition goes to its state machine."""

import asyncio
from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaException

from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import Fetched, FetchedRecords, Reader
from stream_detector.stream.kafka.rejects import loss
from stream_detector.stream.state.task import MEND_LOG, Task

# A record is a block of up to some ten thousand values, or up to 100 KB of evidence.
_MOST_RECORDS = 64
_MOST_WAITING_BYTES = 4 * 2**20


class TaskStage:
    """Reads the logs of `tasks`, which changes as they come and go."""

    def __init__(self, cluster: KafkaAdmin, tasks: Mapping[int, Task[Any]]) -> None:
        self._cluster, self._tasks = cluster, tasks
        self._reader = Reader(cluster.config, _MOST_RECORDS)
        self._reading: dict[Partition, Task[Any]] = {}
        self._waiting: dict[Task[Any], list[FetchedRecords]] = {}

    @property
    def lag(self) -> int:
        """How many records of the logs wait to be processed."""
        return sum(
            max(0, (self._reader.known_end(log) or 0) - task.position)
            for log, task in self._reading.items()
        )

    async def fetch(self) -> Fetched:
        """The next records. Call `process` with them before fetching again."""
        owned = {task.log: task for task in self._tasks.values() if not task.lost.is_set()}
        reading = self._reading
        self._reader.remove([log for log, task in reading.items() if owned.get(log) is not task])
        self._reader.add(
            {log: task.position for log, task in owned.items() if reading.get(log) is not task}
        )
        self._reading = owned
        return await self._reader.gather()

    async def process(self, runs: Fetched) -> None:
        """Give `runs` to their tasks, which publish in the background.

        A task that is taking a snapshot gets its records later, so that no other waits for it.
        """
        for log, run in runs.items():
            if task := self._reading.get(log):
                self._waiting.setdefault(task, []).append(run)
        due = [
            task
            for task, waiting in self._waiting.items()
            if not task.is_paused or _size(waiting) > _MOST_WAITING_BYTES
        ]
        await asyncio.gather(*(self._process(task, self._waiting.pop(task)) for task in due))

    def close(self) -> None:
        """Drop the connections."""
        self._reader.close()

    async def _process(self, task: Task[Any], runs: list[FetchedRecords]) -> None:
        for run in runs:
            await task.process(run)
        if any(run.out_of_range for run in runs) and self._reading.get(task.log) is task:
            self._reader.remove([task.log])
            del self._reading[task.log]
            await self._skip_lost(task)

    async def _skip_lost(self, task: Task[Any]) -> None:
        try:
            first, end = await asyncio.to_thread(self._cluster.progress.bounds, task.log)
        except KafkaException:
            return  # Reading on fails in the same way, and comes back here.
        if task.position > end:
            raise RunError(
                f"{task.log} ends at offset {end}, but the state has read it up to"
                f" {task.position}: Kafka has lost records that it had taken. {MEND_LOG}"
            )
        if task.position < first:
            await task.skip_to(first, loss(task.log, task.position, first))


def _size(runs: list[FetchedRecords]) -> int:
    return sum(len(payload or b"") for run in runs for payload in run.payloads)
