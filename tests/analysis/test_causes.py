from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from stream_detector.analysis.causes import find_causes
from stream_detector.analysis.causes.explain import explain
from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, MINUTE_MS
from tests.support.analysis import cube, times, within

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LEAVES = cube(region=5, device=4, version=3)


def usual(leaves=LEAVES, steps=13, seed=0):
    random = np.random.default_rng(seed)
    sizes = 500 * np.exp(random.normal(0, 0.5, len(leaves)))
    return sizes * np.exp(random.normal(0, 0.03, (steps, len(leaves))))


def named(found):
    return sorted((cause.slice for cause in found.causes), key=lambda one: sorted(one.items()))


def columns(leaves, time_ms, values):
    labels = {name: [leaf[name] for leaf in leaves] * len(values) for name in leaves[0]}
    return {"timestamp": np.repeat(time_ms, len(leaves)), **labels, "orders": values.ravel()}


@pytest.mark.parametrize("factor", [0, 0.6, 3])
@pytest.mark.parametrize(
    "faults",
    [
        [{"region": "2"}],
        [{"device": "1", "region": "2"}],
        [{"device": "1", "region": "2", "version": "0"}],
        [{"region": "1"}, {"region": "3"}],
        [{"device": "0"}, {"region": "3"}],
        [{"device": "0", "region": "1"}, {"device": "2", "region": "4"}, {"region": "0"}],
        [{"device": "0", "region": "1"}, {"device": "2", "region": "1"}],
    ],
)
def test_the_slices_at_fault_in_a_sum(faults, factor):
    values = usual() * (1 if len(faults) < 3 else 1 - 0.7 * within(LEAVES, region="0"))
    values[-1, np.any([within(LEAVES, **fault) for fault in faults], axis=0)] *= factor
    assert named(find_causes(LEAVES, values)) == faults


def test_the_figures_of_a_cause():
    values = np.tile([100.0, 200, 300, 400], (5, 1))
    values[-1] = 100, 50, 300, 350
    found = find_causes(cube(host=4), values)
    assert (found.actual, found.expected) == (800, 1000)
    figures = [(c.slice["host"], c.actual, c.expected, c.share) for c in found.causes]
    assert figures == [("1", 50, 200, 0.75), ("3", 350, 400, 0.25)]


def test_nothing_is_named_when_nothing_changed():
    names = []
    for seed in range(25):
        random, values = np.random.default_rng(seed), usual(seed=seed)
        trials = random.poisson(values)
        names += named(find_causes(LEAVES, values)) + named(find_causes(LEAVES, trials // 200))
        names += named(find_causes(LEAVES, random.binomial(trials, 0.02), trials))
    assert len(names) <= 1


def test_a_slice_that_is_always_restless_is_not_named():
    alarms = 0
    for seed in range(20):
        values = usual(seed=seed)
        values[:, within(LEAVES, region="1")] *= np.random.default_rng(seed).uniform(
            0.8, 1.2, (13, 1)
        )
        alarms += bool(find_causes(LEAVES, values).causes)
    assert alarms <= 2


def test_a_fault_in_every_slice_is_widespread():
    values = usual()
    values[-1] *= 0.5
    found = find_causes(LEAVES, values)
    assert (found.causes, found.widespread) == ([], True)


@pytest.mark.parametrize("factor", [1, 0.6, 1.5])
def test_a_daily_wave_is_neither_a_cause_nor_hides_one(factor):
    values = usual() * (1 + 0.6 * np.sin(np.arange(13) * np.pi / 12 + 0.5))[:, None]
    values[-1, within(LEAVES, region="2")] *= factor
    found = find_causes(LEAVES, values)
    assert named(found) == [{"region": "2"}] * (factor != 1)
    assert not found.widespread


@pytest.mark.parametrize(("rate", "faulty"), [(0.01, 0.08), (0.999, 0.97)])
def test_a_share_of_counts(rate, faulty):
    trials, rates = usual().astype(int), np.full((13, len(LEAVES)), rate)
    rates[-1, within(LEAVES, device="3", version="1")] = faulty
    found = find_causes(LEAVES, np.random.default_rng(0).binomial(trials, rates), trials)
    assert named(found) == [{"device": "3", "version": "1"}]
    assert found.causes[0].actual == pytest.approx(faulty, abs=0.015)
    assert found.causes[0].expected == pytest.approx(rate, abs=0.003)


def test_a_mean_latency_ignores_a_change_in_traffic_alone():
    requests, latency = usual(), 80 * np.exp(np.random.default_rng(1).normal(0, 0.03, (13, 60)))
    requests[-1, within(LEAVES, region="0")] *= 3
    latency[-1, within(LEAVES, version="2")] *= 2
    assert named(find_causes(LEAVES, requests * latency, requests)) == [{"version": "2"}]


def test_a_ratio_that_moved_by_its_mix():
    requests = usual()
    requests[-1, within(LEAVES, region="0")] *= 5
    found = find_causes(LEAVES, requests * np.where(within(LEAVES, region="0"), 300, 50), requests)
    assert (named(found), found.mix) == ([{"region": "0"}], True)


def test_a_burst_of_errors_where_there_were_hardly_any():
    errors = np.random.default_rng(0).poisson(0.3, (13, len(LEAVES)))
    errors[-1, within(LEAVES, region="4", version="0")] += 30
    assert named(find_causes(LEAVES, errors)) == [{"region": "4", "version": "0"}]


def test_a_new_slice_and_negative_values():
    values = -usual()
    values[:-1, within(LEAVES, version="2")] = np.nan
    assert named(find_causes(LEAVES, values)) == [{"version": "2"}]


def test_a_small_slice_among_thousands_of_leaves_in_many_dimensions():
    codes = np.random.default_rng(0).integers(0, 8, (4000, 12))
    leaves = [{f"d{n}": str(code) for n, code in enumerate(row)} for row in codes]
    values, fault = usual(leaves), {"d1": "3", "d5": "0", "d9": "7"}
    values[-1, within(leaves, **fault)] *= 0.2
    assert named(find_causes(leaves, values)) == [fault]


@settings(max_examples=60)
@given(arrays(float, st.tuples(st.just(2), st.integers(1, 6), st.just(6))), st.booleans())
def test_any_numbers_give_the_same_answer_twice(tables, ratio):
    leaves, per = cube(a=2, b=3), tables[1] if ratio else None
    found = find_causes(leaves, tables[0], per)
    assert found == find_causes(leaves, tables[0], per)
    assert all(within(leaves, **cause.slice).any() for cause in found.causes + found.candidates)


def test_explain_compares_a_saturday_with_saturdays():
    values = usual(steps=41)
    values[np.ix_(np.arange(41) % 7 >= 5, within(LEAVES, device="0"))] *= 0.3
    values[-1, within(LEAVES, region="3")] *= 0.5
    found = explain(
        columns(LEAVES, times(41), values), datetime(2024, 2, 10, 15, tzinfo=UTC), "orders"
    )
    assert named(found) == [{"region": "3"}]


def test_explain_aligns_leaves_that_report_at_their_own_moments():
    values = usual()
    values[-1, within(LEAVES, device="2")] = 0
    table = columns(LEAVES, times(13, MINUTE_MS), values)
    table["timestamp"] += np.tile(np.arange(60) * 300 - 4000, 13)
    assert named(explain(table, "2024-01-01T00:12", "orders")) == [{"device": "2"}]


def test_explain_does_not_look_ahead():
    values = usual()
    values[8, within(LEAVES, device="2")] = 0
    whole, cut = (columns(LEAVES, times(steps), values[:steps]) for steps in (13, 9))
    assert explain(whole, "2024-01-09", "orders") == explain(cut, "2024-01-09", "orders")


@pytest.mark.parametrize(
    ("at", "value", "message"),
    [
        ("2024-01-01", "orders", "nothing to compare"),
        ("2025-01-01", "orders", "the rows run from 2024-01-01T00:00:00Z to 2024-01-13"),
        ("2024-01-05", "sales", "no column is called 'sales'"),
    ],
)
def test_refusals_say_why(at, value, message):
    with pytest.raises(InputError, match=message):
        explain(columns(LEAVES, times(13, DAY_MS), usual()), at, value)
