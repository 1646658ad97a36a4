"""Noticing a task that makes no progress although the broker has records for it."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any

from confluent_kafka import KafkaException

from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import SECOND_MS, format_duration
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.state.task import Task

_CHECKS_IN_A_TIMEOUT = 10


class Watchdog:
    """Reports a `stuck` problem after `kafka.stall_timeout`.

    Time counts only while the broker answers, since a restart does not bring a broker back.
    """

    def __init__(self, cluster: KafkaAdmin, tasks: Mapping[Partition, Task[Any]]) -> None:
        self._cluster, self._tasks = cluster, tasks
        self._timeout_ms = cluster.config.kafka.stall_timeout
        # For each log, its task's last `progress`, and since when that has been too little.
        self._seen: dict[Partition, tuple[int, float]] = {}

    async def run(self) -> None:
        """Check the tasks, until cancelled."""
        while True:
            await asyncio.sleep(self._timeout_ms / SECOND_MS / _CHECKS_IN_A_TIMEOUT)
            stalled = {
                task.name: f"No record of {task.log} has been processed and published for"
                f" {format_duration(self._timeout_ms)}, although the broker answers:"
                f" {task.name} is stalled."
                for task in list(self._tasks.values())
                if await self._is_stalled(task)
            }
            PROBLEMS.replace("task_stalled", stalled, "stuck")
            self._seen = {log: seen for log, seen in self._seen.items() if log in self._tasks}

    async def _is_stalled(self, task: Task[Any]) -> bool:
        progress, now = task.progress, time.monotonic()
        best, since = self._seen.get(task.log, (-1, now))
        # A task that is taken over again starts lower, and only passing its best counts.
        if progress > best or task.is_loading or not await self._has_work(task, best):
            best, since = max(best, progress), now
        self._seen[task.log] = (best, since)
        return (now - since) * SECOND_MS >= self._timeout_ms

    async def _has_work(self, task: Task[Any], progress: int) -> bool:
        try:
            ends = await asyncio.to_thread(self._cluster.ends, [task.log])
        except KafkaException:
            return False
        return ends[task.log] > progress
