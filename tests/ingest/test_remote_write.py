import contextlib
import struct

import cramjam
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.inputs import InputSettings
from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.remote_write import TooLargeError, decode_remote_write
from tests.support.ingest import NOON_MS, damaged, finite, label_sets, names, plain, times_ms

STALE = struct.unpack("<d", struct.pack("<Q", 0x7FF0000000000002))[0]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, content):
    return varint(number << 3 | 2) + varint(len(content)) + content


def series(labels, *samples):
    """A TimeSeries, written byte by byte so that it owes nothing to the reader's schema."""
    parts = [
        field(1, field(1, name.encode()) + field(2, text.encode())) for name, text in labels.items()
    ]
    parts += [
        field(2, b"\x09" + struct.pack("<d", value) + b"\x10" + varint(time_ms))
        for time_ms, value in samples
    ]
    return field(1, b"".join(parts))


def read(request):
    batch, faults = decode_remote_write(
        bytes(cramjam.snappy.compress_raw(request)), InputSettings()
    )
    return plain(batch), faults


@given(names, label_sets, st.lists(st.tuples(times_ms, finite), max_size=3))
def test_round_trip(name, labels, samples):
    wanted = [(name, labels, time_ms, value, False) for time_ms, value in samples]
    assert read(series({"__name__": name, **labels}, *samples)) == (wanted, [])


def test_stale_markers_are_missing_and_a_bad_series_costs_only_itself():
    request = series({"job": "x"}, (NOON_MS, 1)) + series({"__name__": "a_total"}, (NOON_MS, STALE))
    faults = ["series 1: the metric's name is missing"]
    assert read(request) == ([("a_total", {}, NOON_MS, None, True)], faults)


def test_a_bomb_is_refused_by_its_declared_size():
    with pytest.raises(TooLargeError, match="max_record_bytes"):
        decode_remote_write(varint(2**31) + b"\0a", InputSettings())


@pytest.mark.parametrize("body", [b"hello", bytes(cramjam.snappy.compress_raw(b"\xff"))])
def test_what_is_no_request_is_refused(body):
    with pytest.raises(InputError, match="the request is not"):
        decode_remote_write(body, InputSettings())


@given(st.binary() | damaged(st.just(series({"__name__": "a", "b": "c"}, (NOON_MS, 1.5)))))
def test_no_bytes_crash_it(data):
    for body in (data, bytes(cramjam.snappy.compress_raw(data))):
        with contextlib.suppress(InputError):
            _, faults = decode_remote_write(body, InputSettings())
            assert not any(fault.startswith("unexpected") for fault in faults)
