import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detector.config.history import HistorySettings
from stream_detector.core.errors import RunError
from stream_detector.core.times import EARLIEST_MS, LATEST_MS
from stream_detector.engine.history.codec import pack_rows, unpack_rows
from stream_detector.engine.history.rows import RAW

FIELDS = ("slot", "time_ms", "value", "expected", "lower", "upper", "anomaly", "imported")
NUMBERS = st.floats() | st.floats(-100, 100) | st.integers(-(10**7), 10**7).map(lambda n: n / 100)
SLOTS = st.integers(0, 2) | st.integers(0, 2**31 - 1)
TIMES = st.integers(0, 3) | st.integers(EARLIEST_MS, LATEST_MS)
ROWS = st.lists(st.tuples(SLOTS, TIMES, *[NUMBERS] * 4, st.booleans(), st.booleans()), max_size=12)


def fleet(digits):
    """One block of a shard that has 12,500 series, each of which sends once a minute."""
    rng, rows = np.random.default_rng(0), np.zeros(2048, RAW)
    rows["slot"], minute = np.divmod(np.arange(2048), 10)
    rows["time_ms"] = (
        1_767_571_200_000 + 60_000 * minute + rng.integers(0, 60_000, 205)[rows["slot"]]
    )
    level = rng.lognormal(5, 2, 205)[rows["slot"]]
    rows["expected"] = level * rng.normal(1, 0.003, 2048)
    rows["value"] = (level * rng.normal(1, 0.03, 2048)).round(digits)
    rows["lower"], rows["upper"] = rows["expected"] - 0.15 * level, rows["expected"] + 0.15 * level
    return rows


@settings(max_examples=300)
@given(ROWS)
def test_values_come_back_exactly_and_stay_on_their_side_of_a_rounded_band(tuples):
    rows = np.zeros(len(tuples), RAW)
    for index, name in enumerate(FIELDS):
        rows[name] = [row[index] for row in tuples]
    back = unpack_rows(pack_rows(rows))
    for name in ("slot", "time_ms", "value", "anomaly", "imported"):
        assert back[name].tobytes() == rows[name].tobytes()
    assert ((back["value"] < back["lower"]) == (rows["value"] < rows["lower"])).all()
    assert ((back["value"] > back["upper"]) == (rows["value"] > rows["upper"])).all()
    with np.errstate(all="ignore"):
        for name in ("expected", "lower", "upper"):
            is_same = (back[name] == rows[name]) | (np.isnan(back[name]) & np.isnan(rows[name]))
            is_near = abs(back[name] - rows[name]) <= (rows["upper"] - rows["lower"]) / 96
            assert (is_same | is_near).all()


@pytest.mark.parametrize("digits", [2, 17])
def test_by_default_a_shard_of_12500_series_keeps_a_day_of_minutes(digits):
    row_bytes = len(pack_rows(fleet(digits))) / 2048
    assert row_bytes * 12_500 * 1440 <= HistorySettings().max_shard_mb * 2**20 / 2


def test_a_damaged_block_is_refused_or_read_but_never_read_past():
    block, rng = pack_rows(fleet(2)[:50]), np.random.default_rng(0)
    for damaged in (block[:-1], block + b"\0", block[:4] + b"\xff" * 4 + block[8:]):
        with pytest.raises(RunError, match="damaged"):
            unpack_rows(damaged)
    with pytest.raises(RunError, match="damaged"):
        unpack_rows(block[:8] + rng.bytes(len(block)))


def test_a_block_of_this_format_reads_the_same_for_ever():
    rows = unpack_rows(
        bytes.fromhex(
            "5344483104000000720cd00f021e20098001800144d00f208899555555555555d53f000000000000"
            "f03f000000000000004000000000000000003212e707000f"
        )
    )
    assert rows[list(FIELDS)].tolist() == [
        (3, 1000, 1.5, 2.0, 0.0, 4.0, False, False),
        (3, 2000, 1.5, 2.0, 0.0, 4.0, False, False),
        (3, 3000, 1 / 3, 1.0, 2.0, 0.0, True, False),
        (7, 500, -8.0, -8.0, -8.0, -8.0, False, True),
    ]
