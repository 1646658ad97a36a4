"""State that release 1.0 wrote. Every later release must pass this with the same files."""

import contextlib
import math
import zipfile
from pathlib import Path

import pytest

from stream_detector.config.root import Config
from stream_detector.core.series import Series
from stream_detector.core.times import parse_time
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries
from stream_detector.stream.kafka.blocks import unpack
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.state.archive import Archive
from stream_detector.stream.state.disk import Disk
from stream_detector.stream.state.store import Marker, PartitionStore

SAMPLES = Path(__file__).with_name("format-1")
ORDERS, LATENCY = Series("orders", {"region": "eu"}).key, Series("latency", {}).key


def records(name):
    with zipfile.ZipFile(SAMPLES / name) as file:
        return {entry: file.read(entry) for entry in file.namelist()}


@pytest.fixture(params=["export", "changelog"])
def store(request, tmp_path):
    if request.param == "export":
        with contextlib.closing(Archive(SAMPLES / "export.zip")) as archive:
            yield archive.stores[0]
        return
    with contextlib.closing(Disk(tmp_path, "sample")) as disk:
        disk.write(
            [(bytes.fromhex(key), value) for key, value in records("changelog.zip").items()], 0
        )
        opened = PartitionStore(disk, Partition("state", 0))
        assert opened.marker == Marker(shards=1, log_id="log", offset=7, inputs={"in:0": 1008})
        yield opened


def test_all_that_was_learned_is_there(store):
    queries = Queries(Engine(Config(), store))
    wave = [1000 + 300 * math.sin(hour / 24 * math.tau) for hour in range(24)]
    forecast = queries.forecast(ORDERS, 24)
    assert forecast[0]["timestamp"] == "2026-01-26T00:00:00Z"
    assert [step["expected"] for step in forecast] == pytest.approx(wave, rel=0.05)
    last_day = queries.history(ORDERS, parse_time("2026-01-25T00:00:00Z"), 2**42, "raw")
    assert last_day["value"].tolist() == pytest.approx(wave, rel=0.05)
    latency = queries.describe(LATENCY)
    assert [model["name"] for model in latency["special_models"]] == ["every Sunday 10:00-14:00"]
    assert [incident["started_at"] for incident in latency["incidents"]] == ["2026-01-25T23:00:00Z"]
    assert [event["id"] for event in queries.events()] == ["sale"]


def test_judging_goes_on_with_the_log(store):
    engine = Engine(Config(), store)
    rows, tick = (unpack(record, Partition("log", 0), 0) for record in records("log.zip").values())
    assert (rows.sources, rows.offset.tolist()) == ([Partition("metrics", 0)], [1008])
    said = engine.take(rows.batch).messages + engine.apply(tick)
    alerts = {(body["metric"], body["rule"]) for topic, body in said if topic == "alerts"}
    assert alerts == {("orders", "anomaly"), ("orders", "ceiling")}
