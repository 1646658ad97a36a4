import numpy as np
import pytest

from stream_detector.core.batch import STALE, Reading
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import MINUTE_MS as MINUTE
from tests.support.timeline import START, Timeline, readings, totals

TOTAL = Series("load", {"job": "shop"})
SUM = {"name": "load", "match": "requests_total", "without": ["pod"]}
RATIO = {
    "name": "errors",
    "match": 'requests_total{code=~"5.."}',
    "per": "requests_total",
    "by": ["job"],
}
BOTH_WAYS = [
    pytest.param({"derive": [SUM]}, TOTAL, id="derive"),
    pytest.param(
        {"metrics": [{"match": "requests_total", "dimensions": ["pod"]}]},
        Series("requests_total", {"job": "shop"}),
        id="dimensions",
    ),
]


def pod(name, **labels):
    return Series("requests_total", {"job": "shop", "pod": name, **labels})


def numbers(timeline, series):
    return [value for _, value in timeline.values(series)]


def test_a_sum_of_counters_is_of_their_rates_and_ignored_inputs_take_no_slots():
    timeline = Timeline(derive=[SUM], metrics=[{"match": "requests_total", "ignore": True}])
    timeline.take(totals([1] * 9, pod("a")), totals([2] * 9, pod("b"), begin=25_000))
    assert numbers(timeline, TOTAL) == pytest.approx([3] * 8)
    assert timeline.ask.series_count() == 1


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"function": "mean"}, 4),
        ({"function": "min"}, 1),
        ({"function": "max"}, 9),
        ({"function": "quantile", "quantile": 0.75}, 5.5),
    ],
)
def test_functions_across_instances(keys, expected):
    timeline = Timeline(derive=[{"name": "load", "match": "queue", "by": [], **keys}])
    timeline.take(*(readings([n] * 6, series=Series("queue", {"n": str(n)})) for n in (1, 2, 9)))
    assert numbers(timeline, Series("load", {})) == [expected] * 6


def test_a_ratio_of_two_selections_is_zero_until_there_are_errors():
    timeline = Timeline(derive=[RATIO])
    errors = totals([1] * 6, pod("a", code="503"), begin=6 * MINUTE)
    timeline.take(totals([9] * 12, pod("a", code="200")), errors)
    ratios = numbers(timeline, Series("errors", {"job": "shop"}))
    assert (ratios[:5], ratios[-4:]) == ([0] * 5, pytest.approx([0.1] * 4))


@pytest.mark.parametrize("usual", [0, 0.2])
def test_errors_in_one_of_three_pods_are_blamed_on_it(usual):
    rng, rows = np.random.default_rng(2), []
    for name in "abc":
        errors = rng.poisson(60 * usual, 400) / 60
        errors[-3:] += 20 * (name == "b")
        rows += totals(rng.poisson(6000, 400) / 60, pod(name, code="200"))
        rows += totals(errors, pod(name, code="500"))
    counted = {"name": "failures", "match": 'requests_total{code="500"}', "without": ["pod"]}
    output = Timeline(derive=[RATIO, counted]).take(rows)
    for metric in ("errors", "failures"):
        alert = [alert for alert in output.alerts if alert["metric"] == metric][-1]
        assert [cause["slice"] for cause in alert["causes"]] == [{"pod": "b"}]


@pytest.mark.parametrize(("settings", "total"), BOTH_WAYS)
@pytest.mark.parametrize("is_counter", [True, False])
@pytest.mark.parametrize("has_markers", [True, False])
@pytest.mark.parametrize("minutes_apart", [0, 1, 5])
def test_a_sum_stays_true_while_its_pods_are_replaced(
    settings, total, is_counter, has_markers, minutes_apart
):
    def values(count, series, begin):
        if is_counter:
            return totals([99] * count, series, begin)
        return readings([99] * count, begin, MINUTE, series)

    rows = []
    for n in range(3):
        swap, phase = 60 + n * minutes_apart, n * 7000
        rows += values(swap, pod(f"old-{n}"), phase)
        rows += [Reading(pod(f"old-{n}"), START + swap * MINUTE + phase, STALE)] * has_markers
        rows += values(90 - swap, pod(f"new-{n}"), swap * MINUTE + phase + 3000)
    timeline = Timeline(**settings)
    output = timeline.take(rows)
    assert len(numbers(timeline, total)) >= 85
    assert set(np.round(numbers(timeline, total))) == {297}
    assert output.alerts == []


@pytest.mark.parametrize(("settings", "total"), BOTH_WAYS)
def test_a_sum_falls_when_a_pod_ends_and_ends_with_its_last_pod(settings, total):
    timeline = Timeline(**settings)
    rows = []
    for name, count in (("a", 40), ("b", 50)):
        rows += [*totals([5] * count, pod(name)), Reading(pod(name), START + count * MINUTE, STALE)]
    timeline.take(rows)
    assert numbers(timeline, total) == pytest.approx([10] * 39 + [5] * 10)
    alerts = [alert for n in range(50, 60) for alert in timeline.tick(n * MINUTE).alerts]
    assert [alert for alert in alerts if alert["status"] == "firing"] == []


def test_a_member_that_is_scraped_less_often_counts_in_every_round():
    timeline = Timeline(derive=[SUM])
    timeline.take(
        readings([1] * 80, 0, MINUTE, pod("a")), readings([10] * 20, 0, 4 * MINUTE, pod("b"))
    )
    assert set(numbers(timeline, TOTAL)[20:]) == {11}


def test_a_member_that_joins_after_the_round_has_closed_counts_from_the_next():
    timeline = Timeline(derive=[SUM])
    timeline.take(
        readings([1] * 9, series=pod("a")), readings([10] * 3, 30 * MINUTE, series=pod("b"))
    )
    assert numbers(timeline, TOTAL) == [1] * 7 + [11] * 2


def test_a_counter_that_dips_or_restarts_makes_no_spike():
    timeline = Timeline(derive=[SUM], defaults={"counter": True})
    counts = [6000, 6060, 6120, 30, 6240, 6300, 0, 60, 120]
    timeline.take(readings(counts, step=MINUTE, series=pod("a")))
    timeline.engine.flush()
    assert numbers(timeline, TOTAL) == [1] * 6


def test_groups_and_histograms_that_get_no_values_are_forgotten():
    timeline = Timeline(derive=[SUM], metrics=[{"match": "*", "ignore": True}])
    timeline.take(totals([1] * 9, pod("a")))
    timeline.tick(DAY)
    assert timeline.engine.state.aggregates.groups
    timeline.tick(5 * DAY)
    assert not timeline.engine.state.aggregates.groups


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"match": "requests_*"}, "one metric's whole name"),
        ({"by": ["job"]}, "not both"),
        ({"function": "quantile"}, "need each other"),
        ({"function": "max", "per": "other"}, "divides two sums"),
        ({"function": "histogram"}, "end in _bucket"),
        ({"match": "load"}, "itself derived"),
    ],
)
def test_a_wrong_table_is_refused(keys, error):
    with pytest.raises(InputError, match=error):
        Timeline(derive=[SUM | keys])


def test_a_flood_of_labels_on_ignored_inputs_is_bounded_and_counted():
    table = {"name": "load", "match": "requests_total", "by": ["pod"]}
    settings = {"derive": [table], "metrics": [{"match": "requests_total", "ignore": True}]}
    timeline = Timeline(**settings, limits={"max_series": 3})
    buckets = [Series("wait_bucket", {"le": "1", "n": str(n)}) for n in range(10)]
    timeline.take(*(totals([1], series) for series in [*map(pod, "abcdefghij"), *buckets]))
    derived = timeline.engine.state.aggregates
    assert (len(derived.groups), len(derived.histograms)) == (3, 3)
    assert timeline.engine.counts["refused"] == 14
