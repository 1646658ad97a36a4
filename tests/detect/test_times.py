"""Values that are missing, repeated, late or from a wrong clock."""

import numpy as np
import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.detect.verdicts import Status
from tests.support.models import Curve, Watcher, assert_only_faults, flat, wave

NOW_MS = 3 * DAY_MS
JUDGEMENT = ["expected", "lower", "upper", "score"]


def trained(**settings):
    """Has seen a value each minute before NOW_MS, but for the one five minutes ago."""
    curve, watcher = flat(3, MINUTE_MS), Watcher(**settings)
    watcher.show(curve.keep(curve.times != NOW_MS - 5 * MINUTE_MS))
    return watcher


@pytest.mark.parametrize(
    ("time_ms", "value", "status"),
    [
        (NOW_MS, np.nan, Status.MISSING),
        (NOW_MS, -np.inf, Status.MISSING),
        (NOW_MS - MINUTE_MS, 900, Status.DUPLICATE),
        (NOW_MS - 20 * MINUTE_MS, 900, Status.DUPLICATE),
        (NOW_MS - 12 * MINUTE_MS + 1, 900, Status.LATE),
        (-400 * DAY_MS, 900, Status.LATE),
        (-(2**62), 900, Status.LATE),
        (NOW_MS + 365 * DAY_MS, 900, Status.FUTURE),
        (2**62, 900, Status.FUTURE),
    ],
)
def test_an_unusable_value_is_named_and_changes_no_later_verdict(time_ms, value, status):
    watcher, later = trained(), flat(4, MINUTE_MS, seed=1)
    later = later.keep(later.span(NOW_MS))
    row = watcher.one(time_ms, value)
    assert (row["status"], row["anomaly"], row["newest"]) == (status, False, False)
    assert (watcher.show(later).rows[JUDGEMENT] == trained().show(later).rows[JUDGEMENT]).all()


def test_a_slightly_late_value_is_judged_once():
    watcher = trained()
    first, again = (watcher.one(NOW_MS - 5 * MINUTE_MS, 900) for _ in range(2))
    assert (first["status"], first["anomaly"], first["newest"]) == (Status.JUDGED, True, False)
    assert again["status"] == Status.DUPLICATE


def test_the_allowed_lateness_is_a_setting():
    assert trained(allowed_lateness="2m").one(NOW_MS - 5 * MINUTE_MS, 1)["status"] == Status.LATE


def test_a_repeat_is_never_judged_however_many_values_came_between():
    watcher, curve = Watcher(), flat(0.01, 1000)
    watcher.show(curve)
    assert set(watcher.show(curve).rows["status"]) == {Status.DUPLICATE, Status.LATE}


@pytest.mark.parametrize("ahead_ms", [8 * HOUR_MS, 3 * DAY_MS, 9000 * DAY_MS])
@pytest.mark.parametrize("wrong", [1, 6])
def test_a_series_recovers_from_a_clock_that_was_ahead(ahead_ms, wrong):
    curve = wave(12).fault(10 * DAY_MS, HOUR_MS, lambda y: y + 40)
    curve.times[2000 : 2000 + wrong] += ahead_ms
    rows = Watcher().show(curve).rows
    assert (rows["status"][2002 + wrong :] == Status.JUDGED).all()
    assert_only_faults(curve, rows["anomaly"], free=np.arange(len(rows)) // 10 == 200)


def test_a_first_value_from_the_far_future_does_not_block_the_series():
    curve = wave(1)
    curve.times[0] += 9000 * DAY_MS
    assert (Watcher().show(curve).rows["status"][40:] == Status.JUDGED).all()


def test_a_series_may_pause_for_months():
    curve = flat(100, HOUR_MS)
    curve = curve.keep(~curve.span(5 * DAY_MS, 90 * DAY_MS))
    statuses = Watcher().show(curve).rows["status"][40:].tolist()
    assert (statuses.count(Status.FUTURE), statuses.count(Status.JUDGED)) == (1, len(statuses) - 1)


def test_filling_an_old_gap_afterwards_is_late():
    curve, watcher = flat(6), Watcher()
    gap = curve.span(2 * DAY_MS, 6 * HOUR_MS)
    watcher.show(curve.keep(~gap))
    assert (watcher.show(curve.keep(gap)).rows["status"] == Status.LATE).all()


@pytest.mark.parametrize("live_count", [3, 100])
def test_old_history_can_be_loaded_into_a_new_series(live_count):
    history, watcher = wave(14).fault(13 * DAY_MS, HOUR_MS, lambda y: y + 40), Watcher()
    watcher.show(Curve(14 * DAY_MS + np.arange(live_count) * 10_000, np.full(live_count, 60.0)))
    rows = watcher.show(history).rows
    assert (rows["status"] == Status.LATE).sum() <= 2
    assert_only_faults(history, rows["anomaly"])


def test_warm_up_is_explicit_and_the_step_is_inferred():
    rows = Watcher(warm_up_values=50).show(flat(1)).rows
    assert rows["status"].tolist() == [Status.WARMING_UP] * 50 + [Status.JUDGED] * 238
    assert np.isnan(rows["expected"][:50]).all()
    assert rows["step_ms"].tolist() == [0] + [5 * MINUTE_MS] * 287
