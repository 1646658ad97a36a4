import pytest

from stream_detector.core.messages import Message
from stream_detector.core.times import DAY_MS, MINUTE_MS
from stream_detector.report.selection import Selection
from tests.support.outputs import NOON, alert, anomaly, store

AWKWARD = 'a."b"\\é\t'


@pytest.mark.parametrize(
    ("search", "wanted"),
    [
        ("ord*", ["i1", "i2"]),
        ('orders{region!="eu"}', ["i2"]),
        ("region=eu", ["i1"]),
        ("é", ["i3"]),
        ("' OR 1 --", []),
    ],
)
def test_a_search_narrows_incidents_and_messages(log, search, wanted):
    series = [("orders", {"region": "eu"}), ("orders", {"region": "us"}), (AWKWARD, {"a": AWKWARD})]
    for n, (metric, labels) in enumerate(series, 1):
        store(log, alert(f"i{n}", NOON, metric=metric, labels=labels))
        store(log, anomaly(NOON, f"i{n}", metric, labels))
    selection = Selection(search=search)
    assert sorted(item["id"] for item in log.incidents(selection).items) == wanted
    assert sorted(m["incident"] for m in log.messages("anomalies", selection).items) == wanted
    assert sum(bar["automatic"] for bar in log.histogram(selection, "day")) == len(wanted)


def test_rejections_are_counted_by_topic_and_cause_for_a_day(log):
    def rejected(topic, cause, payload):
        body = {"topic": topic, "cause": cause, "payload": payload, "truncated": False}
        return Message("rejected", {"schema": 1, **body})

    store(log, rejected("a", "future", "1"), *[rejected("a", "unreadable", "old")] * 2)
    store(log, rejected("a", "unreadable", "x" * 5000), at=NOON + 5 * MINUTE_MS)
    unreadable, future = log.rejections()
    assert (unreadable["count"], future["count"], future["cause"]) == (3, 1, "future")
    assert (unreadable["first_at"], unreadable["last_at"]) == (
        "2026-03-10T12:00:00Z",
        "2026-03-10T12:05:00Z",
    )
    assert unreadable["sample"] == rejected("a", "unreadable", "x" * 2000).body | {
        "truncated": True
    }
    assert [each["count"] for each in log.rejections(NOON + MINUTE_MS)] == [1]
    log.prune(NOON + DAY_MS + MINUTE_MS)
    assert [each["count"] for each in log.rejections()] == [1]
