import contextlib
import json
import random

import pytest

from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.state.disk import Disk
from stream_detector.stream.state.store import IncompleteStateError, Marker, PartitionStore

MARKER = Marker(shards=2, log_id="log", offset=5, inputs={"topic:0": 9}, set_aside={"until": 3})
CHANGELOG = Partition("state", 0)
RECORD_BYTES = 120_000
LARGE = random.Random(1).randbytes(2_500_000)


@pytest.fixture
def disk(tmp_path):
    with contextlib.closing(Disk(tmp_path / "db", "origin")) as opened:
        yield opened


def stage(store, changes):
    for key, value in changes.items():
        store.put(key, value)


def save(store, changes, marker=MARKER):
    stage(store, changes)
    store.begin_write(marker)
    records = store.records(RECORD_BYTES)
    store.end_write(records, 0)
    return [(record.key, record.value) for record in records]


def test_a_save_shows_at_every_step_of_its_way_to_disk(disk):
    store = PartitionStore(disk, CHANGELOG)
    save(store, {b"k1": b"old", b"k2": b"gone", b"other": b""})
    shown = ([b"k1", b"k3"], b"new", None, b"")

    def look(at):
        return at.keys(b"k"), at.get(b"k1"), at.get(b"k2"), at.get(b"other")

    stage(store, {b"k1": b"new", b"k2": None, b"k3": b"3"})
    assert look(store) == shown
    store.begin_write(MARKER)
    records = store.records(RECORD_BYTES)
    assert look(store) == shown
    store.end_write(records, 1)
    assert look(store) == look(PartitionStore(disk, CHANGELOG)) == shown
    assert PartitionStore(disk, CHANGELOG).marker == MARKER


def test_a_large_value_is_cut_to_size_and_leaves_nothing_behind_when_it_shrinks(disk):
    store = PartitionStore(disk, CHANGELOG)
    records = save(store, {b"k": LARGE})
    assert max(len(key) + len(value) for key, value in records) == RECORD_BYTES
    assert PartitionStore(disk, CHANGELOG).get(b"k") == LARGE
    save(store, {b"k": b"small"})
    assert PartitionStore(disk, CHANGELOG).get(b"k") == b"small"
    assert len(list(disk.items())) == 3  # with the marker and its details


def test_a_marker_with_very_many_inputs_fits_too(disk):
    names = random.Random(2)
    marker = Marker(1, "log", 5, {names.randbytes(16).hex(): n for n in range(20_000)})
    records = save(PartitionStore(disk, CHANGELOG), {}, marker)
    assert max(len(key) + len(value) for key, value in records) == RECORD_BYTES
    assert PartitionStore(disk, CHANGELOG).marker == marker


def test_a_copy_that_missed_a_deletion_is_noticed(disk):
    store = PartitionStore(disk, CHANGELOG)
    [record, *_] = save(store, {b"k": b"v"})
    save(store, {b"k": None})
    disk.write([record], 2)
    with pytest.raises(IncompleteStateError):
        PartitionStore(disk, CHANGELOG)


def test_a_later_format_is_refused(disk):
    disk.write([(b"marker", json.dumps({"format": 3}).encode())], 0)
    with pytest.raises(RunError, match="state partition 0 has state format 3"):
        PartitionStore(disk, CHANGELOG)


def test_the_copy_of_another_changelog_is_dropped(tmp_path):
    found = []
    for origin in ("first", "first", "second"):
        with contextlib.closing(Disk(tmp_path, origin)) as disk:
            found.append((disk.get(b"k"), disk.offset))
            disk.write([(b"k", b"v")], 7)
    assert found == [(None, -1), (b"v", 7), (None, -1)]
