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


class TaskStage:
    """Reads the logs of `tasks`, which changes as they come and go."""

    def __init__(self, cluster: KafkaAdmin, tasks: Mapping[int, Task[Any]]) -> None:
        self._cluster, self._tasks = cluster, tasks
        self._reader = Reader(cluster.config, _MOST_RECORDS)
        self._reading: dict[Partition, Task[Any]] = {}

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
        return await self._reader.gather(0)

    async def process(self, runs: Fetched) -> None:
        """Give `runs` to their tasks, which publish in the background."""
        await asyncio.gather(
            *(
                self._process(self._reading[log], run)
                for log, run in runs.items()
                if log in self._reading
            )
        )

    def close(self) -> None:
        """Drop the connections."""
        self._reader.close()

    async def _process(self, task: Task[Any], run: FetchedRecords) -> None:
        await task.process(run)
        if run.out_of_range:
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
