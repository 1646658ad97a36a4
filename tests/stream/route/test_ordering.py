import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.core.batch import Batch, Reading
from stream_detector.core.series import Series
from stream_detector.stream.kafka.blocks import ValueBlock
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.rejects import rejection
from stream_detector.stream.route.ordering import SETTLE_MS, Merge, PartitionBuffer

NOW_MS = 1_800_000_000_000
HOUR_MS = 3_600_000


def read(held, records, now_ms=NOW_MS, keyed=False):
    """`records` are (metric, the value's time, the record's time)."""
    batch = Batch.of(Reading(Series(metric, {}), time_ms, 1.0) for metric, time_ms, _ in records)
    offsets = np.arange(held.position, held.position + len(records))
    rows = ValueBlock(batch, offsets, np.zeros(len(records), np.int32), [Partition("in", 0)])
    held.add(rows, np.array([record_ms for *_, record_ms in records], np.int64), now_ms, keyed)
    held.position += len(records)


def partitions(*ends):
    helds = [PartitionBuffer(0) for _ in ends]
    for held, end in zip(helds, ends, strict=True):
        held.end = end
    return helds, Merge(helds)


def released(merge, now_ms=NOW_MS):
    rows = merge.release(now_ms)
    batch = rows.batch if rows else []
    return [(batch[row].series.metric, batch[row].time_ms) for row in range(len(batch))]


def drain(logs, rng):
    """Read a backlog in random pieces, from random partitions."""
    helds, merge = partitions(*map(len, logs))
    out, now_ms = [], NOW_MS
    while unread := [n for n, held in enumerate(helds) if held.behind]:
        held, log = helds[n := rng.choice(unread)], logs[n]
        read(held, log[held.position : held.position + rng.randint(1, 60)], now_ms)
        now_ms += rng.randint(0, SETTLE_MS)
        out += released(merge, now_ms)
    out += released(merge, now_ms + SETTLE_MS)
    assert [held.passed for held in helds] == [len(log) for log in logs]
    return out


def scatter(records, rng):
    """As a producer does without keys: a stretch to one partition, then to another."""
    logs, start = [[] for _ in range(6)], 0
    while start < len(records):
        count = rng.randint(1, 40)
        rng.choice(logs).extend(records[start : start + count])
        start += count
    return logs


def times_of(metric, values):
    return [time_ms for name, time_ms, *_ in values if name == metric]


@given(st.randoms(use_true_random=True), st.booleans())
def test_a_backlog_comes_out_in_time_order_whatever_the_records_times(rng, stamped_at_random):
    records = [
        (metric, hour * HOUR_MS, rng.randrange(1000) if stamped_at_random else 7)
        for hour in range(200)
        for metric in "ab"
    ]
    out = drain(scatter(records, rng), rng)
    assert times_of("a", out) == times_of("b", out) == times_of("a", records)


@pytest.mark.parametrize("seed", range(30))
def test_files_published_one_after_another_each_keep_their_order(seed):
    rng = random.Random(seed)
    values = [(metric, hour * HOUR_MS) for metric in "abc" for hour in range(300)]
    records = [(*value, NOW_MS + index // 25) for index, value in enumerate(values)]
    out = drain(scatter(records, rng), rng)
    assert [times_of(metric, out) for metric in "abc"] == [times_of("a", values)] * 3


def test_live_values_do_not_wait_for_idle_partitions():
    (busy, _), merge = partitions(1, 0)
    read(busy, [("a", NOW_MS, NOW_MS)])
    assert released(merge) == [("a", NOW_MS)]


def test_history_waits_a_moment_for_what_was_sent_before_it_to_another_partition():
    (first, second), merge = partitions(0, 0)
    read(first, [("a", 2 * HOUR_MS, NOW_MS)])
    assert released(merge) == []
    read(second, [("a", HOUR_MS, NOW_MS)], NOW_MS + 200)
    assert released(merge, NOW_MS + SETTLE_MS) == []
    assert released(merge, NOW_MS + 200 + SETTLE_MS) == [("a", HOUR_MS), ("a", 2 * HOUR_MS)]


def test_keyed_history_does_not_wait():
    (busy, _), merge = partitions(1, 0)
    read(busy, [("a", HOUR_MS, NOW_MS)], keyed=True)
    assert released(merge) == [("a", HOUR_MS)]


def test_a_rejection_goes_out_only_once_its_offset_is_passed():
    (first, second), merge = partitions(2, 1)
    read(first, [("a", NOW_MS, NOW_MS)])
    first.reject([rejection(Partition("in", 0), 1, "unreadable", "junk", b"?")])
    first.position = 2
    assert (released(merge), first.pop_rejects(), first.passed) == ([], [], 0)
    read(second, [("b", NOW_MS, NOW_MS)])
    assert (len(released(merge)), len(first.pop_rejects()), first.passed) == (2, 1, 2)
