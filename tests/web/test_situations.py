"""Situations, groups, swim lanes and rankings in the API, with 600 open incidents."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

from stream_detector.controls import SituationFeedback
from stream_detector.core.batch import Reading
from stream_detector.core.series import Series
from stream_detector.core.times import format_time, parse_time
from tests.web.fleet import BLIP, BLIP_AT, DRIFT_AT, DRIFTING, FAULT, METRICS, MINUTE, NOW


def ids(page):
    return [one["situation"] for one in page["situations"]]


def test_open_situations_come_first_and_can_be_filtered(fleet):
    assert [one["situation"] for one in fleet.pages("situations", limit=1)] == ["zone-b", "earlier"]
    page = fleet.get("situations", status="resolved")
    assert (ids(page), page["firing"]) == (["earlier"], 1)
    assert ids(fleet.get("situations", min_severity="critical")) == ["zone-b"]
    assert ids(fleet.get("situations", q='latency{host="h-1"}')) == ["earlier"]
    assert ids(fleet.get("situations", end=format_time(FAULT))) == ["earlier"]


def test_a_situation_gives_its_course_and_its_incidents_point_back(fleet):
    detail = fleet.get("situations/zone-b")
    assert [(m["status"], m["series"]) for m in detail["messages"]] == [
        ("firing", 60),
        ("updated", 600),
    ]
    incident = detail["situation"]["members"][0]["incident"]
    assert fleet.get(f"incidents/{incident}")["situation"] == detail["situation"]
    assert fleet.call("GET", "situations/unknown").status == 404


def test_feedback_is_submitted_only_for_a_known_situation(fleet):
    feedback = {"situation": "earlier", "verdict": "false_alarm"}
    assert fleet.post("situations/feedback", feedback) == {"id": "earlier"}
    refused = fleet.call("POST", "situations/feedback", feedback | {"situation": "unknown"})
    assert (refused.status, refused.body["field"]) == (404, "situation")
    assert fleet.worker.changes[-1] == SituationFeedback(**feedback)


def test_prometheus_sees_the_open_situations_and_where_they_are(fleet):
    samples = [
        (sample.name.removeprefix("stream_detector_"), sample.labels, sample.value)
        for family in text_string_to_metric_families(fleet.send("GET", "/metrics").body.decode())
        for sample in family.samples
    ]
    assert ("open_situations", {"severity": "critical"}, 1) in samples
    assert ("open_situations", {"severity": "warning"}, 0) in samples
    labels = {"situation": "zone-b", "severity": "critical", "zone": "b"}
    assert [s for s in samples if s[0] == "situation_series"] == [("situation_series", labels, 600)]


@pytest.mark.parametrize(
    ("search", "series", "incidents"),
    [
        ('errors{zone="b"}', 60, 60),
        ("errors host", 132, 120),
        ("*_seconds host=h-00", 20, 20),
        ('{host=~"h-00[12]|h-065"}', 30, 20),
    ],
)
def test_one_search_serves_series_and_incidents(fleet, search, series, incidents):
    assert fleet.get("series", q=search, limit=1)["total"] == series
    assert fleet.get("incidents", q=search, limit=1)["firing"] == incidents


def test_a_whole_name_comes_first_on_every_page(fleet):
    fleet.worker.take([Reading(Series("db_errors", {}), NOW, 1.0)])
    found = [one["metric"] for one in fleet.pages("series", q="errors", limit=25)]
    assert found == ["errors"] * 66 + ["db_errors"] + ["errors_5xx"] * 66


def test_groups_count_everything_and_not_one_page(fleet):
    found = fleet.get("incidents/groups", status="firing")
    assert (found["by"], found["labels"]) == ("zone", ["zone", "host"])
    assert [(g["value"], g["count"]) for g in found["groups"]] == [("b", 600)]
    by_metric = fleet.get("anomalies/groups", by="__name__", q='{zone="b"}', limit=3)
    assert ([g["value"] for g in by_metric["groups"]], by_metric["total"]) == (METRICS[:3], 10)


def test_lanes_show_the_fault_spreading(fleet):
    span = {"start": format_time(NOW - 60 * MINUTE), "end": format_time(FAULT + 3 * MINUTE)}
    failed, sound = fleet.get("anomalies/groups", by="zone", width="1m", **span)["groups"]
    assert [cell["series"] for cell in failed["cells"]] == [60, 120, 180]
    assert parse_time(sound["cells"][0]["start"]) == BLIP_AT


@pytest.mark.parametrize(("start_ms", "first"), [(BLIP_AT - MINUTE, BLIP), (DRIFT_AT, DRIFTING)])
def test_a_period_is_ranked_across_shards(fleet, start_ms, first):
    span = {"start": format_time(start_ms), "end": format_time(start_ms + 10 * MINUTE)}
    found = fleet.get("ranking", q="host", limit=5, **span)
    assert (found["series"][0]["metric"], found["series"][0]["labels"]) == first
    assert (found["total"], len(found["series"])) == (660, 5)
    assert found["series"][0]["anomalous"] == (first == BLIP)
