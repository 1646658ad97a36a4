"""What each setting, and each kind of feedback, changes."""

import numpy as np
import pytest

from stream_detector.config.base import FieldError, validated
from stream_detector.config.detection import DetectionSettings
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.detect.verdicts import NO_INCIDENT
from tests.support.models import Watcher, flat, wave

NOW_MS = 10 * DAY_MS
STEP_MS = 5 * MINUTE_MS


def trained(**settings):
    watcher = Watcher(**settings)
    watcher.show(flat(10))
    return watcher


def reach(row):
    return row["upper"] - row["expected"]


@pytest.mark.parametrize(
    ("settings", "passes", "fails"),
    [
        ({}, 108, 120),
        ({"sensitivity": 0.5}, 120, 140),
        ({"sensitivity": 2}, 103, 110),
        ({"direction": "up"}, 0, 200),
        ({"direction": "down"}, 200, 0),
        ({"min_deviation": 50}, 145, 155),
        ({"min_relative_deviation": 0.3}, 75, 65),
        ({"min_volume": 500}, 400, 600),
    ],
)
def test_what_counts_as_an_anomaly(settings, passes, fails):
    for value in (passes, fails):
        row = trained(**settings).one(NOW_MS, value)
        assert row["anomaly"] == (row["score"] > row["threshold"]) == (value == fails)


def test_two_in_a_row_outside_the_inner_band():
    young = flat(0.98)
    flags = {}
    for is_on in (False, True):
        watcher = Watcher(two_in_a_row=is_on)
        last = watcher.show(young).rows[-1]
        near = last["expected"] + 0.9 * reach(last)
        flags[is_on] = [watcher.one(young.times[-1] + n * STEP_MS, near)["anomaly"] for n in (1, 2)]
    assert flags == {False: [False, False], True: [False, True]}


@pytest.mark.parametrize(
    ("settings", "final"),
    [
        ({"combine": "lowest"}, min),
        ({"combine": "highest"}, max),
        ({"combine": "vote"}, np.median),
        ({"combine": "vote", "vote_share": 1}, min),
        ({"combine": "mode"}, lambda scores: min(scores, key=lambda s: (-alike(s, scores), s))),
    ],
)
def test_ways_to_combine_scores(settings, final):
    for score, scores in spikes(**settings):
        assert score == pytest.approx(final(scores))


def test_the_mean_of_the_scores_is_weighted_by_accuracy():
    for score, scores in spikes(combine="mean"):
        assert min(scores) < score < max(scores)
        assert abs(score - np.mean(scores)) < np.ptp(scores) / 8


def alike(score, scores):
    return sum(round(other) == round(score) for other in scores)


def spikes(**settings):
    """The final score and the three models' scores, at each of several spikes."""
    curve = flat(30)
    for day in (20.1, 22.3, 25.9, 29.6):
        curve.change(day * DAY_MS, STEP_MS, lambda y: y + 60)
    verdicts = Watcher(**settings).show(curve)
    found = [
        (
            verdicts.rows["score"][row],
            [model.score for model in explanation.models if model.counted],
        )
        for row, explanation in verdicts.explanations.items()
    ]
    assert [len(scores) for _, scores in found] == [3] * 4
    return found


def shifted_for_hours(**settings):
    """For how long a step up, from day 10 to day 14, is flagged."""
    curve = flat(14)
    curve.change(NOW_MS, 4 * DAY_MS, lambda y: y + 100)
    return Watcher(**settings).flags(curve).sum() * STEP_MS / HOUR_MS


@pytest.mark.parametrize(("after", "hours"), [(None, 9), ("1h", 1), ("2d", 48), ("never", 96)])
def test_when_a_lasting_shift_is_accepted(after, hours):
    assert shifted_for_hours(accept_shift_after=after) == pytest.approx(hours, abs=0.1)


def test_learning_the_edge_of_the_band_follows_a_shift():
    curve = flat(10.25)
    curve.change(NOW_MS, DAY_MS, lambda y: y + 100)
    kept, followed = (
        Watcher(learn_anomalies_as=way).show(curve).rows["expected"][-1]
        for way in ("prediction", "edge")
    )
    assert kept == pytest.approx(100, abs=2)
    assert followed > kept + 1


@pytest.mark.parametrize(("after", "incidents"), [(None, 1), ("10m", 2)])
def test_anomalies_close_together_are_one_incident(after, incidents):
    curve = flat(11)
    for start_ms in (NOW_MS, NOW_MS + 30 * MINUTE_MS):
        curve.change(start_ms, 2 * STEP_MS, lambda y: y + 100)
    rows = Watcher(resolve_after=after).show(curve).rows
    assert len(set(rows["incident_ms"][rows["anomaly"]])) == incidents
    assert (rows["incident_ms"][curve.span(NOW_MS + 2 * HOUR_MS)] == NO_INCIDENT).all()


def test_an_event_widens_the_band_or_keeps_values_out():
    usual = trained().one(NOW_MS, 100)
    assert reach(trained().one(NOW_MS, 100, widen=[3.0])) == pytest.approx(
        3 * reach(usual), rel=0.03
    )
    curve, watcher = flat(12), Watcher()
    during = curve.change(NOW_MS, DAY_MS, lambda y: y + 8)
    watcher.show(curve.keep(curve.span(0, 11 * DAY_MS)), learn=~during[: 11 * 288])
    assert watcher.forecast([11 * DAY_MS])[0] == pytest.approx([100], abs=1)


def test_false_alarms_raise_the_tolerance_within_a_bound_and_can_be_retracted():
    watcher, usual = trained(), reach(trained().one(NOW_MS, 100))
    watcher.bank.feedback(0, "real")
    watcher.bank.feedback(0, "false_alarm")
    assert reach(watcher.one(NOW_MS, 100)) == pytest.approx(1.25 * usual, rel=0.03)
    for _ in range(2):
        watcher.bank.retract_false_alarm(0)
    assert watcher.bank.describe(0)["tolerance"] == 1
    for _ in range(50):
        watcher.bank.feedback(0, "false_alarm")
    assert watcher.bank.describe(0)["tolerance"] == 4


@pytest.mark.parametrize("count", [1, 6])
def test_the_new_normal_is_accepted_at_once(count):
    curve, watcher = wave(13), Watcher()
    curve.change(NOW_MS, 3 * DAY_MS, lambda y: y + 100)
    before = curve.span(0, NOW_MS + count * STEP_MS)
    assert watcher.flags(curve.keep(before))[-1]
    watcher.bank.feedback(0, "new_normal")
    watcher.bank.end_incident(0)
    rows = watcher.show(curve.keep(~before)).rows
    assert (rows["incident_ms"] == NO_INCIDENT).all()


def test_a_series_that_alerts_often_raises_its_threshold_for_a_while_and_says_so():
    curve, watcher = flat(20, MINUTE_MS), Watcher(capture_patterns=False)
    for n in range(20):
        curve.change(NOW_MS + n * HOUR_MS // 2, MINUTE_MS, lambda y: y + 100)
    busy = curve.span(0, NOW_MS + 10 * HOUR_MS)
    assert [notice.kind for notice in watcher.show(curve.keep(busy)).notices] == [
        "tolerance_raised"
    ]
    assert watcher.bank.describe(0)["tolerance"] == 1.5
    watcher.show(curve.keep(~busy))
    assert watcher.bank.describe(0)["tolerance"] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"accept_shift_after": "nevr"}, "accept_shift_after: 'nevr' is neither"),
        ({"combine": "lowst"}, "did you mean 'lowest'"),
        ({"holidays": "XX"}, "not a country code"),
        ({"special_days": {"sale": ["2026-13-01"]}}, r"special_days.sale\[0\]"),
        ({"calendar": "absent.ics"}, "absent.ics"),
    ],
)
def test_a_wrong_setting_is_named(given, message):
    with pytest.raises(FieldError, match=message):
        validated(DetectionSettings, given)
