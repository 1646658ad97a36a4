"""What holds for any input: sane verdicts, whatever the batches and the saves between them."""

import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from stream_detector.config.detection import DetectionSettings
from stream_detector.core.errors import RunError
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.detect.bank import ModelBank
from stream_detector.detect.verdicts import Status
from tests.support.models import MONDAY_MS, Watcher, wave

SETTINGS = [
    DetectionSettings.model_validate(given)
    for given in (
        {},
        {"timezone": "America/New_York", "holidays": "US", "combine": "mean"},
        {"form": "multiplicative", "learn_anomalies_as": "edge", "combine": "vote"},
        {"two_in_a_row": True, "combine": "mode", "accept_shift_after": "0s"},
        {"level_weight": 1, "trend_weight": 1, "season_weight": 1, "combine": "highest"},
    )
]
ODD_VALUES = [0.0, -1.0, 5e-324, 1e-300, 1e39, 1.7e308, -1.7e308, np.nan, np.inf]


def unruly(seed, count=3000):
    """Rows for a series of each of SETTINGS, with jobs, faults, odd values and wrong clocks."""
    random = np.random.default_rng(seed)
    step_ms = random.choice([1000, 5 * MINUTE_MS, HOUR_MS, DAY_MS])
    times = MONDAY_MS + np.arange(count) // len(SETTINGS) * step_ms
    values = 100 - 40 * np.cos(times * 2 * np.pi / DAY_MS) + random.normal(0, 2, count)
    values += 300 * ((times // HOUR_MS % 24 == 6) & (times > times[count // 3]))
    for start in random.integers(0, count, 6):
        span = slice(start, start + random.choice([5, 50, 500]))
        if random.random() < 0.5:
            values[span] = random.choice(ODD_VALUES)
        else:
            with np.errstate(all="ignore"):
                values[span] *= random.choice([1e-90, 0.5, 30, 1e90, -1])
    values[random.integers(0, count, 20)] = random.choice(ODD_VALUES, 20)
    times[random.integers(0, count, 20)] += random.choice([-9999, -3, -1, 40, 9999], 20) * step_ms
    slots = np.arange(count, dtype=np.int32) % len(SETTINGS)
    in_event = np.arange(count) % 400 < 20
    return slots, times, values, np.full(count, seed % 5 == 0), 1.0 + in_event, ~in_event


def opened():
    bank = ModelBank()
    for slot, each in enumerate(SETTINGS):
        bank.open(slot, each)
    return bank


def reloaded(bank):
    copy = ModelBank()
    copy.load(0, bank.dump(0, len(SETTINGS)))
    for slot, each in enumerate(SETTINGS):
        copy.configure(slot, each)
    return copy


def outcome(columns, cuts):
    bank, rows, texts = opened(), [], []
    for start, end in zip([0, *cuts], [*cuts, len(columns[0])], strict=True):
        part = [column[start:end] for column in columns]
        occasions = dict.fromkeys(np.flatnonzero(~part[-1]).tolist(), "deploy")
        verdicts = bank.judge(*part, occasions=occasions)
        rows.append(verdicts.rows.tobytes())
        texts += [(start + row, repr(each)) for row, each in verdicts.explanations.items()]
        texts += [(start + row, text) for row, _, text in verdicts.notices]
        bank = reloaded(bank) if cuts else bank
    return b"".join(rows), sorted(texts), bank.dump(0, len(SETTINGS))


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 3000), min_size=1, max_size=40))
def test_batches_and_saves_change_nothing(seed, cuts):
    assert outcome(unruly(seed), sorted(cuts)) == outcome(unruly(seed), [])


@settings(max_examples=60)
@given(st.integers(0, 10**6))
@example(31)
@example(1064)
def test_every_verdict_is_finite_and_agrees_with_its_band(seed):
    bank, columns = opened(), unruly(seed)
    verdicts = bank.judge(*columns)
    assert sorted(verdicts.explanations) == np.flatnonzero(verdicts.rows["anomaly"]).tolist()
    rows = verdicts.rows[verdicts.rows["status"] == Status.JUDGED]
    for name in ("value", "expected", "lower", "upper", "score", "threshold", "sigmas"):
        assert np.isfinite(rows[name]).all(), name
    assert ((rows["lower"] <= rows["expected"]) & (rows["expected"] <= rows["upper"])).all()
    assert (rows["anomaly"] == (rows["score"] > rows["threshold"])).all()
    rows = rows[np.abs(rows["value"]) <= 1e100]
    outside = (rows["value"] < rows["lower"]) | (rows["value"] > rows["upper"])
    assert (rows["anomaly"] >= outside).all()  # a frozen value, for one, lies inside its band
    for slot in range(len(SETTINGS)):
        json.dumps(bank.describe(slot), allow_nan=False)
        if not bank.is_warming_up(slot):
            assert np.isfinite(bank.forecast(slot, columns[1][-1] + np.arange(3) * DAY_MS)).all()


def test_a_series_recovers_from_absurd_values():
    curve = wave(30).fault(29 * DAY_MS, HOUR_MS, lambda y: y + 100)
    curve.change(5 * DAY_MS, 2 * HOUR_MS, lambda y: np.resize([1.7e308, -1.7e308], len(y)))
    flags = Watcher().flags(curve)
    assert (flags == curve.faults[0])[curve.span(6 * DAY_MS)].all()


def test_series_keep_their_state_as_the_bank_grows_and_lose_it_when_reopened():
    watcher = Watcher()
    blank = watcher.bank.dump(0, 1)
    watcher.show(wave(3))
    learned = watcher.bank.dump(0, 1)
    watcher.bank.open(500, SETTINGS[0])
    watcher.bank.load(77, learned)
    assert watcher.bank.dump(0, 1) == watcher.bank.dump(77, 1) == learned
    watcher.bank.open(0, SETTINGS[0])
    assert watcher.bank.dump(0, 1) == blank


def test_a_new_time_zone_applies_to_a_loaded_series():
    watcher, curve = Watcher(), wave(11)
    watcher.show(curve.keep(curve.span(0, 10 * DAY_MS)))
    watcher.bank.configure(0, DetectionSettings(timezone="Asia/Tokyo"))
    assert watcher.one(10 * DAY_MS, 60)["expected"] > 100


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda page: page[:4] + b"\x63\x00" + page[6:], "format 99"),
        (lambda page: b"junk" + page[4:], "damaged"),
        (lambda page: page[:-1], "damaged"),
        (lambda page: b"", "damaged"),
    ],
)
def test_a_page_of_another_format_is_refused(spoil, message):
    with pytest.raises(RunError, match=message):
        ModelBank().load(0, spoil(opened().dump(0, 2)))


@pytest.mark.parametrize("slot", [-1, len(SETTINGS), 10**6])
def test_a_slot_that_is_not_open_is_refused(slot):
    with pytest.raises(IndexError, match="not open"):
        opened().judge([slot], [MONDAY_MS], [1.0], [False])
