import numpy as np
import pytest

from stream_detector.analysis.drilldown import drill_down
from stream_detector.analysis.leaves import LeafRows
from stream_detector.analysis.request import Request
from tests.support.analysis import cube, flagged, times

DAYS = 140
SIZES = np.array([5000, 4000, 3000, 100])
LEAVES = cube(region=4)


def usual(shared_noise=0.02):
    random = np.random.default_rng(0)
    shape = np.where(np.arange(DAYS) % 7 >= 5, 0.7, 1) * np.exp(
        random.normal(0, shared_noise, DAYS)
    )
    return shape[:, None] * SIZES * np.exp(random.normal(0, 0.01, (DAYS, 4)))


def drill(values, per=None, **options):
    leaf, time_ms = np.tile(np.arange(4), DAYS), np.repeat(times(DAYS), 4)
    rows = LeafRows(LEAVES, leaf, time_ms, values.ravel(), per if per is None else per.ravel())
    return drill_down(rows, Request(**{"sigma": 4, "iterations": 50} | options))


def places(findings):
    return [(finding.part.labels["region"], finding.peak) for finding in findings]


@pytest.mark.parametrize("method", ["structural", "select", "vote"])
def test_three_kinds_of_fault(method):
    values = usual()
    values[70] *= 0.5  # everywhere
    values[95, 0] *= 0.2  # in a large slice
    values[120, 3] *= 0.3  # in a slice too small to show
    found = drill(values, method=method)
    assert flagged(found.aggregate) == [70, 95]
    assert places(found.matches) == [("0", 95)]
    assert places(found.suggestions) == [("3", 120)]
    causes = [[cause["slice"] for cause in one["causes"]] for one in found.to_json()["anomalies"]]
    assert causes == [[], [{"region": "0"}]]


def test_the_aggregate_as_regressor_reveals_a_fault_under_shared_noise():
    values = usual(shared_noise=0.1)
    values[120, 3] *= 0.75
    assert places(drill(values).suggestions) == [("3", 120)]


@pytest.mark.parametrize(
    ("step", "factor", "matched"), [(98, 0.3, True), (99, 0.3, False), (97, 3, False)]
)
def test_a_match_is_within_three_steps_and_of_the_same_sign(step, factor, matched):
    values = usual()
    values[95, 0] *= 0.2
    values[step, 3] *= factor
    found = drill(values, method="vote")
    assert ("3", step) in places(found.matches if matched else found.suggestions)


def test_a_ratio_of_two_sums():
    visits = usual()
    orders = visits * np.random.default_rng(1).normal(0.1, 0.001, visits.shape)
    orders[95, 1] /= 2
    found = drill(orders, visits, method="vote")
    assert flagged(found.aggregate) == [95]
    assert found.aggregate.band.expected[95] == pytest.approx(0.1, rel=0.02)
    assert places(found.matches) == [("1", 95)]
