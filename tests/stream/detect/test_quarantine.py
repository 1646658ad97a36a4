"""An exception in the engine costs one series or one record, once."""

import asyncio
import json
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.controls import parse_change
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries
from stream_detector.stream.detect import manager as managing
from stream_detector.stream.detect.quarantine import MOST_CULPRITS, QUARANTINE_MS, find_culprits
from tests.support.tasks import Stages

HOSTS = [Series("load", {"host": f"h{n}"}) for n in range(12)]
BAD = HOSTS[7]
POISON = 666.0


def readings(steps, poison_at=None):
    """Every series spikes at the last step."""
    noise = random.Random(steps.start)
    return [
        Reading(
            series,
            1_700_000_000_000 + step * MINUTE_MS,
            POISON
            if (step, series) == (poison_at, BAD)
            else 100 + noise.gauss(0, 1) + 300 * (step == steps[-1]),
        )
        for step in steps
        for series in HOSTS
    ]


def fail_after(monkeypatch, method, condition):
    """Make a method raise once it has done its work, so that the engine is left changed."""
    real = getattr(Engine, method)

    def failing(engine, *arguments):
        result = real(engine, *arguments)
        if condition(engine, *arguments):
            raise ZeroDivisionError("a bug")
        return result

    monkeypatch.setattr(Engine, method, failing)


def holds_bad(engine, *_):
    return engine.state.catalog.slot_of(BAD.key) is not None


@pytest.fixture
def stages(kafka, name, tmp_path, monkeypatch):
    monkeypatch.setattr(managing, "_RETRY_AFTER_S", 0)
    return Stages(kafka, name, tmp_path)


def failures(caplog):
    return sum("An exception in shard 0" in record.message for record in caplog.records)


def test_a_value_sets_its_series_aside_for_a_day_and_the_others_lose_nothing(
    stages, monkeypatch, caplog
):
    parts = [readings(range(300)), readings(range(300, 400), 350), readings(range(400, 500))]
    undisturbed = Engine(stages.config)
    wanted = [m for part in parts for m in undisturbed.take(Batch.of(part)).messages]
    fail_after(monkeypatch, "take", lambda _, batch, *__: POISON in batch.value)

    async def run():
        async with stages.running() as manager:
            for part in parts[:2]:
                stages.send(part)
                await stages.settle(manager)
        assert {(problem.kind, problem.subject) for problem in PROBLEMS.current()} >= {
            ("processing_failed", "shard 0"),
            ("series_set_aside", str(BAD)),
        }
        async with stages.running("another disk") as manager:
            stages.send(parts[2])
            await stages.settle(manager)
            assert not holds_bad(manager.shards[0].engine)
            stages.tick(QUARANTINE_MS)
            stages.send(readings(range(500, 502))[: len(HOSTS)])
            await stages.settle(manager)
            assert holds_bad(manager.shards[0].engine)

    asyncio.run(run())
    assert failures(caplog) == 1
    found = [body["id"] for body in stages.read("anomalies") if body["labels"] != BAD.labels]
    ids = [
        m.body["id"] for m in wanted if m.topic == "anomalies" and m.body["labels"] != BAD.labels
    ]
    assert found[: len(ids)] == ids
    assert len(found) == len(set(found)) >= len(HOSTS) - 1
    rejected = stages.read("rejected")
    assert {(body["cause"], "ZeroDivisionError" in body["error"]) for body in rejected} == {
        ("failed", True)
    }
    assert [json.loads(body["payload"])["value"] for body in rejected] == [
        reading.value for reading in parts[1] + parts[2] if reading.series == BAD
    ]
    assert [body["status"] for body in stages.read("alerts") if body["labels"] == BAD.labels] == [
        "firing",
        "resolved",
    ]


@pytest.mark.parametrize("method", ["tick", "save_pieces"])
def test_a_series_whose_state_makes_every_tick_or_save_fail_is_found(stages, monkeypatch, method):
    async def run():
        async with stages.running() as manager:
            await stages.settle(manager)
            fail_after(monkeypatch, method, holds_bad)
            stages.send(readings(range(50)))
            await stages.settle(manager)
            await manager.checkpoint_all()
            await stages.settle(manager)
            engine = manager.shards[0].engine
            assert (Queries(engine).series_count(), holds_bad(engine)) == (len(HOSTS) - 1, False)

    asyncio.run(run())


def test_a_record_that_no_series_explains_is_rejected_whole(stages, monkeypatch, caplog):
    fail_after(monkeypatch, "change", lambda _, change: change.kind == "poison")

    async def run():
        for kind in ("poison", "deploy"):
            stages.control(
                parse_change({"id": kind, "kind": kind, "start": "2030-01-01T00:00:00Z"})
            )
        for _ in range(2):
            async with stages.running() as manager:
                await stages.settle(manager)
                assert [e["id"] for e in Queries(manager.shards[0].engine).events()] == ["deploy"]

    asyncio.run(run())
    [rejected] = stages.read("rejected")
    assert (rejected["cause"], json.loads(rejected["payload"])["id"]) == ("failed", "poison")
    assert failures(caplog) == 1


@given(st.sets(st.integers(0, 199), min_size=1, max_size=2 * MOST_CULPRITS))
def test_just_the_culprits_are_found_unless_they_are_many(culprits):
    trials = []

    def passes_without(ids):
        trials.append(ids)
        return culprits <= set(ids)

    found = find_culprits(range(200), passes_without)
    assert (found and set(found)) == (culprits if len(culprits) <= MOST_CULPRITS else None)
    assert len(trials) <= 1 + 9 * min(len(culprits), MOST_CULPRITS)
