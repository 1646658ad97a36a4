"""A compiled scanner gives what the general readers give, and takes what producers usually send."""

import json
import random
import time

import numpy as np
import pytest
from google.protobuf.json_format import MessageToJson
from hypothesis import given
from hypothesis import strategies as st
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.core.batch import STALE, Batch, Keys, Reading
from stream_detector.core.series import Series
from stream_detector.ingest import quick
from stream_detector.ingest.decoder import Decoder
from stream_detector.ingest.encoder import encode_many
from tests.support.ingest import NOON_MS, RECORD_MS, damaged, exact, seeded

ANY = TopicSettings(match="*")
limits = st.sampled_from(
    [{}, {}, {"max_labels": 2, "max_label_bytes": 8}, {"drop_labels": ["a*"]}, {"max_depth": 2}]
)


def both_ways(records, topic=ANY, metric="orders", **settings):
    decoder = Decoder(InputSettings(**settings), may_block=True)
    times = np.full(len(records), RECORD_MS)
    fast = decoder.decode_as(topic, metric, records, times)
    return fast, decoder.decode_singly(decoder.new_rows(topic, metric), records, times)


def check_same(fast, general):
    assert exact(fast.batch) == exact(general.batch)
    assert (fast.record.tolist(), fast.rejects) == (general.record.tolist(), general.rejects)


def taken(scanner, records):
    times = np.full(len(records), RECORD_MS)
    scanned = quick.scan_records(scanner, records, times, "x", ANY, InputSettings())
    check_same(*both_ways(records))
    return sorted(set(scanned.record.tolist()))


strings = st.text("ab_é!", max_size=3) | st.sampled_from(
    ["x_total", "x_sum", "__name__", 'q"', "\n"]
)
numbers = (
    st.floats().map(repr)
    | st.integers().map(str)
    | st.from_regex(r"-?[0-9]{1,3}(\.[0-9]{0,20})?(e-?[0-9]{1,3})?", fullmatch=True)
)
stamps = st.one_of(
    st.from_regex(r"[1-9][0-9]{0,19}|2026031[0-9]([01]200)?|1[0-9]{9}\.[0-9]{1,9}", fullmatch=True),
    st.from_regex(
        r'"(1000|1900|2000|202[46])-[01][0-9]-[0-3][0189][T ][0-2][0349]:[056]9:[056]0'
        r'(\.[0-9]{1,9})?(Z|[-+][01][09]:[03]0|)"',
        fullmatch=True,
    ),
)


@st.composite
def near_native(draw):
    def quoted(text):
        return json.dumps(text, ensure_ascii=False)

    def joined(pairs):
        gap = draw(st.sampled_from(["", " ", "\r\n\t"]))
        return (
            "{" + f",{gap}".join(f"{quoted(key)}:{gap}{value}" for key, value in pairs) + gap + "}"
        )

    labels = joined(draw(st.lists(st.tuples(strings, strings.map(quoted)), max_size=4)))
    optional = [
        (draw(st.sampled_from(["metric", "name"])), quoted(draw(strings))),
        ("labels", labels),
        ("timestamp", draw(stamps)),
        ("counter", draw(st.sampled_from(["true", "false"]))),
        (draw(st.sampled_from(["guessed", "stale"])), "true"),
    ]
    members = [member for member in optional if draw(st.integers(0, 3))]
    members.append(("value", draw(numbers | numbers.map(quoted) | st.just("null"))))
    return joined(draw(st.permutations(members))).encode()


several = st.builds(
    lambda values, form: form[0] + form[1].join(values) + form[2],
    st.lists(near_native(), min_size=1, max_size=3),
    st.sampled_from([(b"", b"\n", b""), (b"[", b", ", b"]")]),
)


@seeded(150)
@given(
    st.lists(near_native() | damaged(several) | damaged(numbers.map(str.encode)), max_size=3),
    st.sampled_from([{}, {"format": "native"}, {"timezone": "Asia/Kolkata"}]),
    limits,
    st.sampled_from(["orders", "", 'é"_total']),
)
def test_plain_values(records, way, settings, metric):
    check_same(*both_ways(records, TopicSettings(match="*", **way), metric, **settings))


def test_numbers_of_every_length_are_read_to_the_last_bit():
    rng, texts = random.Random(1), ["0", "-0", "-0.0", "0.1", "9" * 15, "9" * 16, "1e2"]
    for _ in range(20_000):
        digits = str(rng.randrange(10 ** rng.randint(1, 19)))
        cut = rng.randint(0, len(digits))
        texts.append(rng.choice(["", "-"]) + f"{digits[:cut] or 0}.{digits[cut:]}".rstrip("."))
    assert len(taken(quick.PLAIN_VALUES, [text.encode() for text in texts])) == len(texts)


@pytest.mark.parametrize("odd", ["", "é", '"', "\\", "\n"])
def test_long_labels_may_have_an_odd_character_anywhere(odd):
    texts = ["a" * before + odd + "b" * after for before in range(34) for after in (0, 1, 17)]
    values = [{"labels": {"a": text, "b": "c"}, "value": 1} for text in texts]
    records = [json.dumps(value, ensure_ascii=False).encode() for value in values]
    assert len(taken(quick.PLAIN_VALUES, records)) == (len(texts) if odd in "é" else 0)
    check_same(*both_ways([f"m,a=a{text} value=1".encode() for text in texts]))


def test_usual_values_are_scanned():
    rows = [Reading(Series("a", {"b": "ü"}), NOON_MS + n, STALE, n & 1, n > 1) for n in range(4)]
    records = [
        b"41.5",
        '{"value":1,"labels":{"z":"ü","a":""},"timestamp":1773576000.1234}'.encode(),
        b'[{"value": 1}, {"value": null, "timestamp": "2026-03-15T13:00:00+01:00"}]',
        b'{"labels":{"__name__":"a_sum"},"name":"a_sum","timestamp":1773576000,"value":"1"}',
        *encode_many(Batch.of(rows), 10_000),
    ]
    assert taken(quick.PLAIN_VALUES, records) == [0, 1, 2, 3, 4]


words = st.sampled_from(
    ["a", "ab", "é", 'q"', "total", "x_total", "x_sum", "counter", "gauge", "value", "prometheus"]
)
field_values = numbers | st.sampled_from(["7i", "-7i", "7u", "1.5i", "true", "F", '"a b,\\"="'])


@st.composite
def influx_lines(draw):
    def pairs(values, least):
        listed = draw(st.lists(st.tuples(words, values), min_size=least, max_size=3))
        return [f"{name}={value}" for name, value in listed]

    series = ",".join([draw(words), *pairs(words, 0)])
    stamp = draw(st.sampled_from(["", " 1773576000", " 1773576000123456789", " 20260315", " 1.5"]))
    ending = draw(st.sampled_from(["\n", "\r\n"]))
    return f"{series} {','.join(pairs(field_values, 1))}{stamp}{ending}".encode()


@seeded(200)
@given(st.lists(damaged(st.lists(influx_lines(), max_size=2).map(b"".join)), max_size=3), limits)
def test_influx(records, settings):
    check_same(*both_ways(records, **settings))


def test_usual_influx_lines_are_scanned():
    records = [
        b"cpu,host=web-1,cpu=cpu0 idle=98.5,user=1e-3 1773576000000000000\n",
        b'system,host=a up=7u,text="1 day, 2:03",ok=true\nmem total=8i 1773576000',
    ]
    assert taken(quick.INFLUX, records) == [0, 1]


attribute_values = st.one_of(
    words.map(lambda text: {"string_value": text}),
    st.sampled_from([0, 200, -1, 2**63 - 1]).map(lambda number: {"int_value": number}),
    st.booleans().map(lambda truth: {"bool_value": truth}),
    st.sampled_from([{"string_value": ""}, {"string_value": "a\\b"}, {"double_value": 1.5}]),
)
attributes = st.lists(st.fixed_dictionaries({"key": words, "value": attribute_values}), max_size=3)
points = st.builds(
    lambda place, value: place | value,
    st.fixed_dictionaries(
        {"attributes": attributes, "time_unix_nano": st.sampled_from([0, NOON_MS * 10**6 + 7])},
        optional={"flags": st.just(1)},
    ),
    st.sampled_from([{}, {"as_int": -3}, {"as_double": 0.1}, {"as_double": np.inf}]),
)
metrics = st.builds(
    lambda name, kind, points: {"name": name, kind[0]: {"data_points": points, **kind[1]}},
    words,
    st.sampled_from(
        [
            ("gauge", {}),
            ("sum", {"aggregation_temporality": 2}),
            ("sum", {"is_monotonic": True, "aggregation_temporality": 1}),
            ("sum", {"is_monotonic": True, "aggregation_temporality": 2}),
        ]
    ),
    st.lists(points, min_size=1, max_size=2),
)
bounds = st.sampled_from([0, 1e-5, 1e-4, 0.005, 0.1 + 0.2, 1, 2.5, 100, 7500.25, 1e9, -1, np.inf])
histogram_points = st.builds(
    lambda point, edges: point | {"explicit_bounds": edges, "bucket_counts": range(len(edges) + 1)},
    st.fixed_dictionaries(
        {"attributes": attributes, "count": st.just(9)},
        optional={"sum": st.just(1.5), "flags": st.just(1)},
    ),
    st.lists(bounds, max_size=3).map(sorted),
)
metrics |= st.builds(
    lambda name, points, temporality: {
        "name": name,
        "histogram": {"data_points": points, "aggregation_temporality": temporality},
    },
    words,
    st.lists(histogram_points, min_size=1, max_size=2),
    st.sampled_from([1, 2]),
)


def as_json(message):
    text = MessageToJson(message, indent=None, use_integers_for_enums=True, ensure_ascii=False)
    return text.encode()


@st.composite
def otlp_messages(draw):
    scopes = [
        {"scope": {"name": name}, "metrics": draw(st.lists(metrics, max_size=2))} for name in "st"
    ]
    resource = {"resource": {"attributes": draw(attributes)}, "scope_metrics": scopes}
    return MetricsData(resource_metrics=[resource])


@pytest.mark.parametrize("written", [MetricsData.SerializeToString, as_json], ids=["proto", "json"])
@seeded(60)
@given(otlp_messages(), limits, st.data())
def test_otlp(written, message, settings, data):
    record = written(message)
    check_same(*both_ways([record, record], **settings))
    # The scanner does not look inside the parts that it has no use for, so it may forgive more.
    fast, general = both_ways([data.draw(damaged(st.just(record)))])
    if not general.rejects:
        check_same(fast, general)


def usual_otlp(*more):
    given = {"a": {"string_value": "é"}, "b": {"int_value": 200}, "c": {"bool_value": False}}
    pairs = [{"key": key, "value": value} for key, value in given.items()]
    point = {"attributes": pairs[1:], "time_unix_nano": NOON_MS * 10**6, "start_time_unix_nano": 1}
    gauge = {"name": "x", "unit": "ms", "gauge": {"data_points": [point | {"as_double": 1.5}]}}
    total = {"data_points": [point | {"as_int": 7}], "aggregation_temporality": 2}
    counter = {"name": "y", "description": '"a" {', "sum": total | {"is_monotonic": True}}
    scopes = [{"scope": {"name": "s"}, "metrics": [metric]} for metric in (gauge, counter, *more)]
    resource = {"resource": {"attributes": pairs[:2]}, "scope_metrics": scopes}
    return MetricsData(resource_metrics=[resource])


def test_usual_otlp_is_scanned_with_its_units():
    edges = [0, 0.0001, 0.005, 1, 2.5, 10_000]
    point = {"explicit_bounds": edges, "bucket_counts": range(7), "count": 21, "sum": 3.5}
    point["attributes"] = [{"key": "path", "value": {"string_value": 'C:\\ "x"'}}]
    histogram = {"name": "z", "histogram": {"data_points": [point]}}
    for scanner, record in [
        (quick.OTLP_PROTO, usual_otlp(histogram).SerializeToString()),
        (quick.OTLP_JSON, as_json(usual_otlp())),
    ]:
        assert taken(scanner, [record]) == [0]
        assert both_ways([record])[0].metadata == [("x", None, "ms")]


@seeded(300)
@given(damaged(st.just(as_json(usual_otlp()))))
def test_damaged_otlp_json(record):
    fast, general = both_ways([record])
    if not general.rejects:
        check_same(fast, general)


def test_a_topic_may_mix_formats():
    records = [b"a f=1,g=2", b"3", b"nonsense", usual_otlp().SerializeToString(), b"a.b 4 -1", b"5"]
    for start in range(len(records)):
        check_same(*both_ways(records[start:] + records[:start]))


@pytest.mark.parametrize("fields", [10, 3000])
def test_keys_that_outgrow_their_room_are_left_to_the_general_reader(fields):
    line = f"m,tag={'x' * 4000} " + ",".join(f"f{n}=1" for n in range(fields))
    fast, general = both_ways([line.encode()] * 2)
    check_same(fast, general)
    assert len(fast.batch) == 2 * fields


def test_a_worker_reads_records_while_their_scanner_loads(monkeypatch):
    class Unloaded:
        signatures = ()

        def __call__(self, *arguments):
            quick.scan_influx(*arguments)
            self.signatures = quick.scan_influx.signatures

    monkeypatch.setattr(quick, "INFLUX", quick.INFLUX._replace(scan=Unloaded()))
    assert len(Decoder(InputSettings()).decode("t", [b"m f=1"], np.zeros(1, np.int64)).batch) == 1
    while not quick.is_loaded(quick.INFLUX):
        time.sleep(0.01)


@seeded()
@given(st.lists(st.binary(max_size=20), max_size=11))
def test_a_keys_hash_does_not_depend_on_its_neighbours(keys):
    assert Keys.of(keys).ids.tolist() == [Keys.of([key]).ids[0] for key in keys]
