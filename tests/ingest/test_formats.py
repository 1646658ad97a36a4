import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.core.batch import STALE, Batch, Reading, is_stale
from stream_detector.core.series import Series
from stream_detector.core.times import EARLIEST_MS, LATEST_MS, format_time
from stream_detector.ingest.encoder import encode, encode_many
from tests.support.ingest import (
    NOON_MS,
    RECORD_MS,
    decode,
    exact,
    fault_of,
    finite,
    label_sets,
    names,
    rows_of,
    times_ms,
)

NOON = "2026-03-15T12:00:00Z"
HOST = {"host": "a"}


@pytest.mark.parametrize(
    "timestamp",
    [
        NOON,
        "2026-03-15 13:00:00+01:00",
        "1773576000",
        1773576000.0,
        *(NOON_MS * 1000**n for n in range(3)),
    ],
)
def test_native_times(timestamp):
    assert rows_of({"timestamp": timestamp, "value": 2}) == [("orders", {}, NOON_MS, 2, False)]


@pytest.mark.parametrize("record", ["41.5", " 4.15e1\n", '"41.5"', "[41.5]", '{"value": "41.5"}'])
def test_the_topic_and_the_record_give_what_a_value_leaves_out(record):
    assert rows_of(record) == [("orders", {}, RECORD_MS, 41.5, False)]


@pytest.mark.parametrize(
    "text", ["null", "NaN", "Infinity", "-Infinity", '"+Inf"', '"nan"', "1e999"]
)
def test_missing_values_are_no_errors(text):
    assert rows_of(text, f'{{"value": {text}}}') == [("orders", {}, RECORD_MS, None, False)] * 2


def test_near_misses_of_the_native_keys_are_not_ignored():
    record = {"name": "x", "tags": {"n": 7, "ok": True, "gone": None}, "time": NOON, "value": True}
    assert rows_of(record) == [("x", {"n": "7", "ok": "true"}, NOON_MS, 1, False)]


def test_a_record_may_hold_a_list_or_lines_of_values():
    values = [{"metric": "a", "value": 1}, {"metric": "b_total", "value": 2}]
    wanted = [("a", {}, RECORD_MS, 1, False), ("b_total", {}, RECORD_MS, 2, True)]
    assert rows_of(values) == rows_of("\n".join(map(json.dumps, values))) == wanted


readings = st.builds(
    Reading,
    st.builds(Series, names | names.map("{}_total".format), label_sets),
    st.integers(EARLIEST_MS, LATEST_MS - 1),
    st.floats(allow_infinity=False).filter(lambda value: not is_stale(value)) | st.just(STALE),
    st.booleans(),
    st.booleans(),
)


@given(st.lists(readings, max_size=5), st.sampled_from(["", "metrics.x"]))
def test_an_encoded_batch_decodes_to_itself(rows, topic):
    batch = Batch.of(rows)
    assert exact(decode(*encode(batch), topic=topic).batch) == exact(batch)
    records = encode_many(batch, 300)
    assert all(len(record) <= 300 or b"\n" not in record for record in records)
    assert sorted(exact(decode(*records, topic=topic).batch)) == sorted(exact(batch))


fields = st.dictionaries(
    names, finite | st.booleans() | st.integers(-(2**53), 2**53) | st.text(), min_size=1, max_size=4
)


def field_rows(name, tags, time_ms, values):
    numbers = {field: value for field, value in values.items() if not isinstance(value, str)}
    return [(f"{name}_{field}", tags, time_ms, value, False) for field, value in numbers.items()]


@given(names, label_sets, times_ms, fields)
def test_telegraf_round_trip(name, tags, time_ms, values):
    metric = {"fields": values, "name": name, "tags": tags, "timestamp": time_ms}
    wanted = field_rows(name, tags, time_ms, values)
    assert rows_of(metric) == wanted
    assert rows_of({"metrics": [metric, metric]}) == wanted * 2


# Telegraf strips a name's last backslash, and respells control characters.
influx_names = st.text('ab ,="\\é#{', min_size=1, max_size=6).map(lambda text: f"m{text}x")


def influx_value(value):
    if isinstance(value, str):
        return '"' + re.sub(r'(["\\])', r"\\\1", value) + '"'
    return f"{value}i" if type(value) is int else repr(value)


@given(
    influx_names,
    st.dictionaries(influx_names, influx_names, max_size=3),
    times_ms,
    st.dictionaries(
        influx_names,
        finite | st.booleans() | st.integers(-99, 99) | st.text('a ,="\\\n'),
        min_size=1,
        max_size=4,
    ),
)
def test_influx_round_trip(name, tags, time_ms, values):
    def escaped(text):
        return re.sub("([ ,=])", r"\\\1", text)

    series = [escaped(name), *(f"{escaped(tag)}={escaped(text)}" for tag, text in tags.items())]
    pairs = [f"{escaped(field)}={influx_value(value)}" for field, value in values.items()]
    line = f"{','.join(series)} {','.join(pairs)} {time_ms}000000\n"
    assert rows_of(line + "# a comment\n" + line) == field_rows(name, tags, time_ms, values) * 2


def test_influx_without_a_time_and_with_unsigned_fields():
    assert rows_of("net sent_total=7u") == [("net_sent_total", {}, RECORD_MS, 7, True)]


words = st.text("ab.-_é", min_size=1, max_size=6)


@given(words, st.dictionaries(words, words, max_size=3), times_ms, finite)
def test_graphite_round_trip(path, tags, time_ms, value):
    series = ";".join([path, *(f"{name}={text}" for name, text in tags.items())])
    line = f"{series} {value!r} {time_ms // 1000}\n"
    assert rows_of(line) == [(path, tags, time_ms // 1000 * 1000, value, False)]


def test_graphite_minus_one_is_the_time_of_arrival():
    assert rows_of("a.b nan -1") == [("a.b", {}, RECORD_MS, None, False)]


@given(names, label_sets, times_ms, finite)
def test_prometheus_round_trip(name, labels, time_ms, value):
    full = {"__name__": name, **labels}
    sample = {"labels": full, "name": name, "timestamp": format_time(time_ms), "value": repr(value)}
    result = [{"metric": full, "values": [[time_ms / 1000, repr(value)]]}]
    answer = {"status": "success", "data": {"resultType": "matrix", "result": result}}
    assert rows_of(sample, answer) == [(name, labels, time_ms, value, False)] * 2


@pytest.mark.parametrize("name", ["a_total", "a_count", "a_sum", "a_bucket"])
def test_prometheus_names_mark_counters(name):
    [adapted, native] = rows_of(
        {"labels": {"__name__": name}, "name": name, "value": "1"}, {"metric": name, "value": 1}
    )
    assert (adapted[-1], native[-1]) == (True, name == "a_total")


def test_a_prometheus_error_is_passed_on():
    assert "bad query" in fault_of({"status": "error", "errorType": "x", "error": "bad query"})


@given(names, names, label_sets, times_ms, finite)
def test_vector_round_trip(space, name, tags, time_ms, value):
    event = {"name": name, "namespace": space, "tags": tags, "timestamp": format_time(time_ms)}
    event |= {"kind": "absolute", "gauge": {"value": value}}
    assert (
        rows_of(event, {"metric": event}) == [(f"{space}_{name}", tags, time_ms, value, False)] * 2
    )


@pytest.mark.parametrize(
    ("kind", "body", "wanted"),
    [
        ("absolute", {"counter": {"value": 5}}, [("", 5, True)]),
        ("incremental", {"counter": {"value": 5}}, [("", 5, False)]),
        ("absolute", {"gauge": {"value": 5}}, [("", 5, False)]),
        ("incremental", {"set": {"values": ["a", "b"]}}, [("", 2, False)]),
        (
            "incremental",
            {"sketch": {"sketch": {"AgentDDSketch": {"count": 0, "sum": 0}}}},
            [("_count", 0, False), ("_mean", None, False)],
        ),
        (
            "absolute",
            {"aggregated_summary": {"quantiles": [], "count": 4, "sum": 10}},
            [("_count", 4, True), ("_mean", 2.5, False), ("_sum", 10, True)],
        ),
    ],
)
def test_vector_types_decide_what_is_a_counter_whatever_the_name(kind, body, wanted):
    rows = rows_of({"name": "x_total", "tags": {"host": ["b", "a"]}, "kind": kind, **body})
    assert rows == [(f"x_total{end}", HOST, RECORD_MS, value, flag) for end, value, flag in wanted]


def buckets_of(kind, **body):
    rows = rows_of({"name": "x", "kind": kind, **body})
    assert {row[4] for row in rows} == {kind == "absolute"}
    return [(labels.get("le", metric), value) for metric, labels, _, value, _ in rows]


def test_vector_histograms_become_classic_ones():
    buckets = [{"upper_limit": 0.5, "count": 1}, {"upper_limit": 2, "count": 2}]
    histogram = {"buckets": [*buckets, {"upper_limit": "inf", "count": 1}], "count": 4, "sum": 10}
    assert buckets_of("absolute", aggregated_histogram=histogram) == [
        *[("x_count", 4), ("0.5", 1), ("2", 3)],
        *[("x_sum", 10), ("+Inf", 4)],
    ]
    samples = [{"value": 1, "rate": 3}, {"value": 5, "rate": 1}]
    assert buckets_of("incremental", distribution={"samples": samples}) == [
        *[("x_count", 4), ("0.840896", 0), ("1", 3), ("4.75683", 3), ("5.65685", 4)],
        *[("x_sum", 8), ("+Inf", 4)],
    ]


def with_paths(**paths):
    return {"topics": [{"match": "metrics.*", "paths": paths, "timezone": "Europe/Berlin"}]}


@given(names, label_sets, times_ms, finite)
def test_paths_round_trip(name, labels, time_ms, value):
    record = {"what": {"a.b": name}, "where": labels, "points": [[time_ms, value]]}
    settings = with_paths(metric="what.a.b", labels="where", each="points", time="0", value="1")
    assert rows_of(record, **settings) == [(name, labels, time_ms, value, False)]


def test_paths_name_labels_and_several_values():
    record = {"at": "2026-03-15 13:00", "ctx": {"shop": 7}, "cart": {"eur": 9.5, "items": 2}}
    settings = with_paths(
        labels={"store": "ctx.shop", "no": "x"}, time="at", value=["cart.eur", "cart.items"]
    )
    assert rows_of(record, **settings) == [
        ("orders_eur", {"store": "7"}, NOON_MS, 9.5, False),
        ("orders_items", {"store": "7"}, NOON_MS, 2, False),
    ]
    assert fault_of({"cart": {"eur": 1}}, **settings) == "nothing is at 'at'"


def test_an_event_without_a_value_path_counts_one():
    assert rows_of(HOST, **with_paths(labels=["host"])) == [("orders", HOST, RECORD_MS, 1, False)]
