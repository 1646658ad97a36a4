import pytest

from stream_detector.core.batch import Reading
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.core.times import SECOND_MS as SECOND
from tests.support.timeline import (
    ORDERS,
    START,
    Timeline,
)


def windowed(function="sum"):
    return Timeline(defaults={"window": "1m", "window_function": function})


def events(*pairs):
    return [Reading(ORDERS, START + second * SECOND, value) for second, value in pairs]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        ("sum", [(0, 9), (MINUTE, 0), (2 * MINUTE, 4)]),
        ("count", [(0, 3), (MINUTE, 0), (2 * MINUTE, 1)]),
        ("mean", [(0, 3), (2 * MINUTE, 4)]),
    ],
)
def test_events_are_reduced_to_one_value_a_window(function, expected):
    timeline = windowed(function)
    timeline.take(events((1, 2), (1, 2), (59, 5), (125, 4), (195, 1)))
    assert timeline.values() == expected


def test_a_straggler_counts_within_the_grace_and_is_late_after_it():
    timeline = windowed()
    for event in events((1, 1), (65, 1), (58, 10), (71, 1), (59, 100)):
        timeline.take([event])
    assert timeline.values() == [(0, 11)]
    assert timeline.engine.counts["late"] == 1


def test_when_live_events_stop_the_clock_closes_windows_with_zeros():
    timeline = windowed()
    timeline.take(events((30, 5)))
    timeline.tick(31 * SECOND)
    timeline.restart()
    timeline.tick(65 * SECOND)
    assert timeline.values() == []
    timeline.tick(200 * SECOND)
    assert timeline.values() == [(0, 5), (MINUTE, 0), (2 * MINUTE, 0)]


def test_ticks_do_not_cut_short_history_that_is_being_loaded():
    timeline = windowed()
    for n, event in enumerate(events((1, 1), (30, 1), (50, 1), (70, 7))):
        timeline.take([event])
        timeline.tick(30 * DAY + n * SECOND)
    timeline.tick(31 * DAY)
    assert timeline.values() == [(0, 3), (MINUTE, 7)]


def test_a_very_long_gap_is_not_filled():
    timeline = windowed()
    timeline.take(events((1, 1), (86_400, 2), (86_500, 3)))
    assert timeline.values() == [(0, 1), (DAY, 2)]
