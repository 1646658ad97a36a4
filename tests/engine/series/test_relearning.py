import numpy as np
import pytest

from stream_detector.core.batch import Batch
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from stream_detector.core.times import MINUTE_MS as MINUTE
from tests.support.timeline import ORDERS, START, STEP, Output, Timeline, wave

# The live values begin on a Wednesday. Only the history shows that Saturdays are quiet.
LIVE, NOW, SATURDAY = 23 * DAY, 25 * DAY, 26 * DAY


def shop(series, is_counter):
    rows = wave(0, 27 * DAY, series)
    values = np.array([r.value * (0.3 if (r.time_ms - START) // DAY % 7 == 5 else 1) for r in rows])
    values = np.cumsum(np.round(values * 300)) if is_counter else values
    return [r._replace(value=v, counter=is_counter) for r, v in zip(rows, values, strict=True)]


def between(rows, begin, end):
    return [row for row in rows if begin <= row.time_ms - START < end]


def settle(timeline, rows):
    output = Output()
    for offset in range(NOW, NOW + 4 * STEP, STEP):
        output += timeline.take(between(rows, offset, offset + STEP)) + timeline.tick(offset)
    return output


@pytest.mark.parametrize("is_counter", [False, True])
@pytest.mark.parametrize("history_ends", [LIVE, NOW])
def test_a_live_series_relearns_from_history_and_is_watched_meanwhile(is_counter, history_ends):
    rows, timeline = shop(ORDERS, is_counter), Timeline()
    timeline.take(between(rows, LIVE, NOW - STEP))
    timeline.tell(type="relearn", match="orders")
    assert not timeline.take(between(rows, 0, 10 * DAY))
    timeline.restart()
    timeline.take(between(rows, NOW - STEP, NOW))
    assert timeline.outcome.judged[0].usable.all()
    assert not timeline.take(between(rows, 10 * DAY, min(history_ends, NOW - HOUR)))
    output = settle(timeline, rows)
    assert [notice["kind"] for notice in output.notices] == ["series_relearned"]
    output += timeline.take(between(rows, NOW + 4 * STEP, SATURDAY + DAY))
    assert output.alerts == []
    times = [offset for offset, _ in timeline.values()]
    assert times[0] < LIVE
    assert len(times) == len(set(times))
    assert not timeline.engine.state.relearning.learners


def test_without_a_request_history_is_skipped_and_the_user_is_told():
    rows, timeline = shop(ORDERS, False), Timeline()
    timeline.take(between(rows, LIVE, NOW))
    timeline.take(between(rows, 0, 10 * DAY))
    timeline.restart()
    [notice] = settle(timeline, rows).notices
    assert (notice["kind"], notice["count"], notice["cause"]) == ("values_skipped", 2880, "late")
    assert "--relearn" in notice["text"]
    [tally] = timeline.engine.state.skipped.summary()
    assert (tally.metric, tally.count, tally.time_ms) == ("orders", 2880, START + 10 * DAY - STEP)
    assert timeline.take(between(rows, NOW + 4 * STEP, SATURDAY + DAY)).alerts


def test_a_derived_series_relearns_with_its_inputs():
    table = {"name": "all_orders", "match": "orders", "by": []}
    rows = [row for n in "ab" for row in shop(Series("orders", {"shop": n}), True)]
    timeline = Timeline(derive=[table], metrics=[{"match": "orders", "ignore": True}])
    timeline.take(between(rows, LIVE, NOW))
    timeline.tell(type="relearn", match="orders")
    timeline.take(between(rows, 0, LIVE))
    assert [(n["kind"], n["metric"]) for n in settle(timeline, rows).notices] == [
        ("series_relearned", "all_orders")
    ]
    assert not timeline.take(between(rows, NOW + 4 * STEP, SATURDAY + DAY)).alerts


def test_too_little_history_changes_nothing_and_a_request_lapses():
    rows, timeline = shop(ORDERS, False), Timeline()
    timeline.take(between(rows, LIVE, NOW))
    timeline.tell(type="relearn", match="orders")
    timeline.engine.take(Batch.of(rows[:5]))
    [notice] = settle(timeline, rows).notices
    assert (notice["kind"], "5 past values" in notice["text"]) == ("change_refused", True)
    assert not timeline.ask.describe(ORDERS.key)["warming_up"]
    timeline.tick(NOW + 61 * MINUTE)
    assert not timeline.engine.state.relearning.requests


def test_past_the_limit_history_is_reported_and_an_operators_special_model_stays(monkeypatch):
    monkeypatch.setattr("stream_detector.engine.series.relearning.MOST_LEARNERS", 1)
    rows, timeline = shop(ORDERS, False) + shop(Series("visits", {}), False), Timeline()
    timeline.take(between(rows, LIVE, NOW))
    timeline.tell(type="add_special_model", schedule="every Sunday", **ORDERS._asdict())
    timeline.tell(type="relearn", match="*")
    timeline.take(between(rows, 0, DAY))
    notices = {notice["metric"]: notice["kind"] for notice in settle(timeline, rows).notices}
    assert notices == {"orders": "series_relearned", "visits": "values_skipped"}
    assert [each["name"] for each in timeline.ask.describe(ORDERS.key)["special_models"]] == [
        "every Sunday"
    ]
