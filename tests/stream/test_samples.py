"""State as each format was released. Every later release must pass this with the same files."""

import contextlib
import math
import zipfile
from dataclasses import astuple
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from stream_detector.config.root import Config
from stream_detector.core.series import Series
from stream_detector.core.times import parse_time
from stream_detector.correlate.correlator import Correlator
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries
from stream_detector.stream.correlate.records import unpack_evidence
from stream_detector.stream.detect.quarantine import Quarantine
from stream_detector.stream.kafka.blocks import unpack
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.state.archive import Archive
from stream_detector.stream.state.disk import Disk
from stream_detector.stream.state.store import PartitionStore

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
ORDERS, LATENCY = Series("orders", {"region": "eu"}).key, Series("latency", {}).key
LOG = Partition("log", 0)

every_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
formats_with_situations = pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda f: f.name)


def records(path):
    with zipfile.ZipFile(path) as file:
        return {entry: file.read(entry) for entry in file.namelist()}


@contextlib.contextmanager
def restored(path, tmp_path):
    with contextlib.closing(Disk(tmp_path / path.stem, "sample")) as disk:
        disk.write([(bytes.fromhex(key), value) for key, value in records(path).items()], 0)
        yield PartitionStore(disk, Partition("changelog", 0))


@pytest.fixture(params=["export", "changelog"])
def store(request, folder, tmp_path):
    if request.param == "export":
        with contextlib.closing(Archive(folder / "export.zip")) as archive:
            yield archive.stores[0]
        return
    with restored(folder / "changelog.zip", tmp_path) as opened:
        assert astuple(opened.marker)[:4] == (1, "log", 7, {"in:0": 1008})
        yield opened


@every_format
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


@every_format
def test_judging_goes_on_with_the_log(store, folder):
    engine = Engine(Config(), store)
    rows, tick = (unpack(record, LOG, 0) for record in records(folder / "log.zip").values())
    assert (rows.partitions, rows.offset.tolist()) == ([Partition("metrics", 0)], [1008])
    messages = engine.take(rows.batch).messages + engine.apply(tick)
    alerts = {(body["metric"], body["rule"]) for topic, body in messages if topic == "alerts"}
    assert alerts == {("orders", "anomaly"), ("orders", "ceiling")}


@formats_with_situations
@pytest.mark.parametrize("kind", ["export", "changelog"])
def test_an_open_situation_is_there_and_correlating_goes_on(folder, kind, tmp_path):
    with (
        contextlib.closing(Archive(folder / "export.zip")) as archive,
        restored(folder / "correlator.zip", tmp_path) as changelog,
    ):
        correlator = Correlator(Config(), archive.correlator if kind == "export" else changelog)
        assert correlator.firing >= 1
        messages = [
            message
            for record in records(folder / "evidence.zip").values()
            for message in correlator.take(*unpack_evidence(record, LOG, 0))
        ]
        messages += correlator.flush()
    bodies = [body for topic, body in messages if topic == "situations"]
    assert "orders" in {member["metric"] for body in bodies for member in body["members"]}
    assert "errors" not in {b["members"][0]["metric"] for b in bodies if b["status"] == "firing"}


@formats_with_situations
def test_a_quarantine_is_there(folder, tmp_path):
    with restored(folder / "changelog.zip", tmp_path) as store:
        [series] = TypeAdapter(Quarantine).validate_python(store.marker.set_aside).series
    assert (series.name, series.until_ms) == ("bad", parse_time("2026-01-27T00:00:00Z"))
