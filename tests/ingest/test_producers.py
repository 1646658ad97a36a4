"""Types, envelopes, notices, and the formats of StatsD, collectd, Metricbeat and the like."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry, Gauge, exposition
from prometheus_client.openmetrics import exposition as openmetrics

from stream_detector.config.base import validated
from stream_detector.config.inputs import InputSettings
from stream_detector.config.root import Config
from stream_detector.ingest.decoder import Decoder, window_test
from tests.support.ingest import (
    NOON_MS,
    RECORD_MS,
    as_bytes,
    decode,
    fault_of,
    finite,
    kinds_of,
    label_sets,
    names,
    rows_of,
    seeded,
    times_ms,
)

MIDNIGHT_MS = NOON_MS - 12 * 3_600_000
HOST = {"host": "a"}
words = st.text("ab._é", min_size=1, max_size=6).map("m{}".format)
tags = st.dictionaries(words, words, max_size=3)


def sample(name):
    return (Path(__file__).with_name("samples") / "records" / name).read_bytes()


def topic(**settings):
    return {"topics": [{"match": "*", **settings}]}


def test_only_a_stated_type_counts_as_declared():
    assert kinds_of(
        {"metric": "a_total", "value": 1},
        {"metric": "b_total", "value": 1, "counter": False},
        {"name": "c_total", "kind": "absolute", "gauge": {"value": 1}},
        {"labels": {"__name__": "d_count"}, "value": 1},
    ) == {"a_total": "counter?", "b_total": "level", "c_total": "level", "d_count": "counter?"}


@pytest.mark.parametrize(
    ("measurement", "field", "kind"),
    [
        ("processes", "total", "level?"),
        ("net", "sent_total", "counter?"),
        ("requests", "counter", "counter"),
        ("memory_total", "gauge", "level"),
        ("requests_total", "value", "counter?"),
        ("prometheus", "wait_count", "counter?"),
        ("pool", "wait_count", "level?"),
    ],
)
def test_telegrafs_fields(measurement, field, kind):
    wanted = {f"{measurement}_{field}": kind}
    assert kinds_of(f"{measurement} {field}=1") == wanted
    assert kinds_of({"name": measurement, "fields": {field: 1}}) == wanted


@pytest.mark.parametrize(
    "labels",
    [
        {"dimensions": HOST},
        {"attributes": HOST | {"list": [1]}},
        {"tags": ["host:a"]},
        {"tags": ["host=a"]},
        {"tags": "host:a"},
        {"dimensions": [{"Name": "host", "Value": "a"}]},
        {"attributes": [{"key": "host", "value": {"stringValue": "a"}}]},
    ],
)
def test_other_names_for_the_native_keys(labels):
    record = {"metric_name": "x", "event_time": NOON_MS, "value": 1, **labels}
    assert rows_of(record) == [("x", HOST, NOON_MS, 1, False)]


@pytest.mark.parametrize(
    ("given", "time_ms"),
    [
        (20260315, MIDNIGHT_MS),
        ("20260315", MIDNIGHT_MS),
        (202603, MIDNIGHT_MS - 14 * 86_400_000),
        (202603151200, NOON_MS),
        (20260315120000, NOON_MS),
        ("2026-03-15 12:00:00 UTC", NOON_MS),
        ("2026-03-15 13:00:00 CET", NOON_MS),
        ("2026-03-15 21:00:00.000 +0900 JST", NOON_MS),
        ("Sun, 15 Mar 2026 07:00:00 EST", NOON_MS),
        ("Mar 15, 2026 @ 12:00:00.250", NOON_MS + 250),
        ("15.03.2026 12:00 AM", MIDNIGHT_MS),
        ("2026/03/15 10:30:00 -01:30", NOON_MS),
    ],
)
def test_times_as_producers_spell_them(given, time_ms):
    assert rows_of({"date": given, "value": 1})[0][2] == time_ms


@pytest.mark.parametrize("given", ["03/04/2026", "2026-03-15 12:00:00 IST", "Feb 30, 2026"])
def test_a_time_that_could_mean_two_things_or_nothing_is_refused(given):
    assert repr(given) in fault_of({"timestamp": given, "value": 1})


def flat(host, time_ms=NOON_MS):
    return {"metric": "cpu", "host": host, "unit": "%", "timestamp": time_ms, "value": 21}


def test_a_key_that_would_tell_colliding_values_apart_is_named_once():
    decoder = Decoder(InputSettings())

    def notices(record):
        return decoder.decode("metrics", [as_bytes(record)], np.zeros(1, np.int64)).notices

    assert notices(flat("a")) == notices(flat("a")) == notices(flat("b", NOON_MS + 1)) == []
    [notice] = notices(flat("b"))
    assert notice[:3] == ("ignored_key", "cpu", ("host",))
    assert "'host'" in notice.text
    assert "label_keys" in notice.text
    assert notices(flat("c")) == []


def test_events_that_a_window_folds_may_collide():
    config = validated(Config, {"metrics": [{"match": "cpu", "window": "1m"}]})
    records = [as_bytes(flat(host)) for host in "ab"]
    decoder = Decoder(config.input, window_test(config))
    assert decoder.decode("metrics", records, np.zeros(2, np.int64)).notices == []


def test_a_setting_makes_other_keys_labels():
    assert rows_of(flat("a"))[0][1] == {}
    assert rows_of(flat("a"), **topic(label_keys=["host"]))[0][1] == HOST
    record = flat("a") | {"tags": {"dc": "x"}, "pod": {"name": "p"}}
    wanted = HOST | {"unit": "%", "dc": "x", "pod.name": "p"}
    assert rows_of(record, **topic(label_keys=["*"]))[0][1] == wanted
    assert decode(flat("a"), flat("b"), **topic(label_keys=["host"])).notices == []


@pytest.mark.parametrize(
    "setting",
    [
        lambda key: topic(label_keys=[key]),
        lambda key: topic(paths={"value": "value", "labels": [key]}),
    ],
)
def test_a_label_that_no_record_has_is_reported(setting):
    [notice] = decode(flat("a"), **setting("hots")).notices
    assert (notice.kind, notice.keys) == ("missing_label", ("hots",))
    assert notice.text.endswith("did you mean 'host'?")
    assert decode({"value": 1}, flat("a"), **setting("host")).notices == []


def test_connect_and_debezium_envelopes():
    wanted = [("revenue", {}, MIDNIGHT_MS, 41.5, False)]
    assert rows_of(sample("debezium.json")) == wanted
    change = {"before": None, "after": {"value": 2}, "source": {"ts_ms": NOON_MS}, "op": "u"}
    deletion = change | {"before": {"value": 2}, "after": None, "op": "d"}
    assert rows_of(change, deletion) == [("orders", {}, NOON_MS, 2, False)]
    for path in ("value", "after.value"):
        assert [row[3] for row in rows_of(change, deletion, **topic(paths={"value": path}))] == [2]


def test_openmetrics():
    decoded = decode(sample("openmetrics.txt"))
    assert rows_of(sample("openmetrics.txt")) == [
        ("jobs_total", {"queue": 'a "b"'}, NOON_MS + 500, 7, True),
        ("wait_seconds", {"quantile": "0.5"}, RECORD_MS, 0.2, False),
        ("wait_seconds_count", {}, RECORD_MS, 4, True),
        ("pool_count", {}, RECORD_MS, 3, False),
        ("disk.free", {"mount": "/"}, RECORD_MS, None, False),
    ]
    assert decoded.batch.kind.tolist() == [3, 2, 3, 2, 0]
    assert ("wait_seconds", None, "seconds") in decoded.metadata


@seeded()
@given(st.dictionaries(st.sampled_from("abc"), names, min_size=1), finite)
def test_what_the_prometheus_client_writes(labels, value):
    registry = CollectorRegistry()
    Gauge("x_count", "Help.", list(labels), registry=registry).labels(**labels).set(value)
    for module in (exposition, openmetrics):
        wanted = [("x_count", labels, RECORD_MS, value, False)]
        assert rows_of(module.generate_latest(registry)) == wanted


def test_prometheus_text_a_line_a_record():
    line = 'up{job="api",zone="a"} 1 1773576000000'
    assert rows_of("# TYPE up gauge", line) == [("up", {"job": "api", "zone": "a"}, NOON_MS, 1, 0)]
    assert rows_of("up 1", **topic(format="prometheus_text")) == [("up", {}, RECORD_MS, 1, False)]
    assert "is not Prometheus text" in fault_of('up{job="api"} high')


@seeded()
@given(st.sampled_from(["put ", ""]), words, tags, times_ms, finite)
def test_opentsdb_round_trip(put, metric, labels, time_ms, value):
    labels |= HOST
    line = f"{put}{metric} {time_ms} {value!r} " + " ".join(map("=".join, labels.items()))
    assert rows_of(line) == [(metric, labels, time_ms, value, False)]


@seeded()
@given(words, tags, times_ms, finite, st.sampled_from(["c", "g", "ms", "h", "d"]))
def test_dogstatsd_round_trip(metric, labels, time_ms, value, kind):
    line = f"{metric}:{value!r}|{kind}|#{','.join(map(':'.join, labels.items()))}|T{time_ms}"
    assert rows_of(line) == [(metric, labels, time_ms, value, False)]


def test_statsd():
    assert rows_of(sample("statsd.txt")) == [
        ("page.views", {"region": "eu", "canary": "true"}, RECORD_MS, 4, False),
        ("queue.depth", HOST, NOON_MS, 41.5, False),
        ("wait", HOST, RECORD_MS, 10, False),
        ("wait", HOST, RECORD_MS, 20, False),
    ]
    assert "send the gauge's value" in fault_of("depth:-3|g")
    assert "StatsD set" in fault_of("users:ann|s")
    assert "sample rate" in fault_of("views:1|c|@0")


def test_statsd_events_without_a_window_are_reported():
    config = validated(Config, {"metrics": [{"match": "wait", "window": "1m"}]})
    decoder = Decoder(config.input, window_test(config))
    notices = decoder.decode("metrics", [sample("statsd.txt")], np.zeros(1, np.int64)).notices
    assert [notice[:2] for notice in notices] == [("raw_events", "page.views")]


WEB = {"host": "web-1"}
DISK = {"host.name": "web-1", "system.filesystem.mount_point": "/"}
QUEUE = {"namespace": "AWS/SQS", "account_id": "1", "region": "eu-west-1", "QueueName": "jobs"}
AGES = {"max": 3, "min": 1, "sum": 8, "count": 4, "mean": 2}
DOCUMENTS = {
    "collectd.json": [
        ("interface_if_octets_rx", WEB | {"plugin_instance": "eth0"}, NOON_MS + 250, 1200, True),
        ("interface_if_octets_tx", WEB | {"plugin_instance": "eth0"}, NOON_MS + 250, 340, True),
        ("memory", WEB | {"type_instance": "used"}, NOON_MS + 250, 41.5, False),
    ],
    "metricbeat.json": [
        ("system.filesystem.total", DISK, NOON_MS, 1000, False),
        ("system.filesystem.used.pct", DISK, NOON_MS, 0.25, False),
    ],
    "cloudwatch-stream.json": [(f"Age_{n}", QUEUE, NOON_MS, x, False) for n, x in AGES.items()],
    "cloudwatch-statistics.json": [("CPUUtilization", {}, NOON_MS, 41.5, False)],
    "cloudwatch-results.json": [
        ("Errors", {"id": x}, NOON_MS, n, False) for n, x in enumerate("ab")
    ],
    "victoriametrics.json": [
        ("up", {"job": "api"}, NOON_MS + n * 60_000, 1 - n, 0) for n in (0, 1)
    ],
    "prometheus-histogram.json": [
        ("wait_count", {}, NOON_MS, 3, True),
        *[("wait_bucket", {"le": le}, NOON_MS, n, True) for le, n in [("1.68179", 0), ("2", 3)]],
        ("wait_sum", {}, NOON_MS, 4.5, True),
        ("wait_bucket", {"le": "+Inf"}, NOON_MS, 3, True),
    ],
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_documents(name):
    assert rows_of(sample(name)) == DOCUMENTS[name]


@seeded(40)
@given(words, label_sets, times_ms, finite)
def test_json_formats_round_trip(name, labels, time_ms, value):
    listed = {"values": [value], "dstypes": ["gauge"], "dsnames": ["value"], "time": time_ms / 1000}
    beat = {"@timestamp": time_ms, "metricset": {}, "event": {"module": "a"}, "a": {name: value}}
    streamed = {"metric_stream_name": "s", "metric_name": name, "dimensions": labels}
    streamed |= {"timestamp": time_ms, "value": {"max": value}}
    connect = {"schema": None, "payload": {"labels": labels, "time": time_ms, "value": value}}
    assert rows_of([listed | {"plugin": name, "type": name}], beat, streamed, connect) == [
        (metric, own, time_ms, value, False)
        for metric, own in [
            (name, {}),
            (f"a.{name}", {}),
            (f"{name}_max", labels),
            ("orders", labels),
        ]
    ]


def test_a_failed_metricset_is_rejected_with_its_message():
    event = json.loads(sample("metricbeat.json")) | {"error": {"message": "no such device"}}
    assert "no such device" in fault_of(event)


@pytest.mark.parametrize(
    "record",
    [
        "a{" + 'b="c",' * 200 + 'd="e"' * 100_000,
        'a{b="' + "\\" * 500_001,
        "put a 1 1 " + "b=c " * 200_000 + "=",
        "a:" + "1:" * 300_000 + "|x",
        "a:1|c|#" + ",".join(f"t{n}" for n in range(50_000)),
        {"value": 1, "attributes": {"x" * 100_000: {str(n): 1 for n in range(50_000)}}},
    ],
    ids=range(6),
)
def test_long_and_wrong_records_are_refused(record):
    assert len(fault_of(record)) < 400
