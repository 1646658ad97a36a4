import contextlib
import itertools
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from zoneinfo import ZoneInfo

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detector.config.base import FieldError
from stream_detector.config.report import ReportSettings
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Message
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, parse_time
from stream_detector.report.log import ReportLog
from stream_detector.report.records import TopicRecord
from stream_detector.report.selection import Selection
from tests.support.outputs import NOON, alert, anomaly, store


def found(log, field="metric", **parts):
    return sorted(item[field] for item in log.messages("anomalies", Selection(**parts)).items)


def test_a_repeated_message_is_kept_once_and_as_it_was_sent(log):
    message = anomaly(NOON)
    store(log, message, message, alert("i1", NOON))
    store(log, message)
    assert log.messages("anomalies").items == [message.body]
    assert log.incident("i1")["anomalies"] == 1


def test_each_part_of_a_selection_narrows_it(log):
    store(
        log,
        anomaly(NOON, "i1", "orders", {"region": "eu", "shop": "1"}, significance=1.5),
        anomaly(NOON + 1000, "i2", "orders[eu]", {"region": "eu"}, significance=4),
        anomaly(NOON + 2000, "i3", "cpu", {"region": "us"}, significance=1, rule="too hot"),
    )
    assert found(log, start_ms=NOON + 1000, end_ms=NOON + 2000) == ["orders[eu]"]
    assert found(log, metric="orders") == ["orders"]
    assert found(log, metric="ord*") == ["orders", "orders[eu]"]
    assert found(log, metric="*[eu]") == ["orders[eu]"]
    assert found(log, labels={"region": "eu"}) == ["orders", "orders[eu]"]
    assert found(log, labels={"region": "eu"}, exact=True) == ["orders[eu]"]
    assert found(log, metric="orders", exact=True) == []
    assert found(log, min_significance=2) == ["cpu", "orders[eu]"]
    assert found(log, incident="i3") == ["cpu"]
    assert [m["rule"] for m in log.messages("anomalies", rule_based=True).items] == ["too hot"]


def test_notices_are_found_by_kind_and_a_command_by_its_incident(log):
    notices = [Message.of("notices", (kind,), kind=kind, text="") for kind in ("a", "b")]
    command = Message.of("commands", (1,), incident="i1", action="restart")
    store(log, *notices, command)
    assert log.messages("notices", kind="b").items == [notices[1].body]
    assert log.messages("commands", Selection(incident="i1", start_ms=NOON)).items == [command.body]


awkward = st.text("\"\\,:{}%_'a*é", max_size=3)
label_sets = st.dictionaries(awkward, awkward, max_size=3)


@settings(max_examples=40)
@given(st.lists(label_sets, min_size=1, max_size=8), st.data())
def test_labels_of_any_text_select_exactly_the_series_that_have_them(tmp_path_factory, sets, data):
    wanted = dict(list(data.draw(st.sampled_from(sets) | label_sets).items())[:2])
    path = tmp_path_factory.mktemp("labels") / "log.db"
    with contextlib.closing(ReportLog(path, ReportSettings())) as log:
        store(log, *(anomaly(NOON + n, labels=labels, value=n) for n, labels in enumerate(sets)))
        having = [n for n, labels in enumerate(sets) if wanted.items() <= labels.items()]
        assert found(log, "value", labels=wanted) == having


def test_pages_go_on_from_one_workers_copy_to_anothers(log, tmp_path):
    messages = [anomaly(NOON + n // 4, metric=f"m{n}") for n in range(22)]
    store(log, *messages)
    with contextlib.closing(ReportLog(tmp_path / "other.db", ReportSettings())) as other:
        store(other, *reversed(messages))
        seen, after = [], None
        for copy in itertools.cycle([log, other]):
            items, after = copy.messages("anomalies", after=after, limit=5)
            seen += items
            if after is None:
                break
    assert sorted(item["id"] for item in seen) == sorted(m.body["id"] for m in messages)
    times = [parse_time(item["timestamp"]) for item in seen]
    assert times == sorted(times, reverse=True)
    with pytest.raises(FieldError, match="after"):
        log.messages("anomalies", after="nonsense")


def test_an_incident_is_open_until_its_last_rule_resolves(log):
    hot = {"rule": "too hot", "severity": "critical", "significance": None}
    store(log, anomaly(NOON + 5, significance=9.0))
    assert log.incidents().items == []
    store(log, alert("i1", NOON), alert("i1", NOON + 5, **hot), alert("i1", NOON, NOON + 10))
    (incident,) = log.incidents(status="firing").items
    assert (incident["severity"], incident["significance"]) == ("critical", 9.0)
    assert (incident["rules"], incident["ended_at"]) == (["anomaly", "too hot"], None)
    store(log, alert("i1", NOON + 5, NOON + HOUR_MS, **hot))
    assert log.incidents(status="firing").items == []
    assert log.incident("i1")["ended_at"] == "2026-03-10T13:00:00Z"
    assert log.incidents(Selection(start_ms=NOON + MINUTE_MS)).items
    assert not log.incidents(Selection(start_ms=NOON + 2 * HOUR_MS)).items
    assert log.incident("unknown") is None


def test_open_incidents_are_listed_worst_first(log):
    store(
        log,
        alert("ended", NOON, NOON, severity="critical"),
        alert("silent", NOON, significance=1.0, rule="silence"),
        alert("grew", NOON, significance=1.1),
        alert("steady", NOON, significance=3),
        alert("grave", NOON, severity="critical", significance=1.1),
        anomaly(NOON + 1, "grew", significance=8),
        anomaly(NOON, "grew", significance=1.1),
    )
    pages = [log.worst(Selection(), offset, 2) for offset in (0, 2)]
    assert [([item["id"] for item in items], total) for items, total in pages] == [
        (["grave", "grew"], 4),
        (["steady", "silent"], 4),
    ]
    assert log.worst(Selection(min_significance=5), 0, 0) == ([], 2)
    assert log.first_anomaly("grew")["significance"] == 1.1
    assert log.first_anomaly("steady") is None


def test_an_incident_is_the_same_in_whatever_order_its_messages_are_read(log):
    described = []
    for n, order in enumerate(itertools.permutations(range(3))):
        name = f"i{n}"
        messages = [alert(name, NOON), alert(name, NOON, NOON + 9), anomaly(NOON + n, name)]
        store(log, *(messages[index] for index in order))
        described.append(log.incident(name) | {"id": None})
    assert described == [described[0]] * 6
    assert described[0]["status"] == "resolved"


def test_the_histogram_counts_models_and_rules_apart_by_local_day(log):
    night = parse_time("2026-03-28T23:30:00Z")  # Berlin's 29th, which has 23 hours
    store(
        log,
        anomaly(night - HOUR_MS),
        anomaly(night, significance=1.1),
        anomaly(night + 1, significance=5),
        anomaly(night + 2, significance=None, rule="too hot"),
    )
    bars = log.histogram(Selection(min_significance=1.5), "day", ZoneInfo("Europe/Berlin"))
    assert [tuple(bar.values()) for bar in bars] == [
        ("2026-03-27T23:00:00Z", "2026-03-28T23:00:00Z", 1, 0),
        ("2026-03-28T23:00:00Z", "2026-03-29T22:00:00Z", 1, 1),
    ]


@pytest.mark.parametrize(
    ("period", "start", "end"),
    [
        ("hour", "2026-03-10T11:30:00Z", "2026-03-10T12:30:00Z"),
        ("week", "2026-03-08T18:30:00Z", "2026-03-15T18:30:00Z"),
        ("month", "2026-02-28T18:30:00Z", "2026-03-31T18:30:00Z"),
        (MINUTE_MS, "2026-03-10T12:00:00Z", "2026-03-10T12:01:00Z"),
    ],
)
def test_periods_begin_where_local_clocks_say(log, period, start, end):
    store(log, anomaly(NOON + 1))
    (bar,) = log.histogram(Selection(), period, ZoneInfo("Asia/Kolkata"))
    assert (bar["start"], bar["end"]) == (start, end)


def test_retention_counts_from_publication_and_spares_open_incidents(log):
    long_ago = NOON - 400 * DAY_MS
    old = [anomaly(long_ago, "ended"), alert("ended", long_ago, long_ago), alert("open", long_ago)]
    store(log, *old, at=NOON - 31 * DAY_MS)
    store(log, anomaly(long_ago, "loaded", "history"), alert("loaded", long_ago, long_ago))
    assert not log.prune(NOON)
    assert found(log) == ["history"]
    assert sorted(item["id"] for item in log.incidents().items) == ["loaded", "open"]


def test_a_flood_of_anomalies_pushes_out_only_the_oldest_anomalies(tmp_path):
    with contextlib.closing(ReportLog(tmp_path / "log.db", ReportSettings(max_messages=3))) as log:
        store(log, alert("i1", NOON), at=NOON - 1)
        for n in range(10):
            store(log, anomaly(NOON + n, value=n), at=NOON + n)
        log.prune(NOON)
        assert found(log, "value") == [7, 8, 9]
        assert len(log.messages("alerts").items) == 1


def test_reading_resumes_where_it_stopped_unless_the_topics_are_new(log, tmp_path):
    assert log.resume("topics") == {}
    log.add([TopicRecord("alerts", 3, 41, NOON, alert("i1", NOON).encode())])
    with contextlib.closing(ReportLog(tmp_path / "log.db", ReportSettings())) as again:
        assert again.resume("topics") == {("alerts", 3): 42}
        assert again.resume("other-topics") == {}
        assert again.incidents().items == []


json_values = st.none() | st.integers(-(2**63), 2**64 - 1) | st.text() | st.just([[]]) | st.just({})


def test_foreign_records_are_skipped_with_their_place(log, caplog):
    junk = [b"", b"\xff", b"[]", b"7", b'{"schema":{}}', b'{"schema":1,"id":"x"}']
    log.add([TopicRecord("alerts", 2, n, NOON, value) for n, value in enumerate(junk)])
    assert "6 records" in caplog.text
    assert "alerts, partition 2, offset 0" in caplog.text
    assert log.messages("alerts").items == []


@given(st.sampled_from(sorted(alert("i", NOON).body.keys() - {"schema"})), json_values)
def test_no_value_of_a_field_stops_the_log(log, field, value):
    body = alert(repr((field, value)), NOON, NOON).body | {field: value}
    log.add(
        [TopicRecord(topic, 0, 0, NOON, orjson.dumps(body)) for topic in ("alerts", "anomalies")]
    )
    assert all(item["severity"] == "warning" for item in log.incidents().items)


def test_unknown_versions_are_refused(log, tmp_path):
    with pytest.raises(RunError, match="offset 5 has schema 2"):
        log.add([TopicRecord("alerts", 0, 5, NOON, b'{"schema":2}')])
    with contextlib.closing(sqlite3.connect(tmp_path / "newer.db")) as newer:
        newer.execute("PRAGMA user_version = 99")
    with pytest.raises(RunError, match="log format 99"):
        ReportLog(tmp_path / "newer.db", ReportSettings())


def test_a_damaged_file_is_started_afresh(tmp_path, caplog):
    (tmp_path / "log.db").write_bytes(b"not a database" * 1000)
    with contextlib.closing(ReportLog(tmp_path / "log.db", ReportSettings())) as log:
        assert log.resume("topics") == {}
    assert "damaged" in caplog.text


def test_other_threads_see_only_whole_batches(log):
    def count():
        return sum(bar["automatic"] for bar in log.histogram(Selection(), "day"))

    with ThreadPoolExecutor(3) as threads:
        counts = []
        for batch in range(20):
            counts += [threads.submit(count) for _ in range(3)]
            store(log, *(anomaly(NOON + batch * 50 + n) for n in range(50)))
    assert {result.result() % 50 for result in counts} == {0}
    assert count() == 1000
