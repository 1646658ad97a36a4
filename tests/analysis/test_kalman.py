"""The compiled filter and smoothers against statsmodels."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from stream_detector.analysis.kernels import kalman

NOISE, WALK = 0.8, kalman.Walk(level=0.3, slope=0.01, first_level=100.0, first_slope=4.0)
VALUES = np.cumsum(np.random.default_rng(0).normal(0.2, 1, 60))
VALUES[[0, 20, 21, 22, 59]] = np.nan
FILLED, NOISES = np.nan_to_num(VALUES), np.where(np.isnan(VALUES), np.inf, NOISE)


def reference(values=VALUES):
    model = UnobservedComponents(values, "local linear trend", loglikelihood_burn=0)
    model.ssm.initialize_known(np.zeros(2), np.diag(WALK[2:]))
    return model.smooth([NOISE, WALK.level, WALK.slope])


@pytest.fixture
def later():
    rows = np.empty((len(VALUES), 5))
    kalman.filter_backward(FILLED, NOISES, WALK, rows)
    return rows


def test_the_likelihood():
    assert kalman.log_likelihood(FILLED, NOISES, WALK) == pytest.approx(reference().llf)


def test_the_innovations():
    white, known = np.empty((len(VALUES), 1)), ~np.isnan(VALUES)
    kalman.whiten(FILLED.reshape(-1, 1), NOISES, WALK, np.zeros((2, 1)), white)
    assert white[known, 0] == pytest.approx(reference().standardized_forecasts_error[0, known])
    assert not white[~known].any()


def test_simulated_states_have_the_smoothers_mean_and_covariance(later):
    def draw(normals):
        kalman.simulate_states(FILLED, NOISES, WALK, later, normals)
        return normals

    # A draw is linear in its normals, so unit vectors give its moments exactly.
    mean = draw(np.zeros((len(VALUES), 2)))
    responses = np.array([draw(unit.reshape(-1, 2)) - mean for unit in np.eye(2 * len(VALUES))])
    smoothed = reference()
    assert pytest.approx(smoothed.smoothed_state) == mean.T
    covariance = np.einsum("nti,ntj->ijt", responses, responses)
    assert covariance == pytest.approx(smoothed.smoothed_state_cov)


def test_each_value_is_predicted_from_all_the_others(later):
    left_out, choices = np.empty((len(VALUES), 2)), NOISE + np.array([0.0, 36, 3600])
    ordinary = np.zeros(len(VALUES))
    kalman.sample_outliers(FILLED, NOISES.copy(), WALK, later, choices, ordinary, left_out)
    without = reference(np.where(np.arange(len(VALUES)) == 30, np.nan, VALUES))
    expected = without.smoothed_state[0, 30], without.smoothed_state_cov[0, 0, 30]
    assert left_out[30] == pytest.approx(expected)
