import asyncio
import random
import threading

import faust

from stream_detector.core.batch import Reading
from stream_detector.core.messages import Message
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.engine.queries import Queries
from stream_detector.stream.state.table import TablePartition
from stream_detector.stream.state.task import Task
from tests.support.situations import member, situation
from tests.support.tasks import Stages, until

LIMIT = 262_144


def noise(series, steps):
    values = random.Random(1)
    return [
        Reading(Series("m", {"n": str(n)}), 1_700_000_000_000 + 60_000 * step, values.random())
        for step in range(steps)
        for n in range(series)
    ]


class TableAccesses(faust.Sensor):
    def __init__(self):
        super().__init__()
        self.read, self.written = set(), set()

    def on_table_get(self, table, key):
        self.read.add(key)

    def on_table_set(self, table, key, value):
        self.written.add(key)


def test_state_is_written_and_read_through_the_faust_table(kafka, name, tmp_path):
    stages, seen = Stages(kafka, name, tmp_path), TableAccesses()
    stages.send(noise(3, 10))

    async def run():
        async with stages.running() as manager:
            stages.table.app.sensors.add(seen)
            await stages.settle(manager)
            await manager.checkpoint_all()
            assert set(stages.table) == seen.written
        async with stages.running("another disk") as manager:
            stages.table.app.sensors.add(seen)
            await stages.settle(manager)
            assert set(stages.table) == seen.written
            assert Queries(manager.shards[0].engine).series_count() == 3
            assert manager.counts["values"] == 0

    asyncio.run(run())
    assert len(seen.written & seen.read) >= 3


def test_the_disk_is_flushed_though_the_worker_stops_while_the_task_closes(kafka, name, tmp_path):
    stages = Stages(kafka, name, tmp_path)

    async def run():
        async with stages.running() as manager:
            await stages.settle(manager)
            shard = manager.shards[0]
            async with shard._saving:
                closing = asyncio.create_task(shard.close())
                await asyncio.sleep(0)
                closing.cancel()
            await asyncio.wait([closing])
            assert closing.cancelled()
            assert list(tmp_path.rglob("state-0.db/*.sst"))

    asyncio.run(run())


def test_checkpoints_and_messages_fit_a_small_size_limit(kafka, name, tmp_path):
    kafka.create(f"{name}.state", cleanup_policy="compact", max_message_bytes=LIMIT)
    for topic in ("situations", "notices"):
        kafka.create(f"{name}.{topic}", max_message_bytes=LIMIT)
    stages = Stages(kafka, name, tmp_path)
    large = random.Random(1).randbytes(4 * LIMIT)
    members = [member(host=str(n), note="x" * 10_000) for n in range(50)]
    notice = Message("notices", {"text": "x" * LIMIT})

    async def run():
        async with stages.running() as manager:
            await stages.settle(manager)
            assert await manager.shards[0].commit(
                [], [situation("s", 0, members=members), notice], {}
            )
            manager.shards[0].store.write({b"large": large})
            await manager.checkpoint_all()
        async with stages.running("another disk") as manager:
            await stages.settle(manager)
            assert manager.shards[0].store.get(b"large") == large

    asyncio.run(run())
    [shortened] = [body for body in stages.read("situations") if body["situation"] == "s"]
    assert (shortened["series"], shortened["members"]) == (50, members[: len(shortened["members"])])
    [rejected] = stages.read("rejected")
    assert "max.message.bytes" in rejected["error"]


def test_a_task_that_makes_no_progress_is_stuck_and_an_idle_one_is_not(
    kafka, name, tmp_path, monkeypatch
):
    stages = Stages(kafka, name, tmp_path, stall_timeout="1s")
    may_go_on, process = asyncio.Event(), Task.process

    async def held(task, run):
        await may_go_on.wait()
        await process(task, run)

    def stuck():
        return [problem.subject for problem in PROBLEMS.current() if problem.level == "stuck"]

    async def run():
        monkeypatch.setattr(Task, "process", held)
        async with stages.running() as manager:
            stages.tick()
            await until(lambda: stuck() == ["shard 0"], "the stall to be reported")
            may_go_on.set()
            await stages.settle(manager)
            await until(lambda: not stuck(), "the stall to end")
            await asyncio.sleep(1.5)
            assert not stuck()

    asyncio.run(run())


def test_other_shards_go_on_while_one_takes_a_snapshot(kafka, name, tmp_path, monkeypatch):
    stages = Stages(kafka, name, tmp_path, shards=2)
    may_go_on, write = threading.Event(), TablePartition.write

    def slow(store, changes):
        assert not changes or may_go_on.wait(120)
        write(store, changes)

    async def run():
        async with stages.running() as manager:
            await stages.settle(manager)
            saved, other = manager.shards[0], manager.shards[1]
            monkeypatch.setattr(TablePartition, "write", slow)
            saving = asyncio.create_task(saved.checkpoint())
            await until(lambda: saved.is_paused, "the snapshot")
            for _ in range(3):
                stages.tick()
                await until(lambda: other.ticked_ms == stages.now, "the other shard to go on")
            assert saved.ticked_ms < stages.now
            may_go_on.set()
            await saving
            await until(lambda: saved.ticked_ms == stages.now, "the shard to get its records")

    asyncio.run(run())
