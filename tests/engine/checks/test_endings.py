"""Series that stop for a reason that is no fault of theirs."""

import numpy as np
import pytest

from stream_detector.controls import Tick
from stream_detector.core.batch import STALE, Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import MINUTE_MS as MINUTE
from tests.support.timeline import START, Output, Timeline, at, readings

TARGET = {"job": "shop", "instance": "a:80"}
QUEUE, UP = Series("queue", TARGET | {"name": "mail"}), Series("up", TARGET)
NOW = 40 * MINUTE


def scraped(**settings):
    timeline = Timeline(**settings)
    timeline.take(*(readings([1] * 40, step=MINUTE, series=series) for series in (QUEUE, UP)))
    timeline.tick(NOW - MINUTE)
    return timeline


def run(timeline, minutes, up=None, blocked=()):
    """The queue's alerts in these minutes, in each of which `up` has this value."""
    output = Output()
    for offset in (NOW + minute * MINUTE for minute in minutes):
        output += timeline.take([] if up is None else [Reading(UP, START + offset, up)])
        output += timeline.engine.apply(Tick(now=START + offset, since=START, blocked=blocked))
    return [(a["rule"], a["status"]) for a in output.alerts if a["metric"] == "queue"]


def marker(series, offset=NOW):
    return [Reading(series, START + offset, STALE)]


def test_a_stale_marker_ends_a_series_and_its_alerts_quietly():
    timeline = scraped(rules=[{"name": "any", "match": "queue", "condition": {"above": 0}}])
    timeline.take(marker(QUEUE))
    timeline.restart()
    assert run(timeline, range(20), up=1) == [("any", "resolved")]
    assert timeline.engine.counts["missing"] == 0
    timeline.tick(9 * DAY)
    assert timeline.ask.describe(QUEUE.key) is None


def test_an_ended_series_that_returns_can_go_silent_again():
    timeline = scraped()
    timeline.take(marker(QUEUE))
    assert run(timeline, range(3)) == []
    timeline.take(readings([1] * 3, NOW + 3 * MINUTE, MINUTE, QUEUE))
    assert run(timeline, range(5, 15)) == [("silence", "firing")]


@pytest.mark.parametrize("then", [1, STALE], ids=["is back without it", "is removed"])
def test_a_series_whose_target_is_down_is_silent_until_the_target(then):
    timeline = scraped(defaults={"silence_after": "2m"})
    timeline.take(marker(QUEUE))
    timeline.tick(NOW - 1000)
    assert run(timeline, range(5), up=0) == [("silence", "firing")]
    timeline.restart()
    assert run(timeline, range(5, 10), up=then) == [("silence", "resolved")]


def test_another_targets_failure_does_not_count():
    timeline = scraped()
    timeline.take(marker(QUEUE), [Reading(Series("up", TARGET | {"job": "db"}), START + NOW, 0)])
    assert run(timeline, range(10)) == []


def test_a_marker_starts_no_series_and_an_old_one_ends_none():
    timeline = scraped()
    timeline.take(marker(Series("new", {})), marker(QUEUE, 5 * MINUTE))
    assert timeline.ask.series_count() == 2
    assert run(timeline, range(10)) == [("silence", "firing")]


def test_an_outage_of_the_source_is_no_silence_and_the_wait_starts_anew_after_it():
    timeline = scraped()
    span = {"start": at(NOW), "end": at(NOW + 10 * MINUTE)}
    timeline.tell(kind="outage", effect="expect_silence", **span)
    assert run(timeline, range(12)) == []
    assert run(timeline, range(12, 15)) == [("silence", "firing")]


def test_values_are_judged_and_learned_as_usual_while_silence_is_expected():
    timeline = Timeline()
    timeline.tell(kind="outage", effect="expect_silence", start=at(0), end=at(DAY))
    output = timeline.take(readings([*np.random.default_rng(0).normal(9, 1, 99), 500]))
    assert (output.alerts[-1]["value"], output.anomalies[-1]["events"]) == (500, [])


@pytest.mark.parametrize(("mask", "is_held"), [(0b0011, True), (0b0110, False), (0, True)])
def test_a_blocked_input_holds_back_the_silence_of_its_own_series_only(mask, is_held):
    timeline = Timeline()
    batch = Batch.of(readings([1] * 40, step=MINUTE, series=QUEUE))
    timeline.engine.take(batch, np.full(40, mask, np.uint64))
    timeline.restart()
    during, after = run(timeline, range(10), blocked=(0b0011,)), run(timeline, range(10, 15))
    assert (after if is_held else during) == during + after == [("silence", "firing")]


def test_a_blocked_input_closes_no_window_and_expires_nothing():
    timeline = Timeline(defaults={"window": "1m"}, limits={"expire_after": "5m"})
    timeline.engine.take(Batch.of([Reading(QUEUE, START + NOW, 7)]), np.array([3], np.uint64))
    run(timeline, range(20), blocked=(3,))
    assert timeline.values(QUEUE) == []
    timeline.take([Reading(QUEUE, START + NOW + 1000, 2)])
    run(timeline, range(20, 23))
    assert timeline.values(QUEUE)[0] == (NOW, 9)
