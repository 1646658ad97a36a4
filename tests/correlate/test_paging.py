"""What is worth a page, and what is not."""

import pytest

from stream_detector.controls import LoadSettings
from stream_detector.core.series import Series
from stream_detector.correlate.evidence import Kind, Report
from tests.support.evidence import Stage, birth, deviation, fleet, minute_of

ORDERS = Series("orders", {})


def test_a_fault_fires_once_says_where_it_is_and_resolves_once():
    stage = Stage()
    stage.off(stage.where("latency", "errors", zone="b"), 10)
    stage.until(69)
    assert stage.correlator.firing == 1
    stage.until(200)
    firing, resolved = stage.on("situations")
    assert (firing["status"], minute_of(firing), firing["ended_at"]) == ("firing", 10, None)
    assert (firing["labels"], firing["series"], firing["severity"]) == (
        {"zone": "b"},
        40,
        "warning",
    )
    assert firing["reason"] == "errors and latency rose in 40 series at zone=b."
    assert (resolved["status"], minute_of(resolved)) == ("resolved", 70)
    assert (minute_of(resolved, "ended_at"), stage.correlator.firing) == (10, 0)


def test_lone_blips_are_no_page_even_when_several_coincide():
    stage = Stage()
    stage.off(stage.series[::43], 10)
    stage.until(200)
    assert stage.messages == []


def test_many_series_that_stay_inside_their_bands_add_up():
    stage = Stage()
    stage.off(stage.where("cpu", "load", service="s1"), 10, surprise=0.3)
    (page,) = stage.pages
    assert page["labels"] == {"service": "s1"}
    assert {member["incident"] for member in page["members"]} == {None}


def test_the_weak_evidence_that_a_large_fleet_always_has_is_no_page():
    stage = Stage(fleet(6000, ["cpu"]), restarts=False)
    stage.off(stage.series[::25], 10, surprise=0.2)
    assert stage.pages == []


@pytest.mark.parametrize(("like", "pages"), [(None, 1), ("one quantity", 0)])
def test_series_that_always_move_together_are_one_witness(like, pages):
    stage = Stage()
    stage.off(stage.where(host="h1"), 10, like=like)
    assert len(stage.pages) == pages


def test_series_sampled_at_other_moments_are_pooled_but_old_evidence_runs_out():
    for gap, pages in ((0.5, 1), (3, 0)):
        stage = Stage()
        for n, series in enumerate(stage.where("cpu", "load", "memory", host="h1")):
            stage.off([series], 10 + n * gap)
        assert len(stage.pages) == pages


@pytest.mark.parametrize(("hosts", "pages"), [(2, 1), (60, 0)])
def test_a_larger_fleet_needs_more_evidence(hosts, pages):
    stage = Stage(fleet(hosts))
    stage.off(stage.where("cpu", "load", host="h1"), 10)
    assert len(stage.pages) == pages


def test_a_lone_series_pages_when_it_stays_off_and_sooner_if_its_metric_has_no_other():
    stage = Stage([*fleet(), ORDERS])
    stage.stay_off([ORDERS], 0, 30)
    stage.stay_off(stage.where("memory", host="h4"), 200, 230)
    orders, memory = stage.pages
    assert (minute_of(orders), orders["labels"], orders["reason"]) == (10, {}, "orders: It is off.")
    assert (minute_of(memory), minute_of(memory, "started_at")) == (219, 200)
    assert memory["labels"] == {"host": "h4", "service": "s0", "zone": "b"}


def test_a_series_without_labels_does_not_draw_in_the_noise_of_all_others():
    stage = Stage([*fleet(), ORDERS])
    stage.stay_off([ORDERS], 0, 12)
    stage.take([deviation(ORDERS, 12, lasting=12), deviation(stage.series[0], 12)])
    stage.until(200)
    assert [body["series"] for body in stage.latest] == [1]


def test_any_anomaly_of_the_only_series_pages():
    stage = Stage([ORDERS])
    stage.off([ORDERS], 5, surprise=0.9)
    assert stage.pages == []
    stage.off([ORDERS], 10)
    assert len(stage.pages) == 1


@pytest.mark.parametrize(("sensitivity", "series", "pages"), [(2, 2, 1), (1, 4, 1), (0.5, 4, 0)])
def test_sensitivity_makes_it_page_more_or_less(sensitivity, series, pages):
    stage = Stage(situations={"sensitivity": sensitivity})
    stage.off(stage.where(host="h1")[:series], 10)
    assert len(stage.pages) == pages


def test_reloaded_settings_are_followed_and_outlast_a_restart():
    stage = Stage()
    stage.off(stage.where("cpu", host="h5"), 9)
    table = {"sensitivity": 2, "separate_by": ["zone"]}
    stage.send(Report(changes=[LoadSettings(settings={"situations": table})]))
    stage.off(stage.where("cpu", "load", host="h1") + stage.where("cpu", "load", host="h2"), 10)
    assert sorted(page["labels"]["zone"] for page in stage.pages) == ["b", "c"]


def test_series_that_go_silent_together_are_one_situation_until_they_are_back():
    stage = Stage()
    stage.alerts(stage.where("cpu", "load", "memory", host="h1"), 10)
    stage.alerts(stage.where("errors", "requests", "latency", host="h4"), 11)
    stage.until(1000)
    assert [(body["status"], body["series"]) for body in stage.latest] == [("updated", 6)]
    assert "went silent" in stage.pages[0]["reason"]
    stage.alerts(stage.where(zone="b", service="s0"), 1001, kind=Kind.RESOLVED)
    stage.off(stage.where(host="h1"), 1002)
    stage.until(1100)
    assert [body["status"] for body in stage.latest] == ["resolved"]


def test_a_lone_silence_pages_later_unless_the_series_was_short_lived():
    stage, job = Stage(), Series("cpu", {"job": "once"})
    stage.take([birth(job, 0)])
    stage.alerts([job], 20)
    stage.alerts(stage.where("memory", host="h1"), 100)
    stage.until(5000)
    (page,) = stage.pages
    assert page["labels"]["host"] == "h1"
    assert 115 <= minute_of(page) <= 120


def renamed(series, **labels):
    return Series(series.metric, {**series.labels, "host": series.labels["host"] + "x", **labels})


@pytest.mark.parametrize("head_start", [0, 10])
def test_series_that_a_rollout_replaces_are_no_situation(head_start):
    stage = Stage(restarts=False)
    for minute in range(100, 180):
        stage.take([birth(ORDERS, minute)])
        if (n := (minute - 100) // 3) < 15 and minute % 3 == 1:
            stage.take(birth(renamed(series), minute) for series in stage.where(host=f"h{n}"))
        if 0 <= (n := (minute - 103 - head_start) / 3) < 15 and n == int(n):
            stage.alerts(stage.where(host=f"h{int(n)}"), minute)
    stage.until(5000)
    assert stage.messages == []


def test_a_host_that_fails_during_a_rollout_still_pages():
    stage = Stage()
    stage.take(birth(renamed(series), 100) for series in stage.where(host="h0"))
    stage.alerts(stage.where(host="h0") + stage.where(host="h3") + stage.where(host="h30"), 103)
    assert [page["series"] for page in stage.pages] == [12]


def test_a_successor_that_comes_late_resolves_the_silence():
    stage = Stage()
    stage.alerts(stage.where(host="h0"), 100)
    stage.take(birth(renamed(series), 110) for series in stage.where(host="h0"))
    stage.until(170)
    assert [body["status"] for body in stage.latest] == ["resolved"]
