import contextlib
import json
import random

import pytest

from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.writer import MOST_RECORD_BYTES
from stream_detector.stream.state.disk import Disk
from stream_detector.stream.state.store import IncompleteStateError, Marker, ShardStore

MARKER = Marker(shards=2, log_id="log", offset=5, inputs={"topic:0": 9})
LARGE = random.Random(1).randbytes(2_500_000)


@pytest.fixture
def disk(tmp_path):
    with contextlib.closing(Disk(tmp_path / "db", "origin")) as opened:
        yield opened


def save(store, changes):
    store.stage(changes)
    records = list(store.begin_write(MARKER))
    store.disk.write(records, 0)
    store.end_write(MARKER)
    return records


def test_a_save_shows_at_every_step_of_its_way_to_disk(disk):
    store = ShardStore(disk, "shard")
    save(store, {b"k1": b"old", b"k2": b"gone", b"other": b""})
    shown = ([b"k1", b"k3"], b"new", None, b"")

    def look(at):
        return at.keys(b"k"), at.get(b"k1"), at.get(b"k2"), at.get(b"other")

    store.stage({b"k1": b"new", b"k2": None, b"k3": b"3"})
    assert look(store) == shown
    records = list(store.begin_write(MARKER))
    assert look(store) == shown
    disk.write(records, 1)
    store.end_write(MARKER)
    assert look(store) == look(ShardStore(disk, "shard")) == shown
    assert ShardStore(disk, "shard").marker == MARKER


def test_a_large_value_is_cut_to_size_and_leaves_nothing_behind_when_it_shrinks(disk):
    store = ShardStore(disk, "shard")
    records = save(store, {b"k": LARGE})
    assert max(len(value) for _, value in records) <= MOST_RECORD_BYTES
    assert ShardStore(disk, "shard").get(b"k") == LARGE
    save(store, {b"k": b"small"})
    assert ShardStore(disk, "shard").get(b"k") == b"small"
    assert len(list(disk.items())) == 2


def test_a_copy_that_missed_a_deletion_is_noticed(disk):
    store = ShardStore(disk, "shard")
    [record, _] = save(store, {b"k": b"v"})
    save(store, {b"k": None})
    disk.write([record], 2)
    with pytest.raises(IncompleteStateError):
        ShardStore(disk, "shard")


def test_a_later_format_is_refused(disk):
    disk.write([(b"marker", json.dumps({"format": 2}).encode())], 0)
    with pytest.raises(RunError, match="shard has state format 2"):
        ShardStore(disk, "shard")


def test_the_copy_of_another_changelog_is_dropped(tmp_path):
    found = []
    for origin in ("first", "first", "second"):
        with contextlib.closing(Disk(tmp_path, origin)) as disk:
            found.append((disk.get(b"k"), disk.offset))
            disk.write([(b"k", b"v")], 7)
    assert found == [(None, -1), (b"v", 7), (None, -1)]
