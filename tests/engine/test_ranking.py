import pytest

from stream_detector.core.series import Series
from stream_detector.engine.history import History
from tests.support.timeline import DAY, START, STEP, Timeline, readings, wave

HOUR = 12 * STEP
END = 4 * DAY


def named(name):
    return Series(name, {})


def ranked(timeline, start, end, search=""):
    steps = timeline.ask.ranking(START + start, START + end, search, 100)
    try:
        while True:
            next(steps)
    except StopIteration as finished:
        return {one["metric"]: one for one in finished.value[0]}


def changed(name, start, end, change):
    series = named(name)
    return wave(0, start, series) + wave(start, end, series, change) + wave(end, END, series)


def test_lasting_changes_outrank_mild_ones_which_outrank_quiet_series():
    timeline, start = Timeline(), END - 3 * HOUR
    timeline.take(
        changed("collapsed", start, start + HOUR, lambda value: value / 10),
        changed("mild", start, start + HOUR, lambda value: value + 6),
        changed("later", start + HOUR, END, lambda value: value * 5),
        wave(0, start, named("stopped")),
        readings([7] * (END // STEP), series=named("flat")),
    )
    found = ranked(timeline, start, start + HOUR)
    first = [(name, one["direction"]) for name, one in found.items()]
    assert set(first[:2]) == {("collapsed", "down"), ("stopped", "silent")}
    assert first[2] == ("mild", "up")
    assert found["mild"]["score"] < 1 < found["collapsed"]["score"]
    assert found["collapsed"]["value"] == pytest.approx(found["collapsed"]["before"] / 10, rel=0.2)
    assert found["flat"]["score"] == 0
    assert list(ranked(timeline, start, start + HOUR, "*l*d")) == ["collapsed", "mild"]
    assert ranked(timeline, -9 * DAY, -8 * DAY) == {}


def test_a_period_that_runs_into_the_future_makes_no_series_silent():
    timeline = Timeline()
    timeline.take(wave(0, DAY))
    assert ranked(timeline, DAY - HOUR, 2 * DAY)["orders"]["direction"] != "silent"


def test_a_series_that_is_warming_up_is_compared_with_the_time_before():
    timeline = Timeline()
    timeline.take(
        readings([5, 6, 5, 6, 50, 51, 50, 52], series=named("jumped")),
        readings([5, 6, 5, 6, 5, 6, 6, 6], series=named("steady")),
    )
    found = ranked(timeline, 4 * STEP, 8 * STEP)
    assert found["jumped"]["score"] > 1 > found["steady"]["score"]
    assert (found["jumped"]["expected"], found["jumped"]["anomalous"]) == (5.5, False)


def test_hourly_means_stand_in_for_raw_values_that_have_expired():
    timeline = Timeline(history={"keep_raw": "6h"})
    timeline.engine.state.history = History(timeline.config.history, timeline.store, 256)
    start = 3 * DAY
    timeline.take(
        changed("doubled", start, start + HOUR, lambda value: value * 2),
        wave(0, END, named("quiet")),
    )
    found = ranked(timeline, start + STEP, start + 6 * STEP)
    assert found["doubled"]["score"] > 1 > found["quiet"]["score"]
