"""Owning the shards that the group assigns: taking them over, saving them, putting them down."""

import asyncio
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from confluent_kafka import KafkaException

from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import raise_if_lasting
from stream_detector.stream.kafka.writer import WriteError
from stream_detector.stream.memory import release_free_memory

_RESTORED_AT_ONCE = 3
_LOOK_EVERY_S = 0.1
_HANDOVER_TIMEOUT_S = 10.0
# A worker that was fenced may be the one that the group has dropped. It waits for a few
# heartbeats, which tell it so, before it takes the shard over again and fences the other.
_RETRY_AFTER_S = 3.0

logger = logging.getLogger(__name__)


class ShardManager:
    """`shards` holds the shards that are taken over and at work."""

    def __init__(self, cluster: KafkaAdmin) -> None:
        self.shards: dict[int, Shard] = {}
        self._cluster = cluster
        self._assigned: set[int] | None = None
        self._spells: dict[int, Shard] = {}
        self._restoring = asyncio.Semaphore(_RESTORED_AT_ONCE)
        self._saved = asyncio.Event()
        self._past_counts: Counter[str] = Counter()

    @property
    def ready(self) -> bool:
        """Whether the group has spoken, and all that it assigned is recovered."""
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
        for number, shard in self._spells.items():
            if number not in numbers:
                shard.give_up()

    async def run(self, path_of: Callable[[int], Path]) -> None:
        """Follow the assignment, until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._save_in_turn())
            while True:
                for number in sorted((self._assigned or set()) - self._spells.keys()):
                    shard = self._spells[number] = Shard(self._cluster, number, path_of(number))
                    tasks.create_task(self._own(shard))
                await asyncio.sleep(_LOOK_EVERY_S)

    async def checkpoint_all(self) -> None:
        """Save every shard."""
        for shard in list(self.shards.values()):
            await shard.checkpoint()

    async def prepare_handover(self) -> None:
        """Checkpoint before a rebalance, so that a new owner has little to replay."""
        self._saved.clear()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._saved.wait(), _HANDOVER_TIMEOUT_S)

    def give_up_all(self) -> None:
        """End what the shards have under way."""
        for shard in self._spells.values():
            shard.give_up()

    async def _save_in_turn(self) -> None:
        """One shard at a time, so that only one snapshot is in memory."""
        while True:
            if not self._saved.is_set():
                await self.checkpoint_all()
                self._saved.set()
            for shard in list(self.shards.values()):
                await shard.save_if_due()
            await asyncio.sleep(_LOOK_EVERY_S)

    async def _own(self, shard: Shard) -> None:
        try:
            if await self._take_over(shard):
                self.shards[shard.number] = shard
                await shard.lost.wait()
        finally:
            if self.shards.pop(shard.number, None):
                self._past_counts = self._past_counts + shard.engine.counts
            await shard.close()
        if shard.number in (self._assigned or ()):
            await asyncio.sleep(_RETRY_AFTER_S)
        del self._spells[shard.number]

    async def _take_over(self, shard: Shard) -> bool:
        began = time.monotonic()
        try:
            await shard.take_over(self._restoring)
        except (KafkaException, WriteError) as error:
            if isinstance(error, KafkaException):
                raise_if_lasting(error.args[0])
            if not shard.lost.is_set():
                logger.warning("Shard %d could not be taken over yet: %s", shard.number, error)
            return False
        await asyncio.to_thread(release_free_memory)
        logger.info(
            "Took over shard %d with %d series in %.1f s",
            shard.number,
            shard.series_count,
            time.monotonic() - began,
        )
        return True
