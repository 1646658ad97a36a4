"""Stored records describe themselves and migrate by field name."""

import math

import numpy as np
import pytest

from stream_detector.core.errors import RunError
from stream_detector.core.schema import Field, Schema, is_packed

OLD = Schema(
    Field("flag", "?"),
    Field("count", "i4"),
    Field("gone", "f8"),
    Field("peaks", "f8", 3),
    Field("run_ms", "i8"),
    Field("models", Schema(Field("level", "f8")), 2),
)
NEW = Schema(
    Field("models", Schema(Field("trend", "f4", start=0.5), Field("level", "f8")), 3),
    Field("run", Schema(Field("start_ms", "i8", start=-1))),
    Field("peaks", "f4", 2),
    Field("low", "f8", start=math.inf),
    Field("count", "i8"),
    renamed={"run.start_ms": "run_ms"},
)


def old_records():
    records = OLD.blank(2)
    records["count"], records["run_ms"] = [7, 8], [100, 200]
    records["peaks"] = [1, 2, 3]
    records["models"]["level"] = [[10, 11], [20, 21]]
    return records


def test_records_come_back_as_they_were_from_any_offset():
    data = b"head" + OLD.pack(old_records()) + b"tail"
    records, end = OLD.unpack(data, 4)
    assert records.tobytes() == old_records().tobytes()
    assert data[end:] == b"tail"
    assert is_packed(data, 4)
    assert not is_packed(data)


def test_fields_move_by_name_and_new_ones_take_their_start():
    records, _ = NEW.unpack(OLD.pack(old_records()))
    assert records["count"].tolist() == [7, 8]
    assert records["run"]["start_ms"].tolist() == [100, 200]
    assert records["peaks"].tolist() == [[1, 2], [1, 2]]
    assert records["models"]["level"].tolist() == [[10, 11, 0], [20, 21, 0]]
    assert (records["models"]["trend"] == 0.5).all()
    assert (records["low"] == math.inf).all()


def test_an_older_release_reads_the_fields_that_it_knows():
    records, _ = OLD.unpack(NEW.pack(NEW.migrate(old_records())))
    assert records["count"].tolist() == [7, 8]


def test_a_later_version_is_refused():
    later = Schema(Field("count", "i8"), version=2)
    with pytest.raises(RunError, match="format 2 and this release reads up to 1"):
        OLD.unpack(later.pack(later.blank()))


def test_damage_is_an_error_of_ours_or_changes_only_values():
    data, rng = OLD.pack(old_records()), np.random.default_rng(0)
    for length in range(len(data)):
        with pytest.raises(RunError, match="damaged"):
            NEW.unpack(data[:length])
    refused = 0
    for _ in range(300):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] ^= 1 << rng.integers(8)
        try:
            assert NEW.unpack(bytes(damaged))[0].dtype == NEW.dtype
        except RunError:
            refused += 1
    assert refused > 100
