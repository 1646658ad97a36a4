import math

import numpy as np
import pytest

from stream_detector.core.batch import STALE, Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS as MINUTE
from tests.support.timeline import START, Timeline, at, scrapes

MEAN, P50, P90, P99 = (Series(f"wait_seconds_{end}", {}) for end in ("mean", "p50", "p90", "p99"))
# 100 observations: half up to 0.1, 40 more up to 0.5 and 10 more up to 1.
USUAL = [0.05] * 50 + [0.3] * 40 + [0.8] * 10


def numbers(timeline, series):
    return [value for _, value in timeline.values(series)]


def metrics(timeline):
    return {Series.from_key(key).metric for key in timeline.engine.state.catalog.keys}


def test_buckets_become_each_intervals_mean_and_quantiles():
    timeline = Timeline()
    timeline.take(scrapes([USUAL, USUAL, [0.8] * 100]))
    assert timeline.values(MEAN) == [
        (MINUTE, pytest.approx(0.225)),
        (2 * MINUTE, pytest.approx(0.8)),
    ]
    assert numbers(timeline, P50) == pytest.approx([0.1, 0.75])
    assert numbers(timeline, P90) == pytest.approx([0.5, 0.95])
    assert numbers(timeline, P99) == pytest.approx([0.95, 0.995])
    assert numbers(timeline, Series("wait_seconds_count", {})) == pytest.approx([100 / 60] * 2)
    assert "wait_seconds_bucket" not in metrics(timeline)
    assert timeline.engine.counts["values"] == 3 * 7


def test_a_slow_tail_alerts_on_the_high_quantile_in_its_unit():
    rng = np.random.default_rng(0)
    minutes = [rng.lognormal(-3, 0.5, 2000) for _ in range(300)]
    minutes[-1][:60] = 4.0
    bounds = (0.02, 0.05, 0.1, 0.2, 0.5, 1, 5)
    output = Timeline().take(scrapes(minutes, bounds=bounds))
    alerts = {
        alert["metric"]: alert for alert in output.alerts if alert["started_at"] == at(299 * MINUTE)
    }
    assert alerts[P99.metric]["value"] > 1
    assert P50.metric not in alerts


def test_a_quantile_needs_enough_observations_and_an_idle_histogram_takes_no_slots():
    timeline = Timeline()
    timeline.take(scrapes([[]] * 3, labels={"path": "idle"}), scrapes([[0.3] * 10] * 3))
    assert metrics(timeline) >= {MEAN.metric, P50.metric, P90.metric}
    assert P99.metric not in metrics(timeline)
    assert timeline.ask.describe(Series(MEAN.metric, {"path": "idle"}).key) is None


def test_a_restart_of_the_producer_skips_one_interval():
    timeline = Timeline()
    timeline.take(scrapes([USUAL] * 3), scrapes([USUAL] * 2, begin=3 * MINUTE))
    assert timeline.values(P90) == [(n * MINUTE, pytest.approx(0.5)) for n in (1, 2, 4)]


def test_buckets_may_arrive_in_any_order_and_mixed_with_the_next_scrape():
    rows = scrapes([USUAL] * 12)
    delays = np.random.default_rng(1).uniform(0, 1.8 * MINUTE, len(rows))
    mixed = sorted(range(21, len(rows)), key=lambda n: rows[n].time_ms + delays[n])
    timeline = Timeline()
    timeline.engine.take(Batch.of([*rows[:21], *(rows[n] for n in mixed)]))
    assert len(numbers(timeline, P90)) >= 8
    assert numbers(timeline, P90) == pytest.approx([0.5] * len(numbers(timeline, P90)))
    assert numbers(timeline, MEAN) == pytest.approx([0.225] * len(numbers(timeline, MEAN)))


def sparse(minute, buckets, counter):
    return [
        Reading(
            Series("wait_seconds_bucket", {"le": le}), START + minute * MINUTE, n, counter, True
        )
        for le, n in buckets.items()
    ]


def test_a_bucket_that_appears_later_counts_from_the_next_lower_one():
    timeline = Timeline()
    timeline.take(
        sparse(0, {"1": 0, "2": 500, "+Inf": 500}, True),
        sparse(1, {"1": 0, "2": 500, "8": 500, "16": 600, "+Inf": 600}, True),
    )
    assert numbers(timeline, P50) == [12]


def test_deltas_are_taken_as_they_are():
    timeline = Timeline()
    timeline.take(
        sparse(0, {"1": 0, "2": 100, "+Inf": 100}, False),
        sparse(1, {"8": 0, "16": 10, "+Inf": 10}, False),
    )
    assert numbers(timeline, P50) == [1.5, 12]


def test_histograms_merge_across_instances():
    table = {"name": "wait", "match": "wait_seconds_bucket", "by": [], "function": "histogram"}
    own = {"match": "wait_seconds_bucket", "ignore": True}
    timeline = Timeline(derive=[table], metrics=[own, {"match": "wait_*", "quantiles": [0.75]}])
    fast = scrapes([[0.05] * 300] * 8, labels={"pod": "a"})
    timeline.take(fast, scrapes([[0.8] * 300] * 8, begin=20_000, labels={"pod": "b"}))
    assert numbers(timeline, Series("wait_rate", {}))[-3:] == pytest.approx([10] * 3)
    assert numbers(timeline, Series("wait_mean", {}))[-3:] == pytest.approx([0.425] * 3)
    assert numbers(timeline, Series("wait_p75", {}))[-3:] == pytest.approx([0.75] * 3)
    assert MEAN.metric not in metrics(timeline)


@pytest.mark.parametrize(
    "settings",
    [
        {"metrics": [{"match": "*_bucket", "ignore": False}]},
        {"rules": [{"name": "slow", "match": "wait_seconds_bucket", "condition": {"above": 9}}]},
    ],
)
def test_buckets_are_judged_where_the_configuration_asks_for_them(settings):
    timeline = Timeline(**settings)
    timeline.take(scrapes([USUAL] * 3))
    assert {"wait_seconds_bucket", MEAN.metric} <= metrics(timeline)


def test_a_histogram_that_stops_is_silent_only_in_its_totals_and_a_stale_one_ends():
    rows = scrapes([USUAL] * 40)
    stopped, ended = Timeline(), Timeline()
    stopped.take(rows)
    ended.take(rows, [row._replace(time_ms=START + 40 * MINUTE, value=STALE) for row in rows[-7:]])
    silent = [
        [a["metric"] for n in range(39, 46) for a in t.tick(n * MINUTE).alerts]
        for t in (stopped, ended)
    ]
    assert silent == [["wait_seconds_sum", "wait_seconds_count"], []]
    assert ended.engine.state.catalog.activity["ended"].sum() == 6
    assert not ended.engine.state.aggregates.histograms


def test_odd_bounds_and_values_do_no_harm():
    timeline = Timeline()
    odd = {"-inf": 1, "nan": 2, "low": 3, "-1": 1e308, "1e400": 1e308}
    for minute, factor in enumerate((1, -1, math.inf, 0, 1)):
        timeline.take(sparse(minute, {le: n * factor for le, n in odd.items()}, True))
    timeline.restart()
    assert len(timeline.values(Series("wait_seconds_bucket", {"le": "low"}))) > 0


def test_sums_that_run_ahead_of_their_buckets_cost_no_quantiles():
    rows = scrapes([USUAL] * 40)
    rows = rows[:7] + sorted(rows[7:], key=lambda row: row.series.metric != "wait_seconds_sum")
    timeline = Timeline()
    timeline.engine.take(Batch.of(rows))
    assert numbers(timeline, P90) == pytest.approx([0.5] * 39)
