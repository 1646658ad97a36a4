import numpy as np

from stream_detector.core.batch import Reading
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.core.times import SECOND_MS as SECOND
from tests.support.timeline import (
    ORDERS,
    START,
    Timeline,
    at,
    readings,
    warmed_up,
)

END = 100 * MINUTE


def live(minutes=range(101), **settings):
    """A series that has reported in each of `minutes`, as the clock ran."""
    timeline = Timeline(**settings)
    for minute in minutes:
        timeline.take(readings([5], minute * MINUTE))
        timeline.tick(minute * MINUTE + SECOND)
    return timeline


def test_a_regular_series_that_stops_raises_one_incident_and_resolves_when_it_returns():
    timeline = live()
    assert not timeline.tick(END + 2 * MINUTE)
    output = timeline.tick(END + 4 * MINUTE)
    assert output.statuses() == [("silence", "firing")]
    assert output.anomalies[0]["value"] is None
    assert (
        output.alerts[0]["reason"]
        == f"No value since {at(END)}, though one usually comes every 1m."
    )
    timeline.restart()
    assert not timeline.tick(END + HOUR)
    assert timeline.take(readings([5], END + HOUR)).statuses() == [("silence", "resolved")]


def test_the_wait_begins_anew_after_an_outage_or_a_restart():
    timeline, back = live(), END + 5 * HOUR
    assert not timeline.tick(back + MINUTE, since=back)
    assert timeline.tick(back + 4 * MINUTE, since=back).statuses() == [("silence", "firing")]


def test_loaded_history_that_ends_raises_nothing():
    timeline = warmed_up()
    assert not timeline.tick(30 * DAY) + timeline.tick(31 * DAY)


def test_an_irregular_series_is_never_silent():
    minutes = np.cumsum(np.random.default_rng(1).geometric(0.1, 200)).tolist()
    assert not live(minutes).tick(minutes[-1] * MINUTE + DAY)


def test_a_gap_that_has_come_three_times_is_a_habit():
    timeline = live([day * 1440 + minute for day in range(4) for minute in range(60)])
    assert not timeline.tick(4 * DAY)
    assert timeline.tick(5 * DAY).statuses() == [("silence", "firing")]


def test_missing_values_show_that_the_producer_is_alive():
    timeline = live()
    for minute in range(101, 120):
        assert not timeline.take(readings([np.nan], minute * MINUTE))
        assert not timeline.tick(minute * MINUTE + SECOND)


def test_silence_waits_for_the_end_of_maintenance():
    timeline = live()
    timeline.tell(kind="maintenance", start=at(END), end=at(END + HOUR))
    assert not timeline.tick(END + 59 * MINUTE)
    assert timeline.tick(END + HOUR).statuses() == [("silence", "firing")]


def test_silence_can_be_turned_off_or_given_its_own_wait():
    assert not live(defaults={"silence": False}).tick(END + DAY)
    timeline = live(defaults={"silence_after": "1h"})
    assert not timeline.tick(END + 59 * MINUTE)
    assert timeline.tick(END + 61 * MINUTE).statuses() == [("silence", "firing")]


def test_a_rule_can_answer_silence_with_a_command_that_has_not_expired():
    action = {"action": "start", "target": "web-1", "process": "shop"}
    timeline = live(rules=[{"name": "gone", "condition": {"silence": True}, "actions": [action]}])
    assert timeline.tick(END + 10 * MINUTE).commands[0]["expires_at"] == at(END + 15 * MINUTE)


def test_an_incident_ends_when_no_more_values_come():
    timeline = warmed_up(defaults={"silence": False})
    assert timeline.take(readings([9000], 7 * DAY)).statuses() == [("anomaly", "firing")]
    assert not timeline.tick(7 * DAY) + timeline.tick(7 * DAY + 5 * HOUR)
    assert timeline.tick(8 * DAY).statuses() == [("anomaly", "resolved")]


def test_an_idle_series_expires_and_its_slot_starts_clean():
    timeline, other = live(limits={"expire_after": "2d", "max_series": 1}), Series("other", {})
    timeline.tell(kind="maintenance", match="other", start=at(3 * DAY), end=at(4 * DAY))
    timeline.tick(DAY)
    assert timeline.tick(3 * DAY).statuses() == [("silence", "resolved")]
    timeline.restart()
    assert timeline.ask.describe(ORDERS.key) is None
    timeline.take(readings([7], 3 * DAY, series=other))
    assert timeline.values(other) == [(3 * DAY, 7)]


def test_a_flood_of_label_values_is_refused_and_pushes_nothing_out():
    timeline = warmed_up(limits={"max_series": 10, "max_series_per_metric": 5})
    flood = [Reading(Series("hits", {"user": str(n)}), START + 7 * DAY, 1) for n in range(100)]
    output = timeline.take(
        flood, readings([9000], 7 * DAY), readings([1], 7 * DAY, series=Series("new", {}))
    )
    assert [row for row, _ in timeline.outcome.refused] == list(range(5, 100))
    assert "limits.max_series_per_metric is 5" in timeline.outcome.refused[0][1]
    assert output.statuses() == [("anomaly", "firing")]
    assert timeline.ask.series_count() == 7
    timeline.take([Reading(Series(f"m{n}", {}), START + 7 * DAY, 1) for n in range(5)])
    assert [error for _, error in timeline.outcome.refused] == 2 * [
        "no room for a new series: limits.max_series is 10"
    ]


def test_series_that_never_got_going_make_room_early():
    timeline = live()
    timeline.take(readings([1], END, series=Series("once", {})))
    timeline.tick(END + MINUTE)
    timeline.tick(END + 4 * DAY)
    assert [series["metric"] for series in timeline.ask.series()[0]] == ["orders"]
