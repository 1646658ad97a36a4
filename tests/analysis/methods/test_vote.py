import numpy as np
import pytest
from statsmodels.api import OLS, add_constant

from stream_detector.analysis.analyze import analyze
from stream_detector.analysis.methods import vote
from tests.support.analysis import flagged, times

PREDICTIONS = np.array([[344.0], [500], [402], [389], [588], [693]])
WIDTHS = np.array([[15.0], [154], [23], [73], [112], [87]])
VALUE = np.array([618.0])


def weekly(count, seed=0):
    steps = np.arange(count)
    return (
        200 + 0.5 * steps - 80 * (steps % 7 >= 5) + np.random.default_rng(seed).normal(0, 2, count)
    )


def test_the_worked_case():
    votes = vote.tally(VALUE, PREDICTIONS, WIDTHS)
    assert votes.misses == 3
    assert votes.significance == pytest.approx(229 / 73)
    assert (votes.expected_low, votes.expected_high) == (389, 588)


def test_widths_grown_by_the_significance_just_excuse_the_value():
    for factor, misses in ((3.13, 3), (3.14, 2)):
        assert vote.tally(VALUE, PREDICTIONS, WIDTHS * factor).misses == misses


@pytest.mark.parametrize(("quorum", "anomaly"), [(3, True), (4, False), (0.6, False), (0.2, True)])
def test_the_quorum_is_a_number_or_a_share(quorum, anomaly):
    assert (vote.tally(VALUE, PREDICTIONS, WIDTHS, quorum).significance > 1) == anomaly


def test_the_first_band_is_the_regression_lines_prediction_interval():
    values = np.array([10.2, 12.9, 13.1, 16.4, 17.0, *range(18, 40)])
    line = OLS(values[:4], add_constant(np.arange(4))).fit().get_prediction([1, 4])
    found = analyze(times(len(values)), values, "vote", quorum=1)
    assert found.band.upper[4] == pytest.approx(line.conf_int(obs=True, alpha=0.01)[0, 1], rel=0.02)


def test_a_spike_does_not_hide_the_next_and_sensitivity_filters_afterwards():
    values = weekly(150)
    values[100] += 300
    values[110] -= 25
    strong = analyze(times(150), values, "vote", min_significance=2)
    assert flagged(strong) == [100, 110]
    assert flagged(analyze(times(150), values, "vote", min_significance=10)) == [100]
    first = strong.anomalies[0]
    assert first["expected_low"] <= first["expected"] <= first["expected_high"]


@pytest.mark.parametrize("count", [27, 300])
def test_the_newest_value_is_judged_against_its_weekday(count):
    values = weekly(count)  # ends on a Saturday
    assert not vote.judge_last(values, period=7).anomaly
    values[-1] += 80
    judgement = vote.judge_last(values, period=7)
    assert judgement.anomaly
    assert judgement.lower < values[-1] - 80 < judgement.upper


def test_no_judgement_of_too_few_values():
    assert vote.judge_last(weekly(vote.MIN_POINTS - 1)) is None
