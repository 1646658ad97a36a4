"""Pods that come and go without a stale marker stop paging, and hide no outage."""

import pytest

from stream_detector.core.series import Series
from stream_detector.correlate.evidence import Kind
from tests.support.evidence import METRICS, Stage, alert, birth

HOUR, DAY = 60, 1440


def pods(service, *names):
    return [Series(m, {"service": service, "pod": name}) for name in names for m in METRICS]


def start(stage, series, minute):
    stage.take(birth(one, minute) for one in series)
    return series


def stop(stage, series, minute):
    """The pages that the end of these series makes."""
    before = len(stage.pages)
    stage.alerts(series, minute)
    stage.until(minute + 90)
    return stage.pages[before:]


def comes_and_goes(stage, day, service="web", hours=8):
    series = start(stage, pods(service, f"extra {day}"), day * DAY + 8 * HOUR)
    return stop(stage, series, day * DAY + (8 + hours) * HOUR)


def after_days(days, service="web"):
    stage = Stage(pods("web", "w1", "w2", "w3") + pods("db", "d1", "d2"))
    for day in range(days):
        comes_and_goes(stage, day, service)
    return stage


@pytest.mark.parametrize("service", ["web", "a job that has no pod in between"])
def test_the_fourth_end_is_a_notice_and_resolves_the_first_three(service):
    stage = after_days(3, service)
    assert [body["status"] for body in stage.latest] == ["firing"] * 3
    assert comes_and_goes(stage, 3, service) == []
    assert [body["reason"][:14] for body in stage.latest] == ["Ended as usual"] * 3
    (notice,) = stage.on("notices")
    assert (notice["kind"], notice["labels"]["pod"]) == ("turnover", "extra 3")
    assert not any(comes_and_goes(stage, day, service) for day in range(4, 30))
    assert len(comes_and_goes(stage, 60, service)) == 1


def test_a_pod_whose_series_are_found_silent_in_two_parts_is_excused_whole():
    stage = after_days(4)
    series = start(stage, pods("web", "parted"), 4 * DAY)
    stage.alerts(series[:4], 4 * DAY + 300)
    stop(stage, series[4:], 4 * DAY + 300.1)
    assert len(stage.pages) == 3


@pytest.mark.parametrize("service", ["db", "a new one"])
def test_pods_of_another_service_still_page(service):
    assert len(comes_and_goes(after_days(4), 4, service)) == 1


def test_one_lost_pod_in_each_of_several_services_is_no_turnover():
    stage = Stage([one for service in "abc" for one in pods(service, service)])
    assert all(comes_and_goes(stage, day, service) for day, service in enumerate("abcd"))


def test_an_end_that_leaves_fewer_than_ever_pages():
    stage = after_days(4)
    stop(stage, stage.where(pod="w1"), 4 * DAY)
    assert len(comes_and_goes(stage, 4)) == 1


def test_pods_that_were_replaced_after_all_are_no_turnover():
    stage = after_days(0)
    series = start(stage, pods("web", "first"), 0)
    for day in range(1, 6):
        stage.alerts(series, day * DAY)
        series = start(stage, pods("web", f"new {day}"), day * DAY + 10)
    assert (len(stage.pages), stage.on("notices")) == (5, [])


def test_a_rule_pages_for_a_pod_that_ends_as_usual():
    stage = after_days(4)
    series = start(stage, pods("web", "ruled"), 4 * DAY)
    stage.take(alert(one, 4 * DAY + HOUR, rule) for one in series for rule in (None, "too high"))
    assert stage.pages[-1]["rules"] == ["too high"]


def test_a_pod_that_has_been_there_from_the_start_pages_however_many_are_left():
    stage = Stage(pods("web", "w1", "w2", "w3"))
    for day in range(4):
        start(stage, pods("web", f"new {day}"), day * DAY)
    for day in range(4):
        stop(stage, pods("web", f"new {day}"), (14 + day) * DAY)
    start(stage, pods("web", "more", "still more"), 18 * DAY)
    assert len(stop(stage, stage.where(pod="w1"), 19 * DAY)) == 1


def test_a_much_older_pod_pages():
    assert len(comes_and_goes(after_days(4), 4, hours=20)) == 1


def test_an_outage_of_young_pods_pages_each_time():
    stage = Stage(pods("db", "d1"))
    for day in range(8):
        base = pods("web", "w1", "w2") if day < 6 else pods("web", f"a{day}", f"b{day}")
        if day in (0, 6, 7):
            start(stage, base, day * DAY + HOUR)
        if day < 5:
            comes_and_goes(stage, day)
        else:
            assert len(stop(stage, base, day * DAY + 10 * HOUR)) == 1
    assert [body["status"] for body in stage.latest] == ["resolved"] * 3 + ["firing"] * 3


def test_pods_that_came_back_or_were_marked_as_real_are_no_turnover():
    stage = after_days(3)
    stage.change(type="situation_feedback", situation=stage.pages[0]["situation"], verdict="real")
    assert len(comes_and_goes(stage, 3)) == 1
    stage.alerts(pods("web", "extra 1"), 4 * DAY, kind=Kind.RESOLVED)
    start(stage, pods("web", "spare"), 4 * DAY + HOUR)
    assert len(comes_and_goes(stage, 4)) == 1
