from stream_detector.core.times import MINUTE_MS, format_time
from stream_detector.report.groups import group_anomalies, group_incidents
from stream_detector.report.selection import Selection
from tests.support.outputs import NOON, anomaly, store

ODD = 'a "label".$[0]'


def test_groups_go_by_series_so_that_one_noisy_series_does_not_lead(log):
    store(log, *(anomaly(NOON + n, "i0", "cpu", {ODD: "noisy"}) for n in range(9)))
    store(log, *(anomaly(NOON, f"i{m}", m, {ODD: "broad"}, significance=4) for m in "ab"))
    store(log, anomaly(NOON + MINUTE_MS, "ia", "a", {ODD: "broad"}, significance=None))
    store(log, anomaly(NOON, "i1", "cpu", {}))
    found = group_anomalies(log, Selection(), None, 10, MINUTE_MS)
    assert (found["by"], found["total"]) == (ODD, 3)
    assert [(g["value"], g["series"], g["count"]) for g in found["groups"]] == [
        ("broad", 2, 3),
        ("noisy", 1, 9),
        (None, 1, 1),
    ]
    assert found["groups"][0]["cells"] == [
        {"start": format_time(NOON), "count": 2, "series": 2, "significance": 4},
        {"start": format_time(NOON + MINUTE_MS), "count": 1, "series": 1, "significance": None},
    ]


def test_anomalies_that_raised_no_alert_are_in_no_group_of_incidents(log):
    store(log, anomaly(NOON))
    nothing = {"by": "__name__", "groups": [], "total": 0, "labels": []}
    assert group_incidents(log, Selection(), None, 10) == nothing
