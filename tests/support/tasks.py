"""The detect and correlate stages in the test's own process, on real Kafka and RocksDB.

There is no group and no router: a test writes the shards' logs itself. That makes a crash and a
takeover a matter of a second, and lets a test put faults into the engine.
"""

import asyncio
import contextlib
import json
import time

import numpy as np

from stream_detector.config.root import Config
from stream_detector.controls import Tick
from stream_detector.core.batch import Batch
from stream_detector.core.problems import PROBLEMS
from stream_detector.engine.series.sharding import Sharder
from stream_detector.stream.detect.manager import ShardManager
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.blocks import ValueBlock, pack_control, pack_rows
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.state.stage import TaskStage
from stream_detector.stream.state.table import standalone_table
from stream_detector.stream.tools.transfer import prepare_topics


async def until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.02)


class Stages:
    """`settings` are those of the `[kafka]` table."""

    def __init__(self, kafka, name, folder, shards=1, **settings):
        PROBLEMS.reset()
        self.kafka, self.name, self.folder = kafka, name, folder
        self.config = Config.model_validate(
            {"name": name, "broker": kafka.address, "kafka": {"shards": shards, **settings}}
        )
        self.cluster = KafkaAdmin(self.config)
        prepare_topics(self.cluster)
        self.shards, self.offset, self.now = range(shards), 0, 0

    def send(self, readings):
        """Write `readings` to the logs of their shards."""
        if not readings:
            return
        batch = Batch.of(readings)
        offsets = self.offset + np.arange(len(batch))
        self.offset += len(batch)
        rows = ValueBlock(batch, offsets, np.zeros(len(batch), np.int32), [Partition("in", 0)])
        places = Sharder(self.config).shards(batch.keys)[batch.series]
        for shard in np.unique(places).tolist():
            self._write(shard, list(pack_rows(rows.take(np.flatnonzero(places == shard)))))

    def control(self, control):
        for shard in self.shards:
            self._write(shard, [pack_control(control)])

    def tick(self, later_ms=1):
        """Input has only just begun to flow, so no series is called silent."""
        self.now = max(self.now, int(time.time() * 1000)) + later_ms
        self.control(Tick(now=self.now, since=self.now))

    def read(self, topic):
        return self.kafka.read(f"{self.name}.{topic}")

    def texts(self, topic):
        return sorted(json.dumps(body, sort_keys=True) for body in self.read(topic))

    async def settle(self, manager):
        """Wait until the shards and the correlator have taken in all that has been written."""

        def caught_up():
            tasks = [*manager.shards.values(), *manager.correlation.values()]
            return [task.ticked_ms for task in tasks] == [self.now] * (len(self.shards) + 1)

        self.tick()
        await until(caught_up, "the tasks to catch up")

    @contextlib.asynccontextmanager
    async def running(self, disk="disk"):
        """A manager that owns all shards. It ends as in a crash, without a checkpoint."""
        manager = ShardManager(self.cluster, self._offer)
        manager.assign(set(self.shards))
        self.table = standalone_table(self.config, self.folder / disk)
        async with asyncio.TaskGroup() as group:
            jobs = [group.create_task(manager.run(self.table))]
            for tasks in (manager.shards, manager.correlation):
                jobs.append(group.create_task(_drive(TaskStage(self.cluster, tasks))))
            try:
                yield manager
                # A real crash releases RocksDB's locks, so the tasks must get to close their disks.
                manager.assign(set())
                await until(lambda: not manager._tasks, "the tasks to end")
            finally:
                manager.give_up_all()
                for job in jobs:
                    job.cancel()

    def _write(self, shard, records):
        self.kafka.send(f"{self.name}.values", records, lambda _: shard)

    def _offer(self, place, record):
        self.kafka.producer.produce(place.topic, record, partition=place.partition)


async def _drive(stage):
    while True:
        await stage.process(await stage.fetch())
