"""Each kind of fault is caught, and each kind of ordinary life is left alone, by default."""

import numpy as np
import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from tests.support.models import Watcher, assert_only_faults, flat, office, since_start, wave

steps = pytest.mark.parametrize("step_ms", [MINUTE_MS, 5 * MINUTE_MS, 30 * MINUTE_MS])


def check(curve, **options):
    assert_only_faults(curve, Watcher().flags(curve), **options)


@pytest.mark.parametrize(
    ("step_ms", "days"),
    [(1000, 0.3), (15_000, 3), (5 * MINUTE_MS, 30), (HOUR_MS, 90), (DAY_MS, 400)],
)
def test_one_spike_is_the_only_anomaly_at_any_step(step_ms, days):
    curve = wave(days, step_ms)
    check(curve.fault(curve.times[-50], step_ms, lambda y: y + 40))


@pytest.mark.parametrize("scale", [1e-40, 1e-12, 1e15, 1e60, -1])
def test_units_do_not_matter(scale):
    curve = wave(10).fault(8 * DAY_MS, 15 * MINUTE_MS, lambda y: y + 30)
    curve.values *= scale
    check(curve)


def test_a_small_wave_on_a_huge_base():
    curve = wave(10).fault(8 * DAY_MS, 15 * MINUTE_MS, lambda y: y + 30)
    curve.values += 1e12
    check(curve)


def test_a_constant_may_move_by_a_hair_but_not_by_a_tenth():
    curve = flat(10, noise=0)
    curve.change(6 * DAY_MS, WEEK_MS, lambda y: y + 0.01)
    check(curve.fault(9 * DAY_MS, HOUR_MS, lambda y: y * 0.9))


def test_an_up_gauge_pages_every_time_it_drops():
    curve = flat(10, MINUTE_MS, noise=0)
    curve.values[:] = 1
    for day in (3.2, 5.5, 7.1, 9.8):
        curve.fault(day * DAY_MS, 5 * MINUTE_MS, lambda y: 0)
    check(curve)


def test_a_count_of_replicas_may_hop_between_its_usual_values():
    curve = flat(12)
    curve.values = 3.0 + np.cumsum(np.random.default_rng(7).random(len(curve.times)) < 0.02) % 2
    check(curve.fault(10 * DAY_MS, 20 * MINUTE_MS, lambda y: 12), free=curve.span(0, 3 * DAY_MS))


def test_a_count_of_open_files_may_wander_by_one_now_and_then():
    curve, random = flat(40), np.random.default_rng(1)
    hops = (random.random(len(curve.times)) < 0.003) * random.choice([-1, 1], len(curve.times))
    curve.values = 40.0 + np.cumsum(hops)
    check(curve.fault(38 * DAY_MS, HOUR_MS, lambda y: y + 10), free=curve.span(0, 2 * WEEK_MS))


@pytest.mark.parametrize(
    ("hold_ms", "step_ms", "digits"),
    [(DAY_MS, 5 * MINUTE_MS, 3), (DAY_MS, MINUTE_MS, -1), (WEEK_MS, HOUR_MS, 3)],
)
@pytest.mark.parametrize("factor", [0, 3])
def test_a_gauge_may_hold_each_new_value_for_long(hold_ms, step_ms, digits, factor):
    curve = flat(40 * hold_ms / DAY_MS, step_ms)
    curve.values = np.random.default_rng(3).normal(600, 60, 40)[curve.times // hold_ms]
    curve.values = curve.values.round(digits)
    curve.fault(39 * hold_ms, 4 * HOUR_MS, lambda y: factor * y)
    check(curve, free=curve.span(0, 8 * hold_ms) | curve.span(39 * hold_ms))


def test_a_constant_learns_nothing_from_faults_that_end():
    curve = flat(12, noise=0)
    for day, value in enumerate([70, 125, 60, 85, 140, 90], 4):
        curve.fault(day * 1.13 * DAY_MS, HOUR_MS, lambda y, value=value: value)
    check(curve)


@pytest.mark.parametrize("rate", [0.002, 0.05, 1])
def test_rare_errors_are_normal_and_a_burst_is_not(rate):
    curve = flat(14, MINUTE_MS)
    curve.values = np.random.default_rng(1).poisson(rate, len(curve.times)).astype(float)
    check(curve.fault(12 * DAY_MS, 3 * MINUTE_MS, lambda y: 25))


def test_bursts_become_normal_for_a_series_that_idles_between_them():
    curve, random = flat(21, noise=0), np.random.default_rng(2)
    bursts = random.random(len(curve.times)) < 0.004
    curve.values = np.where(bursts, random.uniform(500, 1000, len(bursts)), 0.5)
    flags = Watcher().flags(curve.fault(20 * DAY_MS, 10 * MINUTE_MS, lambda y: 5000))
    assert_only_faults(curve, flags, free=bursts)
    assert flags[bursts & curve.span(WEEK_MS)].mean() < 0.1


@steps
def test_a_sensor_that_sticks_within_its_range(step_ms):
    check(wave(14.5, step_ms).fault(14.25 * DAY_MS, 6 * HOUR_MS, lambda y: 100), share=0.5)


def test_a_shift_too_small_for_any_one_value_is_caught_and_does_not_ring():
    curve = wave(15).fault(12 * DAY_MS, 4 * HOUR_MS, lambda y: y + 8)
    check(curve, free=curve.span(12 * DAY_MS + 4 * HOUR_MS, 15 * MINUTE_MS), share=0.7)


@steps
def test_an_outage_is_flagged_throughout_and_not_learned(step_ms):
    check(wave(21, step_ms).fault(12.4 * DAY_MS, 8 * HOUR_MS, lambda y: 0))


def test_the_end_of_an_outage_of_days_is_no_anomaly():
    curve = wave(21)
    outage = curve.change(12 * DAY_MS, 2.5 * DAY_MS, lambda y: 0)
    flags = Watcher().flags(curve.fault(16 * DAY_MS, HOUR_MS, lambda y: y + 40))
    assert flags[curve.span(12 * DAY_MS, 8 * HOUR_MS)].all()
    assert_only_faults(curve, flags, free=outage & curve.span(0, 12.5 * DAY_MS))


@steps
@pytest.mark.parametrize("change", [lambda y: y + 60, lambda y: y - 40, lambda y: y * 2])
def test_a_new_level_is_reported_then_accepted(step_ms, change):
    curve = wave(20, step_ms)
    curve.change(10 * DAY_MS, 10 * DAY_MS, change)
    flags = Watcher().flags(curve.fault(17 * DAY_MS, HOUR_MS, lambda y: y + 90))
    assert flags[curve.span(10 * DAY_MS, 6 * HOUR_MS)].all()
    assert_only_faults(curve, flags, free=curve.span(10 * DAY_MS, 2 * DAY_MS))


def test_going_back_to_the_old_level_is_no_anomaly():
    curve = wave(16)
    curve.change(10 * DAY_MS, 2 * DAY_MS, lambda y: y + 200)
    check(curve, free=curve.span(10 * DAY_MS, 12 * HOUR_MS))


def test_more_noise_for_good_is_accepted():
    curve = wave(18)
    curve.change(10 * DAY_MS, WEEK_MS * 2, lambda y: np.random.default_rng(3).normal(y, 15))
    check(curve, free=curve.span(10 * DAY_MS, 2 * DAY_MS))


@steps
def test_huge_spikes_leave_no_echo_and_hide_nothing(step_ms):
    curve = wave(30, step_ms).fault(9.4 * DAY_MS, 30 * MINUTE_MS, lambda y: y * 1000)
    curve.fault(12.4 * DAY_MS, 30 * MINUTE_MS, lambda y: y * 50)
    check(curve.fault(12.5 * DAY_MS, 30 * MINUTE_MS, lambda y: y + 50))


@pytest.mark.parametrize("start_ms", [0, 90 * MINUTE_MS, 5 * HOUR_MS, 30 * HOUR_MS])
def test_an_early_outlier_does_no_lasting_harm(start_ms):
    curve = wave(23)
    outlier = curve.change(start_ms, 10 * MINUTE_MS, lambda y: y * 100)
    check(curve.fault(9.6 * DAY_MS, 10 * MINUTE_MS, lambda y: y + 40), free=outlier)


@pytest.mark.parametrize("daily_factor", [0.98, 1.02])
def test_growth_is_followed(daily_factor):
    curve = wave(90, 15 * MINUTE_MS)
    curve.values *= daily_factor ** (curve.times / DAY_MS)
    watcher = Watcher()
    flags = watcher.flags(curve.fault(80.5 * DAY_MS, HOUR_MS, lambda y: y * 0.6))
    assert_only_faults(curve, flags)
    assert watcher.bank.describe(0)["form"] == "multiplicative"


def test_gaps_blanks_and_jitter_shift_nothing():
    curve, random = wave(16), np.random.default_rng(4)
    curve.times += random.integers(-90_000, 90_000, len(curve.times))
    curve.fault(11 * DAY_MS, HOUR_MS, lambda y: y + 40)
    curve.values[(random.random(len(curve.times)) < 0.05) & ~curve.faults[0]] = np.nan
    check(curve.keep(~curve.span(7.3 * DAY_MS, 3.5 * DAY_MS)))


def test_values_at_random_times():
    curve = wave(14, 10_000).fault(12 * DAY_MS, HOUR_MS, lambda y: y + 70)
    check(curve.keep(np.random.default_rng(5).random(len(curve.times)) < 0.1))


def test_live_values_may_follow_hourly_history():
    curve = wave(22, MINUTE_MS, noise=1)
    live = curve.change(20 * DAY_MS, WEEK_MS, lambda y: np.random.default_rng(6).normal(y, 5))
    curve.fault(21.5 * DAY_MS, 5 * MINUTE_MS, lambda y: y + 90)
    curve = curve.keep(live | (curve.times % HOUR_MS == 0))
    check(curve, free=curve.span(20 * DAY_MS, HOUR_MS))


@pytest.mark.parametrize("step_ms", [5 * MINUTE_MS, HOUR_MS])
def test_a_working_day_and_a_weekend_are_told_apart(step_ms):
    curve = office(42, step_ms).fault(36 * DAY_MS + 9 * HOUR_MS, 8 * HOUR_MS, lambda y: y - 200)
    curve.fault(41 * DAY_MS + 9 * HOUR_MS, 8 * HOUR_MS, lambda y: y + 200)
    check(curve, free=curve.span(0, 2 * WEEK_MS))


def test_seasons_follow_the_local_clock_through_its_change():
    curve = office(98)
    curve.times -= np.where(curve.times >= since_start("2026-03-29") + 3 * HOUR_MS, 2, 1) * HOUR_MS
    young = curve.span(-DAY_MS, 2 * WEEK_MS)
    assert_only_faults(curve, Watcher(timezone="Europe/Berlin").flags(curve), free=young)
    assert Watcher().flags(curve)[~young].any()


def test_a_counter_may_restart_but_not_stall():
    curve = wave(14).fault(12.5 * DAY_MS, HOUR_MS, lambda y: 0)
    rates = curve.values.copy()
    curve.values = np.cumsum(np.round(rates * 300))
    for row in (1300, 2200):
        curve.values[row:] -= curve.values[row] - 50
    rows = Watcher().show(curve, counter=True).rows
    assert_only_faults(curve, rows["anomaly"])
    assert np.flatnonzero(np.isnan(rows["value"])).tolist() == [0, 1300, 2200, 3600]  # or stale
    assert rows["value"][2201:3600] == pytest.approx(rates[2201:3600], abs=0.01)
