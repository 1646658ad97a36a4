"""What keeps moving a fleet at one time of day stops paging, and hides little else."""

import numpy as np
import pytest

from stream_detector.correlate.past import memory
from tests.support.evidence import Stage, deviation, fleet, minute_of
from tests.support.fleets import Fleet

DAY = 1440
JOB = "cpu", "load"


def after_runs(days, series=None, minutes=(120, 100, 135, 110, 125)):
    stage = Stage(fleet(12))
    for day, minute in zip(days, minutes, strict=False):
        run(stage, day * DAY + minute, series)
    return stage


def run(stage, minute, series=None, length=10):
    """The pages that one run makes."""
    before = len(stage.pages)
    stage.stay_off(stage.where(*JOB, **series or {}), minute, minute + length)
    stage.until(minute + length + 90)
    return stage.pages[before:]


@pytest.mark.parametrize("days", [(0, 1, 2, 3), (0, 7, 14, 21), (0, 4, 8, 12, 16, 20)])
def test_a_routine_gives_one_notice_in_place_of_a_page(days):
    stage = after_runs(days[:-1])
    assert (len(stage.pages), stage.on("notices")) == (len(days) - 1, [])
    assert run(stage, days[-1] * DAY + 115) == []
    (notice,) = stage.on("notices")
    assert (notice["kind"], notice["text"]) == (
        "routine",
        f"Not paged: 24 series are off as at about this time on {len(days) - 1} earlier days."
        f" If that is a fault, mark the situation {stage.pages[-1]['situation']} as real.",
    )


def test_a_routine_lasts_while_it_comes_and_is_forgotten_when_it_stops(monkeypatch):
    monkeypatch.setattr(memory, "MOST_REMEMBERED", 27)
    stage = after_runs(range(3))
    assert not any(run(stage, day * DAY + 120) for day in range(3, 30))
    (page,) = run(stage, 50 * DAY + 120)
    paged = {earlier["situation"] for earlier in stage.pages[:3]}
    assert {similar["situation"] for similar in page["similar"]} == paged


def test_the_same_at_another_time_pages():
    assert len(run(after_runs(range(3)), 3 * DAY + 300)) == 1


def test_other_symptoms_at_that_time_page():
    stage = after_runs(range(3))
    stage.off(stage.where("errors", "latency"), 3 * DAY + 120)
    assert len(stage.pages) == 4


@pytest.mark.parametrize(("significance", "pages"), [(2.5, 0), (4, 1)])
def test_only_a_mild_dip_is_taken_for_a_late_run(significance, pages):
    stage = after_runs(range(3))
    dips = (deviation(series, 3 * DAY + 120, direction="down") for series in stage.where(*JOB))
    stage.take(dip._replace(significance=significance) for dip in dips)
    assert len(stage.pages) == 3 + pages


def test_a_run_that_goes_on_for_too_long_pages():
    (page,) = run(after_runs(range(3)), 3 * DAY + 120, length=60)
    assert minute_of(page) == 3 * DAY + 150


def test_a_run_that_is_far_worse_pages_at_once():
    stage = after_runs(range(3))
    stage.take(deviation(s, 3 * DAY + 120)._replace(significance=6) for s in stage.where(*JOB))
    assert minute_of(stage.pages[-1]) == 3 * DAY + 120


def test_a_rule_pages_during_a_routine():
    stage = after_runs(range(3))
    stage.alerts(stage.where(*JOB), 3 * DAY + 120, "busy")
    assert stage.pages[-1]["rules"] == ["busy"]


def test_what_was_marked_as_real_goes_on_paging():
    stage = after_runs(range(3))
    stage.change(type="situation_feedback", situation=stage.pages[0]["situation"], verdict="real")
    assert len(run(stage, 3 * DAY + 120)) == 1


def test_one_host_makes_no_routine():
    host = {"host": "h1"}
    assert len(run(after_runs(range(4), host), 4 * DAY + 120, host, length=30)) == 1


def test_what_comes_at_all_times_of_day_makes_no_routine():
    stage = Stage(fleet(12))
    runs = [day * DAY + minute for day in range(5) for minute in (120, 600, 1100)]
    assert [len(run(stage, minute)) for minute in runs] == [1] * len(runs)


def test_a_fleets_job_with_a_loose_start_stops_paging_and_a_fault_does_not():
    made, starts = Fleet(fleet(12), 21), np.random.default_rng(0).uniform(110, 130, 21)
    for day, minute in enumerate(starts):
        made.scale(day * DAY + minute, 30, 1.5, *JOB)
    made.scale(19.5 * DAY, 30, 1.5, *JOB)
    assert [minute_of(page) for page in made.pages() if minute_of(page) > 7 * DAY] == [19.5 * DAY]
