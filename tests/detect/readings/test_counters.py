"""Counters whose readings dip, repeat or interleave, and types that were guessed wrongly."""

import numpy as np
import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.detect.verdicts import Status
from tests.support.models import Watcher, check, counted, flat, kinds, reasons, wave

GLITCHES = {
    "zero": lambda totals, row: [0],
    "zero twice": lambda totals, row: [0, 0],
    "just under the last": lambda totals, row: [totals[row - 1] - 3],
    "repeated": lambda totals, row: [totals[row - 1]],
    "from three steps back": lambda totals, row: [totals[row - 3]],
    "a third": lambda totals, row: [totals[row] // 3],
}


def guessed(curve):
    return np.ones(len(curve.times), bool)


@pytest.mark.parametrize("step_ms", [30_000, 10 * MINUTE_MS])
@pytest.mark.parametrize("glitch", GLITCHES)
def test_a_bad_reading_neither_pages_nor_widens_the_band(glitch, step_ms):
    curve = counted(wave(6, step_ms).fault(5.5 * DAY_MS, HOUR_MS, lambda y: y * 1.5))
    clean = Watcher().show(curve, counter=True).rows
    for row in np.searchsorted(curve.times, np.array([1.3, 2.6, 2.63, 4.1, 4.3, 5.2]) * DAY_MS):
        bad = GLITCHES[glitch](curve.values, row)
        curve.values[row : row + len(bad)] = bad
    verdicts = check(curve, counter=True, guessed=guessed(curve))
    assert verdicts.notices == []
    widths = [(rows["upper"] - rows["lower"])[-1] for rows in (verdicts.rows, clean)]
    assert widths[0] == pytest.approx(widths[1], rel=0.15)


@pytest.mark.parametrize("late_by", [[1], [1, 2], [2, 5]])
def test_a_replica_may_repeat_the_total_from_before_a_restart(late_by):
    curve = counted(wave(4, 2 * MINUTE_MS).fault(3.5 * DAY_MS, HOUR_MS, lambda y: y * 2))
    for row in (900, 1700):
        curve.values[row:] -= curve.values[row] - 7
        curve.values[row + np.array(late_by)] = curve.values[row - 1]
    check(curve, counter=True)


def test_a_restarted_counter_may_pass_its_old_total():
    curve = counted(wave(3), start=0)
    for row in (400, 420, 450):
        curve.values[row:] -= curve.values[row] - 7
    assert check(curve, counter=True, guessed=guessed(curve)).notices == []


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.8, 0.2), (0.4, 0.3, 0.3)])
@pytest.mark.parametrize("step_ms", [30_000, 5 * MINUTE_MS])
def test_counters_under_one_name_are_judged_together_and_announced(shares, step_ms):
    curve = wave(8, step_ms).fault(7.4 * DAY_MS, 3 * HOUR_MS, lambda y: 0)
    random, rows = np.random.default_rng(1), np.arange(len(curve.times))
    counts = [random.poisson(share * curve.values * step_ms / 1000) for share in shares]
    totals = np.cumsum(counts, axis=1) + 4e9 * np.arange(len(shares))[:, None]
    curve.values = totals[random.choice(len(shares), len(rows), p=shares), rows].astype(float)
    free = curve.span(0, 3 * DAY_MS) | curve.span(7.4 * DAY_MS, 5 * HOUR_MS)
    verdicts = check(curve, free, 0.7, counter=True, guessed=guessed(curve))
    assert kinds(verdicts)[0] == "mixed_counters"
    assert "type_corrected" not in kinds(verdicts)


@pytest.mark.parametrize(("tick", "step_ms"), [(0.01, 15_000), (0.04, MINUTE_MS), (1, 5000)])
def test_an_idle_counter_may_tick_but_not_start_working(tick, step_ms):
    curve = flat(0.6, step_ms, noise=0)
    curve.values[:] = 0
    curve.values[[400, 500, 650]] = tick
    curve.fault(13 * HOUR_MS, 20 * MINUTE_MS, lambda y: step_ms / 1000)
    curve.values = np.cumsum(curve.values)
    check(curve, share=0.5, counter=True)


def test_a_level_named_like_a_counter_is_corrected_unless_it_is_declared():
    curve = wave(5).fault(4.5 * DAY_MS, 30 * MINUTE_MS, lambda y: 0)
    verdicts = check(curve, counter=True, guessed=guessed(curve))
    (notice,) = verdicts.notices
    assert (notice.kind, "often falls" in notice.text) == ("type_corrected", True)
    assert notice.row < 30
    assert (verdicts.rows["value"] == curve.values)[notice.row :].all()
    assert Watcher().show(curve, counter=True).rows["counter"].all()


def test_an_untyped_number_that_only_climbs_is_a_counter_unless_it_is_declared():
    curve = counted(wave(3, MINUTE_MS).fault(2.5 * DAY_MS, 30 * MINUTE_MS, lambda y: 0))
    verdicts = check(curve, curve.span(0, 2 * HOUR_MS), guessed=guessed(curve))
    assert "only ever climbed" in verdicts.notices[0].text
    assert verdicts.rows["counter"][120:].all()
    assert "per second" in reasons(verdicts, curve.faults[0])[0]
    declared = check(curve, curve.span(0, 2 * HOUR_MS)).rows
    assert (declared["value"] == curve.values).all()


def test_a_morning_of_rising_traffic_is_no_counter():
    curve = wave(2, noise=0.05)
    curve.values = np.round(1000 * curve.values)
    curve = curve.keep(curve.span(2 * HOUR_MS))
    assert "type_corrected" not in kinds(Watcher().show(curve, guessed=guessed(curve)))


def test_a_declaration_that_changes_the_type_starts_the_models_again():
    curve, watcher = counted(wave(4)), Watcher()
    watcher.bank.add_special(0, "every Sunday")
    watcher.show(wave(1))
    later = watcher.show(curve.keep(curve.span(DAY_MS)), counter=True)
    assert not later.rows["anomaly"].any()
    assert later.rows["status"][1] == Status.WARMING_UP
    assert (later.notices, watcher.special_models()) == ([], ["every Sunday"])
