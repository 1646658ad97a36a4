"""Jobs: expected as well as excused, and followed when their start is loose or slips."""

import numpy as np
import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from tests.support.models import MONDAY_MS, Watcher, check, flat, kinds, reasons, since_start, wave


@pytest.mark.parametrize(
    ("period_ms", "step_ms", "length_ms", "first", "runs", "effect"),
    [
        (30 * MINUTE_MS, 30_000, 90_000, 0, 150, 400),
        (2 * HOUR_MS, 5 * MINUTE_MS, 5 * MINUTE_MS, 0, 100, 500),
        (6 * HOUR_MS, MINUTE_MS, 15 * MINUTE_MS, 20, 60, 250),
        (DAY_MS, 10 * MINUTE_MS, HOUR_MS, 5, 25, 80),
        (DAY_MS, 2 * MINUTE_MS, 20 * MINUTE_MS, 0, 20, 600),
        (DAY_MS, 5 * MINUTE_MS, 30 * MINUTE_MS, 9, 25, -55),
        (WEEK_MS, 30 * MINUTE_MS, 2 * HOUR_MS, 3, 14, 200),
    ],
)
@pytest.mark.parametrize("missed", [1, 5])
def test_a_job_that_does_not_run_is_named_and_its_return_is_quiet(
    period_ms, step_ms, length_ms, first, runs, effect, missed
):
    curve = wave((runs + missed + 3) * period_ms / DAY_MS, step_ms)
    free = curve.span(0, (first + 5) * period_ms + (DAY_MS if first == 0 else 0))
    for run in range(first, runs + missed + 3):
        start_ms = run * period_ms + period_ms // 24 // step_ms * step_ms
        if run == runs:
            curve.fault(start_ms, length_ms, lambda y: y)
            free |= curve.span(start_ms + length_ms, 2 * step_ms)
        elif runs < run < runs + missed:
            free |= curve.span(start_ms - period_ms, 2 * period_ms - step_ms)
        else:
            curve.change(start_ms, length_ms, lambda y: y + effect)
    verdicts = check(curve, free, share=0)
    assert any("The job 'every " in reason for reason in reasons(verdicts, curve.faults[0]))


@pytest.mark.parametrize(("day", "step_ms"), [(0, DAY_MS), (19, DAY_MS), (4, 6 * HOUR_MS)])
def test_a_monthly_payment_that_is_missing(day, step_ms):
    curve = flat(400, step_ms)
    dates = (curve.times + MONDAY_MS).astype("datetime64[ms]")
    due = np.flatnonzero(dates - dates.astype("datetime64[M]") == np.timedelta64(day, "D"))
    curve.values = np.where(np.isin(np.arange(len(dates)), due), 70 * curve.values, 0)
    check(curve.fault(curve.times[due[9]], step_ms, lambda y: 0), curve.span(0, 170 * DAY_MS))


def nightly(days, rests):
    curve = wave(days)
    for day in set(range(3, days)) - set(rests):
        curve.change(day * DAY_MS + 2 * HOUR_MS, 30 * MINUTE_MS, lambda y: y + 300)
    return curve


def test_a_job_may_rest_on_weekends():
    curve = nightly(35, [0, 1, 2, 3, 4, 5, 6, *range(5, 35, 7), *range(6, 35, 7)])
    check(curve, curve.span(0, 11 * DAY_MS))


@pytest.mark.parametrize(
    ("period", "runs", "schedule"),
    [
        (7, (0, 1, 2, 3, 4), "every weekday"),
        (7, (0, 2, 4), "every Monday, Wednesday and Friday"),
        (7, (0, 1, 2, 3, 4, 5), "every Monday, Tuesday, Wednesday, Thursday, Friday and Saturday"),
        (2, (0,), "every 2 days"),
    ],
)
def test_a_job_that_rests_on_some_days_is_expected_on_the_others(period, runs, schedule):
    curve = nightly(50, [day for day in range(50) if day % period not in runs or day in (3, 44)])
    curve.fault(44 * DAY_MS + 2 * HOUR_MS, 30 * MINUTE_MS, lambda y: y)
    verdicts = check(curve, curve.span(0, 2 * WEEK_MS), share=0)
    assert f"The job '{schedule} 02:00-02:30" in reasons(verdicts, curve.faults[0])[0]


def test_a_job_may_vary_in_size():
    curve, sizes = wave(90), np.random.default_rng(4).uniform(180, 420, 90)
    for day, size in enumerate(sizes):
        curve.change(day * DAY_MS + 2 * HOUR_MS, HOUR_MS, lambda y, size=size: y + size)
    curve.fault(88 * DAY_MS + 2 * HOUR_MS, HOUR_MS, lambda y: y + 1000)
    check(curve, curve.span(0, 3 * WEEK_MS))


def test_a_job_that_always_seems_late_soon_stops_being_reported():
    curve = wave(150)
    for week in range(21):
        start_ms = week * WEEK_MS + 50 * HOUR_MS + 5 * MINUTE_MS
        curve.change(start_ms, 25 * MINUTE_MS, lambda y: y + 300)
        curve.change(start_ms + 30 * MINUTE_MS, 25 * MINUTE_MS, lambda y: y - 50)
    check(curve, curve.span(0, 10 * WEEK_MS))


def test_a_job_may_rest_on_a_holiday():
    curve = nightly(45, [since_start("2026-02-16") // DAY_MS])
    check(curve, curve.span(0, 8 * DAY_MS), settings={"holidays": "US"})


def test_a_gap_in_the_values_is_no_missed_job():
    curve = nightly(20, [])
    curve = curve.keep(~curve.span(18 * DAY_MS + HOUR_MS, 90 * MINUTE_MS))
    check(curve, curve.span(0, 8 * DAY_MS))


@pytest.mark.parametrize(
    ("period_ms", "step_ms", "loose_ms", "slip_ms", "effect"),
    [
        (DAY_MS, MINUTE_MS, 90 * MINUTE_MS, 0, 500),
        (12 * HOUR_MS, 5 * MINUTE_MS, HOUR_MS, 0, 300),
        (DAY_MS, 2 * MINUTE_MS, 0, 12 * MINUTE_MS, 200),
        (DAY_MS, 10 * MINUTE_MS, 0, -8 * MINUTE_MS, 400),
        (WEEK_MS, 15 * MINUTE_MS, 45 * MINUTE_MS, 0, 300),
        (WEEK_MS, 15 * MINUTE_MS, 0, 15 * MINUTE_MS, 300),
    ],
)
def test_a_job_whose_start_is_loose_or_slips(period_ms, step_ms, loose_ms, slip_ms, effect):
    days = max(35, 16 * period_ms // DAY_MS)
    curve, random = wave(days, step_ms), np.random.default_rng(5)
    count = days * DAY_MS // period_ms
    offsets = loose_ms * random.random(count) + slip_ms * np.cumsum(random.random(count))
    for run, offset_ms in enumerate(offsets):
        curve.change(
            run * period_ms + 4 * HOUR_MS + offset_ms, 30 * MINUTE_MS, lambda y: y + effect
        )
    curve.fault((days - 2) * DAY_MS + 12 * HOUR_MS, 30 * MINUTE_MS, lambda y: y + effect)
    check(curve, curve.span(0, max(2 * WEEK_MS, 7 * period_ms)), share=0.5)


def test_a_loose_job_that_the_seasons_have_half_learned_is_seldom_missed():
    first_reasons = []
    for seed in range(20):
        curve, random = wave(30, 2 * MINUTE_MS, seed=seed), np.random.default_rng(seed)
        for run in range(60):
            start_ms = (12 * run + random.uniform(3, 4.5)) * HOUR_MS
            curve.change(start_ms, 40 * MINUTE_MS, lambda y: y + 170)
        is_idle = curve.span(2 * WEEK_MS) & (curve.values < 160)
        first_reasons += reasons(Watcher().show(curve), is_idle)[:1]
    assert len(first_reasons) <= 4


@pytest.mark.parametrize("seed", range(8))
def test_the_dip_that_a_slipping_job_leaves_in_the_seasons_is_not_expected_as_a_job(seed):
    curve, random = flat(24, MINUTE_MS, seed=seed), np.random.default_rng(seed)
    curve.values += 30 * np.tanh(3 * np.sin(2 * np.pi * curve.times / DAY_MS))
    for day, slip_ms in enumerate(np.cumsum(random.uniform(0, 5 * MINUTE_MS, 24))):
        curve.change((day + 0.46) * DAY_MS - slip_ms, 30 * MINUTE_MS, lambda y: y + 150)
    verdicts = Watcher().show(curve)
    missed = [row for row, each in verdicts.explanations.items() if "not run" in each.reason]
    assert (verdicts.rows["expected"][missed] > 20).all()


def weekends(curve, factor):
    curve.values *= np.where(curve.times // DAY_MS % 7 >= 5, factor, 1)
    return curve


@pytest.mark.parametrize("step_ms", [MINUTE_MS, 15 * MINUTE_MS, HOUR_MS])
@pytest.mark.parametrize("factor", [0.5, 0.75, 1.4])
@pytest.mark.parametrize("first_day", [0, 3, 5])
def test_the_first_weekend_is_no_anomaly(step_ms, factor, first_day):
    curve = weekends(wave(22 if first_day < 5 else 9, step_ms), factor)
    curve = curve.keep(curve.span(first_day * DAY_MS))
    check(curve, curve.span(first_day * DAY_MS, DAY_MS))


@pytest.mark.parametrize("change", [lambda y: 0, lambda y: y * 0.5, lambda y: y * 2.5])
def test_a_sudden_fault_on_the_first_weekend_is_one(change):
    check(weekends(wave(8), 0.7).fault(5.5 * DAY_MS, HOUR_MS, change))


@pytest.mark.parametrize("day", [8, 9, 9.4])
def test_so_is_one_on_the_first_working_days(day):
    curve = wave(10, 15 * MINUTE_MS).fault(day * DAY_MS, HOUR_MS, lambda y: y * 3)
    check(curve.keep(curve.span(6.4 * DAY_MS)), share=0.7)


def test_an_office_may_be_closed_on_its_first_weekend():
    curve = flat(15)
    hour = curve.times % DAY_MS / HOUR_MS
    curve.values += 200 * ((curve.times // DAY_MS % 7 < 5) & (hour >= 9) & (hour < 17))
    assert not Watcher().flags(curve)[curve.span(4 * DAY_MS)].any()


def monthly(curve):
    dates = (curve.times + MONDAY_MS).astype("datetime64[ms]")
    return (dates - dates.astype("datetime64[M]")).astype(int) // DAY_MS


def fortnightly(curve, hours):
    return (curve.times - 9.2 * DAY_MS) % (14 * DAY_MS) < hours * HOUR_MS


@pytest.mark.parametrize("step_ms", [5 * MINUTE_MS, HOUR_MS])
@pytest.mark.parametrize(
    "change",
    [
        lambda curve: 60 * (monthly(curve) < 3),
        lambda curve: 200 * np.exp(-monthly(curve) / 3),
        lambda curve: -45 * fortnightly(curve, 14),
        lambda curve: -curve.values * fortnightly(curve, 40),
    ],
    ids=["three days", "tails off", "a long dip", "switched off"],
)
def test_a_job_that_outlasts_an_incident_is_learned_whole(step_ms, change):
    curve = wave(250, step_ms)
    curve.values += change(curve)
    curve.fault(since_start("2026-08-03") + 2 * HOUR_MS, 2 * HOUR_MS, lambda y: y + 150)
    verdicts = check(curve, curve.span(0, 100 * DAY_MS))
    assert kinds(verdicts) == ["special_model_created"]


def test_a_short_job_that_does_not_end_is_an_anomaly():
    curve = wave(80)
    curve.values += 60 * fortnightly(curve, 6)
    curve.fault(65.2 * DAY_MS + 6.1 * HOUR_MS, 3 * HOUR_MS, lambda y: y + 60)
    check(curve, curve.span(0, 40 * DAY_MS) | curve.span(65.2 * DAY_MS + 6 * HOUR_MS, HOUR_MS))
