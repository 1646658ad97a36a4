"""Each signal finds its kind of fault at several steps and scales, and says so plainly."""

import numpy as np
import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from tests.support.models import MONDAY_MS, Watcher, check, flat, office, reasons, wave


def says(verdicts, curve, words):
    found = reasons(verdicts, curve.faults[0])
    assert any(words in reason for reason in found), found[:3]


@pytest.mark.parametrize(
    ("step_ms", "length_ms", "digits"),
    [(15_000, HOUR_MS, 6), (2 * MINUTE_MS, 6 * HOUR_MS, 0), (HOUR_MS, DAY_MS, 2)],
)
def test_a_frozen_value(step_ms, length_ms, digits):
    curve = flat(9, step_ms).fault(7 * DAY_MS, length_ms, lambda y: 101)
    curve.values = np.round(curve.values, digits)
    says(check(curve, share=0.2), curve, "has been stuck at 101 for")


@pytest.mark.parametrize(
    ("step_ms", "noise", "left"),
    [(MINUTE_MS, 0.04, 0.2), (5 * MINUTE_MS, 0.08, 0.1), (900_000, 0.05, 0)],
)
def test_an_outage_is_found_at_every_hour_of_the_first_week(step_ms, noise, left):
    for hour in range(10, 7 * 24, 5):
        curve = wave((hour + 1) / 24, step_ms, noise=0)
        curve.values *= np.random.default_rng(hour).normal(1, noise, len(curve.values))
        curve.fault(hour * HOUR_MS, HOUR_MS, lambda y: left * y)
        assert Watcher().flags(curve)[curve.faults[0]].any(), f"missed at hour {hour}"


def test_a_collapse_inside_a_young_band_is_named_but_not_for_ever():
    curve = wave(1.5, 15 * MINUTE_MS, noise=5)
    for hour in (22, 26, 30):
        curve.fault(hour * HOUR_MS, HOUR_MS, lambda y: y / 4)
    verdicts = Watcher().show(curve)
    named = [any("collapsed from about" in r for r in reasons(verdicts, f)) for f in curve.faults]
    assert named == [True, True, False]


def test_the_end_of_a_working_day_is_no_collapse():
    curve = office(3)
    assert not any("collapsed" in r for r in reasons(Watcher().show(curve), curve.span(0)))


def test_a_series_that_idles_each_night_is_not_frozen():
    curve = wave(10)
    curve.values = np.maximum(curve.values - 80, 0)
    check(curve, curve.span(0, DAY_MS))


@pytest.mark.parametrize(("step_ms", "raised"), [(5000, 1), (MINUTE_MS, 2), (MINUTE_MS, 0.002)])
def test_a_flag_that_leaves_zero_and_stays(step_ms, raised):
    curve = flat(0.5, step_ms, noise=0)
    curve.values[:] = 0
    curve.values[100] = raised  # for one value it is only a rare event
    curve.fault(10 * HOUR_MS, HOUR_MS, lambda y: raised)
    says(check(curve, share=0.8), curve, "away from its usual 0")


@pytest.mark.parametrize(("swing", "words"), [(5, "more erratic"), (0.05, "steadier")])
@pytest.mark.parametrize("step_ms", [MINUTE_MS, 5 * MINUTE_MS])
def test_a_lasting_change_of_spread(swing, words, step_ms):
    curve = flat(12, step_ms)
    curve.fault(10 * DAY_MS, 12 * HOUR_MS, lambda y: 100 + np.resize([swing, -swing], len(y)))
    says(check(curve, curve.span(10.5 * DAY_MS, 3 * step_ms), share=0), curve, words)


def test_noise_that_dies_down_over_several_blocks_of_coarse_values():
    curve = flat(16, 15 * MINUTE_MS)
    curve.fault(14 * DAY_MS, 2 * DAY_MS, lambda y: 100 + (y - 100) / 25)
    says(check(curve, share=0), curve, "steadier")


@pytest.mark.parametrize(
    ("step_ms", "cycle_steps", "scale"),
    [(30_000, 6, 1e6), (MINUTE_MS, 90, 1), (5 * MINUTE_MS, 20, 1e-2)],
)
def test_a_heap_whose_floor_rises(step_ms, cycle_steps, scale):
    curve = flat(10, step_ms).fault(8 * DAY_MS, 2 * DAY_MS, lambda y: y)
    floor = 200 + 600 * np.clip((curve.times - 8 * DAY_MS) / (1.5 * DAY_MS), 0, 1)
    used = np.random.default_rng(3).gamma(6, 800 / 6 / cycle_steps, len(floor))
    curve.values = scale * (floor + np.cumsum(used / (1000 - floor)) % 1 * (1000 - floor))
    says(check(curve, curve.span(0, 4 * DAY_MS), share=0), curve, "The floor has risen")


def test_a_ceiling_that_falls_when_a_job_without_a_round_period_stops():
    curve = flat(9, MINUTE_MS).fault(8 * DAY_MS, 8 * HOUR_MS, lambda y: y)
    curve.values += 200 * ((curve.times % (37 * MINUTE_MS) < 3 * MINUTE_MS) & ~curve.faults[0])
    says(
        check(curve, curve.span(0, 3 * DAY_MS) | curve.span(8 * DAY_MS, 9 * HOUR_MS), share=0.3),
        curve,
        "The ceiling has fallen",
    )


@pytest.mark.parametrize(
    ("step_ms", "spikes", "noise", "factor"),
    [
        (30_000, 0.02, 0.1, 2.5),
        (30_000, 0.02, 0.2, 2.5),
        (MINUTE_MS, 0.005, 0.25, 4),
        (5 * MINUTE_MS, 0.015, 0.15, 3),
    ],
)
def test_lone_spikes_do_not_hide_a_step(step_ms, spikes, noise, factor):
    curve, random = flat(11, step_ms), np.random.default_rng(4)
    curve.values = 0.2 * random.lognormal(0, noise, len(curve.times))
    curve.fault(10.4 * DAY_MS, 3 * HOUR_MS, lambda y: y * factor)
    slow = random.random(len(curve.times)) < spikes
    curve.values[slow] = random.uniform(1, 9, slow.sum())
    says(check(curve, curve.span(0, 4 * DAY_MS), share=0.3), curve, "has stepped up from about")


@pytest.mark.parametrize("per_second", [1, 1000])
def test_a_start_time_that_changes_is_one_restart(per_second):
    curve = flat(3, MINUTE_MS, noise=0)
    curve.values[:] = MONDAY_MS / 1000 - 86_400
    for time_ms in (DAY_MS, 1.1 * DAY_MS):
        curve.values[curve.span(time_ms)] = (MONDAY_MS + time_ms) / 1000 - 20
        curve.fault(time_ms, MINUTE_MS, lambda y: y)
    curve.values *= per_second
    verdicts = check(curve)
    says(verdicts, curve, "has moved by 2 d, as at a restart")
    rows = verdicts.rows[~verdicts.rows["anomaly"]]
    assert np.nanmax(rows["upper"] - rows["lower"]) <= 2


@pytest.mark.parametrize("period_ms", [MINUTE_MS, 2 * HOUR_MS])
def test_a_time_that_moves_regularly_is_no_restart(period_ms):
    curve = flat(3, MINUTE_MS)
    curve.values = (MONDAY_MS + curve.times // period_ms * period_ms) / 1000
    check(curve, curve.span(0, 2 * period_ms))


def test_feedback_makes_what_a_signal_reports_normal():
    curve, watcher = flat(9), Watcher()
    curve.change(8 * DAY_MS, WEEK_MS, lambda y: 101)
    assert watcher.flags(curve.keep(curve.span(0, 8.1 * DAY_MS)))[-1]
    watcher.bank.feedback(0, "new_normal")
    assert not watcher.flags(curve.keep(curve.span(8.1 * DAY_MS))).any()
