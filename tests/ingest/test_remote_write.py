"""Requests are written byte by byte here, so that they owe nothing to the reader's schema."""

import contextlib

import cramjam
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.inputs import InputSettings
from stream_detector.core.batch import STALE, is_stale
from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.binary.remote_write import RemoteWriteDecoder, TooLargeError
from stream_detector.ingest.quick import scan_remote_write
from tests.support.ingest import (
    NOON_MS,
    damaged,
    exact,
    finite,
    kinds,
    label_sets,
    names,
    plain,
    seeded,
    times_ms,
)
from tests.support.protobuf import deltas, doubles, field, spans, varint, zigzag

COUNTER, GAUGE, HISTOGRAM, SUMMARY = 1, 2, 3, 5
versions = pytest.mark.parametrize("version", [1, 2])


def series(labels, *samples, histograms=(), kind=0):
    return labels, samples, histograms, kind


def request(version, *all_series):
    symbols, parts = {"": 0}, []
    for labels, samples, histograms, kind in all_series:
        if version == 1:
            pairs = (field(1, name.encode()) + field(2, x.encode()) for name, x in labels.items())
            own = [field(1, pair) for pair in pairs]
        else:
            texts = (text for pair in labels.items() for text in pair)
            own = [field(1, b"".join(varint(symbols.setdefault(x, len(symbols))) for x in texts))]
        own += [field(2, field(1, float(value)) + field(2, ms)) for ms, value in samples]
        own += [field(5 - version, histogram) for histogram in histograms]
        own += [field(5, field(1, kind))] * (version == 2)
        parts.append(field(1 if version == 1 else 5, b"".join(own)))
    table = [field(4, text.encode()) for text in symbols] if version == 2 else []
    return b"".join(table + parts)


def write(data, version=1, decoder=None):
    decoder = decoder or RemoteWriteDecoder(InputSettings())
    return decoder.decode(bytes(cramjam.snappy.compress_raw(data)), version == 2)


def named(name, kind=0):
    return series({"__name__": name, "job": "api"}, (NOON_MS, 1), kind=kind)


@versions
@seeded()
@given(names, label_sets, st.lists(st.tuples(times_ms, finite), max_size=3))
def test_round_trip(version, name, labels, samples):
    written = write(request(version, series({"__name__": name, **labels}, *samples)), version)
    assert plain(written.batch) == [(name, labels, ms, value, False) for ms, value in samples]
    assert written[1:] == ([], len(samples), 0)


@versions
def test_usual_series_are_scanned(version):
    data = request(version, named("a"), named('b"'))
    batch, rest = scan_remote_write(data, version == 2, InputSettings())
    assert (len(batch), rest) == (2, b"")


@versions
def test_stale_markers_are_kept_and_a_bad_series_costs_only_itself(version):
    nameless = series({"job": "x"}, (NOON_MS, 1))
    stale = [series({"__name__": "a", "b": text}, (NOON_MS, STALE)) for text in ("c", "\n")]
    written = write(request(version, nameless, *stale), version)
    assert is_stale(written.batch.value).tolist() == [True, True]
    assert written.faults == ["the series {'job': 'x'}: the metric's name is missing"]


TYPED = {
    "pool_count": (GAUGE, "level"),
    "requests": (COUNTER, "counter"),
    "wait_bucket": (HISTOGRAM, "counter"),
    "pause": (SUMMARY, "level"),
    "pause_sum": (SUMMARY, "counter"),
    "other_total": (0, "counter?"),
}
WANTED = {name: wanted for name, (_, wanted) in TYPED.items()}


def test_version_1_remembers_the_types_that_come_apart_from_the_samples():
    decoder, samples = RemoteWriteDecoder(InputSettings()), request(1, *map(named, TYPED))
    before = kinds(write(samples, 1, decoder).batch)
    assert (before["pool_count"], before["requests"]) == ("counter?", "level?")
    families = {"pool_count": GAUGE, "requests": COUNTER, "wait": HISTOGRAM, "pause": SUMMARY}
    metadata = [field(3, field(1, kind) + field(2, x.encode())) for x, kind in families.items()]
    assert len(write(b"".join(metadata), 1, decoder).batch) == 0
    assert kinds(write(samples, 1, decoder).batch) == WANTED


def test_version_2_has_the_type_with_each_series():
    data = request(2, *(named(name, kind) for name, (kind, _) in TYPED.items()))
    assert kinds(write(data, 2).batch) == WANTED
    assert kinds(RemoteWriteDecoder(InputSettings()).read_request(data, True).batch) == WANTED


def native(schema, *parts, total=9.5):
    return b"".join([field(3, total), field(4, zigzag(schema)), field(15, NOON_MS), *parts])


@versions
@pytest.mark.parametrize(
    ("histogram", "buckets"),
    [
        (
            native(0, field(1, 7), field(6, 1), spans(11, (0, 2), (1, 1)), deltas(12, 2, -1, 2)),
            {"0": 1, "0.5": 1, "1": 3, "2": 4, "4": 4, "8": 7},
        ),
        (
            native(3, field(2, 7.0), spans(11, (7, 3)), doubles(13, 1, 2, 4)),
            {"1.68179": 0, "2": 3, "2.37841": 7},
        ),
        (
            native(-1, field(1, 7), spans(8, (1, 1)), deltas(9, 7)),
            {"-4": 0, "-1": 7},
        ),
        (
            native(-53, field(1, 7), spans(11, (1, 2)), deltas(12, 3, 1), doubles(16, 0.1, 0.5)),
            {"0.1": 0, "0.5": 3},
        ),
    ],
    ids=["integers", "finer floats", "negative", "custom bounds"],
)
def test_native_histograms_become_classic_ones(version, histogram, buckets):
    written = write(request(version, series({"__name__": "h"}, histograms=[histogram])), version)
    rows = [(labels.get("le", name), value) for name, labels, _, value, _ in plain(written.batch)]
    assert rows == [("h_count", 7), *buckets.items(), ("h_sum", 9.5), ("+Inf", 7)]
    assert (set(kinds(written.batch).values()), written[1:]) == ({"counter"}, ([], 0, 1))


def test_a_stale_native_histogram_ends_its_series():
    written = write(request(1, series({"__name__": "h"}, histograms=[native(0, total=STALE)])))
    assert is_stale(written.batch.value).tolist() == [True] * 3


def test_spans_cannot_name_more_buckets_than_there_are():
    histogram = native(0, spans(11, (0, 2**31)), deltas(12, 1))
    written = write(request(1, series({"__name__": "h"}, histograms=[histogram])))
    assert "do not fit its buckets" in written.faults[0]


def test_symbols_cannot_name_a_huge_amount():
    many = [series({"__name__": "a", "b": "x" * 3000}, (NOON_MS + n, 1)) for n in range(200)]
    written = write(request(2, *many), 2, RemoteWriteDecoder(InputSettings(max_record_bytes=10**4)))
    assert "16 times input.max_record_bytes" in written.faults[0]
    assert len(written.batch) == written.samples < 60


def test_one_long_symbol_cannot_make_a_huge_key():
    labels = {"__name__": "a"} | {f"l{n}": "x" * 10**6 for n in range(100)}
    assert "max_series_bytes" in write(request(2, series(labels, (NOON_MS, 1))), 2).faults[0]


def test_a_bomb_is_refused_by_its_declared_size():
    with pytest.raises(TooLargeError, match="max_record_bytes"):
        RemoteWriteDecoder(InputSettings()).decode(varint(2**31) + b"\0a")


@pytest.mark.parametrize("body", [b"hello", bytes(cramjam.snappy.compress_raw(b"\xff"))])
def test_what_is_no_request_is_refused(body):
    with pytest.raises(InputError, match="the request is not"):
        RemoteWriteDecoder(InputSettings()).decode(body)


@versions
@seeded(300)
@given(st.data())
def test_damage_crashes_nothing_and_the_scanner_agrees_with_the_general_reader(version, data):
    histogram = native(1, field(1, 3), spans(11, (0, 2)), deltas(12, 1, 1))
    whole = request(
        version,
        named("a_sum", SUMMARY),
        series({"__name__": "h"}, histograms=[histogram]),
        series({"z": "é", "__name__": "b", "a": ""}, (NOON_MS, 1.5), (-5, 0), kind=COUNTER),
    )
    given = data.draw(damaged(st.just(whole)))
    with contextlib.suppress(InputError):
        fast = write(given, version)
        general = RemoteWriteDecoder(InputSettings()).read_request(given, version == 2)
        assert not any(fault.startswith("unexpected") for fault in fast.faults)
        assert sorted(exact(fast.batch)) == sorted(exact(general.batch))
        assert fast[1:] == general[1:]
