"""Limits follow the time of day and the series' recent past, and significance is comparable."""

import numpy as np
import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from tests.support.models import Watcher, check, flat, reasons, wave


@pytest.mark.parametrize(
    ("step_ms", "busiest_hour", "scale"), [(2 * MINUTE_MS, 3, 100), (10 * MINUTE_MS, 15, 1)]
)
def test_a_ratio_is_held_to_a_narrow_band_in_its_busy_hours(step_ms, busiest_hour, scale):
    curve, random = flat(18, step_ms), np.random.default_rng(1)
    phase = 2 * np.pi * (curve.times / DAY_MS - busiest_hour / 24)
    requests = 15 + random.poisson(1500 * np.clip(0.3 + np.cos(phase), 0, None) ** 2)
    curve.values = scale * random.binomial(requests, 0.02) / requests
    curve.fault(16 * DAY_MS + busiest_hour * HOUR_MS, HOUR_MS, lambda y: y + 0.09 * scale)
    check(curve, curve.span(0, 9 * DAY_MS), share=0.8)


def test_three_failures_among_a_few_requests_at_night_are_quiet():
    curve, random = flat(18, 10 * MINUTE_MS), np.random.default_rng(1)
    phase = 2 * np.pi * curve.times / DAY_MS
    requests = 20 + random.poisson(1500 * np.clip(0.3 - np.cos(phase), 0, None) ** 2)
    curve.values = random.binomial(requests, 0.005) / requests
    curve.change(16 * DAY_MS, 30 * MINUTE_MS, lambda y: [0, 3 / 20, 0])
    curve.fault(17 * DAY_MS, 30 * MINUTE_MS, lambda y: 10 / 20)
    check(curve, curve.span(0, 9 * DAY_MS))


@pytest.mark.parametrize(
    ("step_ms", "wild_days", "calm_days"),
    [(MINUTE_MS, 5, 4.5), (15 * MINUTE_MS, 10, 5), (30 * MINUTE_MS, 7, 6)],
)
def test_a_wild_week_is_forgotten(step_ms, wild_days, calm_days):
    fault_ms = (10 + wild_days + calm_days) * DAY_MS
    curve, random = flat(fault_ms / DAY_MS + 1, step_ms), np.random.default_rng(2)
    curve.change(
        10 * DAY_MS, wild_days * DAY_MS, lambda y: 9 * y * random.lognormal(0, 0.6, len(y))
    )
    curve.values = random.poisson(curve.values / 2).astype(float)
    curve.fault(fault_ms, 2 * HOUR_MS, lambda y: y * 5)
    free = curve.span(10 * DAY_MS, (wild_days + 2) * DAY_MS) | curve.span(fault_ms, 3 * HOUR_MS)
    check(curve, free, share=0.5)


def test_the_level_of_a_wild_time_is_forgotten_with_it():
    curve, random = flat(28, 2 * MINUTE_MS), np.random.default_rng(0)
    curve.change(11 * DAY_MS, 10 * DAY_MS, lambda y: 8 * y * random.lognormal(0, 0.7, len(y)))
    curve.values = random.poisson(curve.values / 2).astype(float)
    curve.fault(26.4 * DAY_MS, HOUR_MS, lambda y: y * 9)
    check(curve, curve.span(11 * DAY_MS, 12 * DAY_MS) | curve.span(26.4 * DAY_MS, 2 * HOUR_MS))


@pytest.mark.parametrize(
    ("step_ms", "a_day", "depth"), [(MINUTE_MS, 3, -0.5), (10 * MINUTE_MS, 4, -0.6)]
)
def test_dips_that_come_often_become_normal_but_a_rise_does_not(step_ms, a_day, depth):
    curve, random = flat(30, step_ms, noise=1), np.random.default_rng(3)
    starts = np.sort(np.append(random.uniform(0, 30 * DAY_MS, 30 * a_day), 0))
    age_ms = curve.times - starts[np.searchsorted(starts, curve.times, "right") - 1]
    curve.values *= 1 + depth * np.exp(-age_ms / (20 * MINUTE_MS))
    curve.fault(28.1 * DAY_MS, HOUR_MS, lambda y: y + 70)
    check(curve, curve.span(0, 2 * WEEK_MS), share=0.5)


def deployed(starts_ms, depth, recovery_ms, step_ms, seed):
    """Memory that falls at each deploy, and climbs back."""
    curve, starts = flat(35, step_ms, noise=0.5, seed=seed), np.sort([0, *starts_ms])
    age_ms = curve.times - starts[np.searchsorted(starts, curve.times, "right") - 1]
    curve.values *= 1 - depth * np.exp(-age_ms / recovery_ms)
    return curve.fault(33.1 * DAY_MS, HOUR_MS, lambda y: y + 50)


@pytest.mark.parametrize(
    ("depth", "recovery_ms", "words"),
    [(0.6, 45 * MINUTE_MS, "stepped up"), (0.9, 15 * MINUTE_MS, "collapsed")],
)
def test_a_habitual_dip_is_no_collapse_and_its_recovery_no_step(depth, recovery_ms, words):
    for seed in range(40):
        random = np.random.default_rng(seed)
        starts_ms = [
            day * DAY_MS + hour * HOUR_MS
            for day in range(35)
            for hour in random.uniform(9, 17, random.integers(1, 4))
        ]
        curve = deployed(starts_ms, depth, recovery_ms, 10 * MINUTE_MS, seed)
        verdicts = Watcher().show(curve)
        assert verdicts.rows["anomaly"][curve.faults[0]].all()
        assert words not in " ".join(reasons(verdicts, curve.span(3 * WEEK_MS, 12 * DAY_MS)))


def test_a_habit_outlasts_some_days_with_only_one_dip():
    starts_ms = np.random.default_rng(0).uniform(0, 35 * DAY_MS, 180)
    starts_ms = [*starts_ms[abs(starts_ms - 27.5 * DAY_MS) > 2.5 * DAY_MS], 27.5 * DAY_MS]
    curve = deployed(starts_ms, 0.6, 20 * MINUTE_MS, 2 * MINUTE_MS, 0)
    check(curve, curve.span(0, 3 * WEEK_MS), share=0.5)


def test_a_job_may_start_anywhere_in_three_hours():
    curve, random = wave(30, 15 * MINUTE_MS), np.random.default_rng(4)
    for day in range(30):
        start_ms = day * DAY_MS + random.uniform(22, 25) * HOUR_MS
        curve.change(start_ms, 30 * MINUTE_MS, lambda y: y + 120)
    curve.fault(28.5 * DAY_MS, 30 * MINUTE_MS, lambda y: y + 120)
    check(curve, curve.span(0, 2 * WEEK_MS), share=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_job_is_normal_for_its_hours_before_it_shows_a_schedule(seed):
    curve, random = wave(30, seed=seed), np.random.default_rng(seed)
    for day in range(30):
        start_ms, size = day * DAY_MS + random.uniform(1, 4) * HOUR_MS, random.uniform(180, 220)
        curve.change(start_ms, 30 * MINUTE_MS, lambda y, size=size: y + size)
    curve.fault(28.6 * DAY_MS, 30 * MINUTE_MS, lambda y: y + 200)
    check(curve, curve.span(0, 5 * DAY_MS), share=0.5)


def test_huge_bursts_are_remembered_for_longer_than_the_sample_of_peaks():
    curve, random = flat(60), np.random.default_rng(5)
    for day in range(60):
        curve.change((day + random.random()) * DAY_MS, 5 * MINUTE_MS, lambda y: y + 600)
    for day, size in {3.2: 3000, 5.7: 3000, 9.4: 3000, 31.1: 1400, 44.9: 1300}.items():
        curve.change(day * DAY_MS, 5 * MINUTE_MS, lambda y, size=size: y + size)
    curve.fault(59.1 * DAY_MS, 5 * MINUTE_MS, lambda y: y + 20_000)
    check(curve, curve.span(0, 2 * WEEK_MS))


def test_a_record_needs_less_than_a_value_within_the_range_so_far():
    curve = wave(30)
    curve.values += np.random.default_rng(6).laplace(0, 2, len(curve.times))
    watcher = Watcher()
    watcher.show(curve.keep(curve.span(0, 4 * WEEK_MS)))
    rows = watcher.show(curve.keep(curve.span(4 * WEEK_MS))).rows
    room_below = (rows["expected"] - rows["lower"]).reshape(-1, 24, 12).mean(axis=(0, 2))
    assert room_below[0] < 0.8 * room_below[12]


@pytest.mark.parametrize("noise", [0, 2])
def test_significance_is_finite_and_grows_with_the_fault(noise):
    found = []
    for value in (200, 1e4, 1e90):
        watcher = Watcher()
        watcher.show(flat(3, noise=noise))
        row = watcher.one(3 * DAY_MS, value)
        found.append(row["score"] / row["threshold"])
    assert 1 < found[0] < found[1] <= found[2] == pytest.approx(100 if noise else 10)


def test_a_sharp_spike_in_hourly_data_still_counts_after_others():
    curve = flat(40, HOUR_MS)
    curve.values -= 90
    for day in (10.1, 13.4, 19.8, 22.3, 29.6, 31.2, 38.9):
        curve.fault(day * DAY_MS, HOUR_MS, lambda y: y + 100)
    check(curve)


def test_a_daily_series_with_quiet_weekends_shows_a_modest_drop():
    curve = flat(400, DAY_MS)
    curve.values -= 40 * (curve.times // DAY_MS % 7 >= 5)
    for day in (205, 289, 367):
        curve.fault(day * DAY_MS, DAY_MS, lambda y: 83)
    check(curve)
