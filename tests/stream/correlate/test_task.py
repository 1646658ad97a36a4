"""Situations through Kafka: the same as `replay` gives, and each of them once."""

import asyncio
import json
import random

import pytest

from stream_detector.controls import SituationFeedback
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS
from stream_detector.correlate.correlator import Correlator
from stream_detector.engine.replay import Replay
from stream_detector.stream.correlate import meters
from stream_detector.stream.detect import manager as managing
from tests.support.tasks import Stages

FAULTS = {"a": range(1500, 1530), "b": range(1700, 1720)}
STEPS = 1900


@pytest.fixture(scope="module")
def fleet():
    """Each step's readings. All hosts of one zone go wrong, and later those of another."""
    noise = random.Random(1)
    return [
        [
            Reading(
                Series("latency", {"zone": zone, "host": f"{zone}{host}"}),
                1_700_000_040_000 + step * MINUTE_MS,
                100 + noise.gauss(0, 2) + 80 * (step in FAULTS.get(zone, ())),
            )
            for zone in "abc"
            for host in range(6)
        ]
        for step in range(STEPS)
    ]


@pytest.fixture
def stages(kafka, name, tmp_path, monkeypatch):
    monkeypatch.setattr(managing, "_RETRY_AFTER_S", 0)
    return Stages(kafka, name, tmp_path, shards=3)


async def feed(stages, manager, steps, wait_s=0):
    """The correlator holds the newest evidence until every shard has ticked a second later."""
    stages.send([reading for step in steps for reading in step])
    await stages.settle(manager)
    await asyncio.sleep(wait_s)
    await stages.settle(manager)


def test_situations_equal_those_of_replay_through_crashes_and_a_change_of_owner(stages, fleet):
    async def run():
        async with stages.running() as manager:
            await feed(stages, manager, fleet[:1510], 1.1)
            assert meters.FIRING.collect()[0].samples[0].value == 1
        # There is no checkpoint yet, so all is replayed, and the page must not be repeated.
        async with stages.running() as manager:
            await feed(stages, manager, fleet[1510:1520])
            await manager.checkpoint_all()
            await feed(stages, manager, fleet[1520:1710])
        async with stages.running("another disk") as manager:
            await feed(stages, manager, fleet[1710:], 1.1)
        assert meters.FIRING.collect()[0].samples[0].value == 0

    asyncio.run(run())
    replay = Replay(stages.config, Batch.of([reading for step in fleet for reading in step]))
    messages = [message for outcome in replay for message in outcome.messages]
    wanted = [json.loads(m.encode()) for m in messages if m.topic == "situations"]
    assert [body["labels"] for body in wanted if body["status"] == "firing"] == [
        {"zone": zone} for zone in FAULTS
    ]
    assert stages.read("situations") == wanted


def test_feedback_goes_on_to_the_members_once_and_a_failing_record_is_set_aside(
    stages, fleet, monkeypatch
):
    take = Correlator.take

    def failing(correlator, shard, data, time_ms):
        messages = take(correlator, shard, data, time_ms)
        if b"poison" in data and shard == 0:
            raise ZeroDivisionError("a bug")
        return messages

    monkeypatch.setattr(Correlator, "take", failing)

    async def run():
        async with stages.running() as manager:
            await feed(stages, manager, fleet[:1510], 1.1)
            for name in ("poison", stages.read("situations")[0]["situation"]):
                stages.control(SituationFeedback(situation=name, verdict="real"))
            await feed(stages, manager, [])
        async with stages.running("another disk") as manager:
            await feed(stages, manager, [])

    asyncio.run(run())
    incidents = {body["incident"] for body in stages.read("alerts")}
    passed_on = [body["incident"] for body in stages.read("events")]
    assert len(passed_on) == len(incidents.intersection(passed_on)) >= 6
    assert sum(body["kind"] == "situation_feedback" for body in stages.read("notices")) == 1
    [rejected] = stages.read("rejected")
    assert (rejected["topic"], rejected["cause"]) == (f"{stages.name}.evidence", "failed")
