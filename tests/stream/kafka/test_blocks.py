import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detector.controls import Tick
from stream_detector.core.batch import STALE, Batch, Reading, is_stale
from stream_detector.core.errors import RunError
from stream_detector.core.series import Series
from stream_detector.stream.kafka.blocks import ValueBlock, pack_control, pack_rows, unpack
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.topics import MOST_RECORD_BYTES

LOG = Partition("x.values", 3)
SOURCES = [Partition("a", 0), Partition("a", 1), Partition("b", 0)]

series = st.builds(Series, st.text(max_size=5), st.dictionaries(st.text(max_size=3), st.text()))
readings = st.builds(
    Reading, series, st.integers(-(2**50), 2**50), st.floats(allow_nan=False), st.booleans()
)


def rows_of(entries):
    offsets = np.array([offset for _, offset, _ in entries], np.int64)
    sources = np.array([SOURCES.index(source) for *_, source in entries], np.int32)
    return ValueBlock(Batch.of(reading for reading, *_ in entries), offsets, sources, SOURCES)


def entries_of(records):
    rows = ValueBlock.concat([unpack(record, LOG, 0) for record in records])
    return [
        (rows.batch[n], rows.offset[n], rows.partitions[rows.origin[n]]) for n in range(len(rows))
    ]


@settings(max_examples=40)
@given(st.lists(st.tuples(readings, st.integers(0, 2**62), st.sampled_from(SOURCES)), min_size=1))
def test_rows_come_back_with_their_sources(entries):
    assert entries_of(pack_rows(rows_of(entries))) == entries


@settings(max_examples=40)
@given(st.lists(st.tuples(readings, st.integers(0, 5), st.sampled_from(SOURCES)), min_size=1))
def test_rows_are_split_by_place_in_their_order(entries):
    rows, places = rows_of(entries), {offset for _, offset, _ in entries}
    parts = rows.split(rows.offset.astype(np.int32))
    assert {place: entries_of(pack_rows(part)) for place, part in parts} == {
        place: [entry for entry in entries if entry[1] == place] for place in places
    }


def test_many_rows_are_cut_into_records_that_kafka_takes():
    entries = [
        (Reading(Series("m", {"id": f"{n}" * (n // 10)}), n, 1.0), n, SOURCES[n % 3])
        for n in range(4000)
    ]
    records = list(pack_rows(rows_of(entries)))
    assert len(records) > 1
    assert max(map(len, records)) <= MOST_RECORD_BYTES
    assert entries_of(records) == entries


def test_declared_kinds_need_format_2_and_stale_markers_come_back():
    guessed = Reading(Series("m_total", {}), 1, STALE, counter=True)
    declared = Reading(Series("m", {}), 1, 2.0, declared=True)
    [old], [new] = (pack_rows(rows_of([(row, 0, SOURCES[0])])) for row in (guessed, declared))
    assert (old[:4], new[:4]) == (b"SD\x01R", b"SD\x02R")
    assert is_stale(unpack(old, LOG, 0).batch.value).all()
    assert unpack(new, LOG, 0).batch[0] == declared


def test_a_control_comes_back():
    assert unpack(pack_control(Tick(now=2, since=1)), LOG, 0) == Tick(now=2, since=1)


def test_another_format_is_refused_with_its_place():
    with pytest.raises(
        RunError, match=r"offset 17 of x\.values partition 3 is not in log format 1"
    ):
        unpack(b"SD\x03R", LOG, 17)
