"""What earlier releases saved goes on with no new warm-up. The samples are never made again."""

import struct
from pathlib import Path

import numpy as np
import pytest

from stream_detector import Detector
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS
from stream_detector.detect.state.schema import STATE
from tests.support.models import Watcher, wave

SAMPLES = Path(__file__).parents[1] / "samples"


def last_day(kind):
    """The samples have seen the 20 days before this one, with a job at 02:00 from the ninth on."""
    times = 1_767_571_200 + 300 * np.arange(21 * 288)
    values = 100 - 40 * np.cos(times * 2 * np.pi / 86_400)
    values += np.random.default_rng(0).normal(0, 2, len(times))
    values += 300 * ((times % 86_400 // 1800 == 4) & (times > times[0] + 8 * 86_400))
    values[-100] += 60
    return times[-288:], (np.cumsum(np.round(300 * values)) if kind == "counter" else values)[-288:]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", ["level", "counter"])
def test_a_saved_detector_goes_on_where_it_stopped(kind, version):
    detector = Detector.load((SAMPLES / f"{kind}-format-{version}.bin").read_bytes())
    forecast = [each.expected for each in detector.forecast(288)]
    assert [forecast[n] for n in (0, 26, 144)] == pytest.approx([60, 366, 140], abs=6)
    verdicts = Detector.load(detector.save()).judge_arrays(*last_day(kind))
    assert set(verdicts["status"]) == {"judged"}
    assert np.flatnonzero(verdicts["anomaly"]).tolist() == [188]


def test_a_state_of_another_release_migrates_by_name():
    watcher, later = Watcher(), Watcher()
    watcher.show(wave(3))
    states, _ = STATE.unpack(watcher.bank.dump(0, 1), 12)
    # As a release would store it that had no signals yet, another order, and a field of its own.
    names = [name for name in reversed(STATE.dtype.names) if name != "signals"]
    other = Schema(Field("extra", "f8"), version=2)
    other.dtype = np.dtype([("extra", "f8"), *((name, STATE.dtype[name]) for name in names)])
    stored = np.zeros(1, other.dtype)
    for name in names:
        stored[name] = states[name]
    later.bank.load(0, struct.pack("<4sHHI", b"SDMB", 2, stored.itemsize, 1) + other.pack(stored))
    assert later.one(3 * DAY_MS, 61) == watcher.one(3 * DAY_MS, 61)


def test_a_series_leaves_room_in_8_kib_for_the_engine():
    curve, watcher = wave(60), Watcher()
    blank = len(watcher.bank.dump(0, 1))
    assert blank - STATE.dtype.itemsize < 2048  # the description, once for a whole state page
    assert STATE.dtype.itemsize <= 8 * 1024 - 320 - 112
    detector = Detector()
    detector.judge_arrays(curve.times / 1000 + 1e9, curve.values)
    assert len(detector.save()) < 8 * 1024
