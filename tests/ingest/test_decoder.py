import json
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.inputs import Format, InputSettings
from stream_detector.ingest.decoder import Decoder
from tests.support.ingest import RECORD_MS, damaged, decode, fault_of, plain, rows_of, seeded

SAMPLES = Path(__file__).with_name("samples")
RECORDS = [
    *(
        line
        for path in sorted(SAMPLES.glob("*.jsonl"))
        for line in path.read_bytes().splitlines()[:1]
    ),
    *(path.read_bytes() for path in sorted(SAMPLES.glob("[opt]*.json"))),
    *(path.read_bytes() for path in sorted(SAMPLES.glob("[gi]*.txt"))),
    *(path.read_bytes() for path in sorted(SAMPLES.glob("records/*"))),
    *(path.read_bytes() for path in sorted(SAMPLES.glob("exports/*.txt"))),
    *(path.read_bytes().splitlines()[0] for path in sorted(SAMPLES.glob("exports/*.jsonl"))),
]


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        (None, "empty"),
        (b"\xff\xfe", "not UTF-8"),
        (b'{"metric": "\xc3", "value": 1}', "not UTF-8"),
        ('{"metric": "\\ud800", "value": 1}', "not valid Unicode"),
        ('{"value": 1', "not valid JSON"),
        ("hello there", "is not JSON, a number, Influx line protocol or Graphite"),
        ("error 404", "is not JSON"),
        ("# oops\n\n#", "only a comment"),
        ("cpu idle=high", "'idle' is 'high'"),
        ("a.b;host 1 1773576000", "is not name=value"),
        ({"metric": "a"}, "no 'value'"),
        ({"metric": 5, "value": 1}, "'metric' must be text"),
        ({"metric": "", "value": 1}, "'metric' is missing"),
        ({"value": "1,5"}, "not a number"),
        ({"value": 1, "timestamp": "2026-02-30T00:00:00Z"}, "not an RFC 3339"),
        ({"value": 1, "labels": {"a": {}}}, "must be text or a number"),
    ],
)
def test_a_bad_record_is_rejected_with_its_cause_and_harms_no_neighbour(record, cause):
    decoded = decode("1", record, {"labels": {"é": "ü"}, "value": 2}, "x y=3")
    assert [row[3] for row in plain(decoded.batch)] == [1, 2, 3]
    assert decoded.record.tolist() == [0, 2, 3]
    [(index, fault)] = decoded.rejects
    assert index == 1
    assert cause in fault


def test_a_bad_item_costs_only_itself():
    decoded = decode([{"value": 1}, {"value": "x"}, {"value": 3}])
    assert [row[3] for row in plain(decoded.batch)] == [1, 3]
    fault = "item 2: the value 'x' is not a number; the record's other values (2) were taken"
    assert decoded.rejects == [(0, fault)]


def nested(depth):
    return '{"value": 1, "note": "[[[[", "x": ' + "[" * (depth - 1) + "]" * (depth - 1) + "}"


def labelled(count, length):
    return {"labels": {f"l{n}": "x" * length for n in range(count)}, "value": 1}


@pytest.mark.parametrize(
    ("setting", "within", "past"),
    [
        ("max_record_bytes", "1" + " " * (2**23 - 1), "1" + " " * 2**23),
        ("max_depth", nested(32), nested(33)),
        ("max_depth", nested(2), "[" * 10**6),
        ("max_labels", labelled(128, 1), labelled(129, 1)),
        ("max_label_bytes", labelled(1, 4096), labelled(1, 4097)),
        ("max_label_bytes", {"metric": "m" * 4096, "value": 1}, {"metric": "m" * 4097, "value": 1}),
        ("max_series_bytes", labelled(4, 4000), labelled(5, 4000)),
    ],
    ids=range(7),
)
def test_limits(setting, within, past):
    assert len(rows_of(within)) == 1
    assert f"input.{setting}" in fault_of(past)


def test_a_small_record_cannot_name_a_huge_amount():
    line = f"m,tag={'x' * 3000} " + ",".join(f"f{n}=1" for n in range(500))
    assert "16 times input.max_record_bytes" in fault_of(line, max_record_bytes=10_000)
    assert "over 1000 items are unusable" in fault_of([{}] * 5000)


@pytest.mark.parametrize(
    "record",
    [
        {"labels": {"host": "a", "pod": "b", "pod_id": "c"}, "value": 1},
        "m,host=a,pod=b,pod_id=c f=1",
    ],
)
def test_labels_are_kept_and_dropped_by_pattern(record):
    assert rows_of(record, drop_labels=["pod*"])[0][1] == {"host": "a"}
    assert rows_of(record, keep_labels=["pod*"], drop_labels=["*_id"])[0][1] == {"pod": "b"}
    assert rows_of(record, keep_labels=[], max_labels=0)[0][1] == {}


def test_a_dropped_label_counts_against_no_limit():
    assert rows_of(labelled(1, 5000), drop_labels=["l0"])[0][1] == {}


def test_a_topics_format_can_be_set():
    topics = [{"match": "metrics.tele*", "format": "influx"}]
    assert (
        fault_of("41.5", topic="metrics.telegraf", topics=topics)
        == "'41.5' is not Influx line protocol"
    )
    assert len(rows_of("41.5", topic="metrics.other", topics=topics)) == 1


def test_submitted_values_are_native_whatever_is_configured_and_must_name_a_metric():
    options = {"topic": "", "topics": [{"match": "*", "format": "influx"}]}
    assert rows_of({"metric": "a", "value": 1}, **options) == [("a", {}, RECORD_MS, 1, False)]
    assert fault_of({"value": 1}, **options) == "'metric' is missing"


def test_a_value_needs_a_time_from_somewhere():
    decoded = Decoder(InputSettings()).decode("metrics", [b"1"], np.array([-1]))
    assert decoded.rejects == [(0, "there is no timestamp")]


def check_sound(decoded):
    for _, fault in decoded.rejects:
        assert not fault.encode().startswith(b"unexpected")
    for row in range(len(decoded.batch)):
        reading = decoded.batch[row]
        assert reading.series.key == decoded.batch.keys[decoded.batch.series[row]]
        assert not np.isinf(reading.value)
    assert (np.diff(decoded.record) >= 0).all()


formats = st.sampled_from(get_args(Format)).map(lambda name: {"format": name})
ways = (
    st.just({})
    | formats
    | st.just({"paths": {"value": "value", "labels": "labels", "time": "timestamp"}})
)


@seeded(300)
@given(st.lists(st.binary() | damaged(st.sampled_from(RECORDS)), max_size=4), ways)
def test_no_bytes_crash_a_reader_or_change_a_neighbour(records, way):
    topics = [{"match": "*", **way}]
    together = decode(*records, topics=topics)
    check_sound(together)
    alone = [row for record in records for row in plain(decode(record, topics=topics).batch)]
    assert plain(together.batch) == alone


def with_a_node_replaced(node, other):
    """Every document that differs from `node` in one place."""
    yield other
    if isinstance(node, dict):
        for key, child in node.items():
            yield {name: value for name, value in node.items() if name != key}
            yield from ({**node, key: new} for new in with_a_node_replaced(child, other))
    elif isinstance(node, list) and node:
        yield from ([new, *node[1:]] for new in with_a_node_replaced(node[0], other))


@pytest.mark.parametrize(
    "other",
    [None, True, -1, 10**400, float("nan"), "", "\ud800", [], [[]], {}, {"a": []}],
    ids=range(11),
)
def test_no_json_of_the_wrong_shape_crashes_a_reader(other):
    documents = [json.loads(record) for record in RECORDS if record.startswith(b"{")]
    changed = [new for document in documents for new in with_a_node_replaced(document, other)]
    decoded = decode(*(json.dumps(document) for document in changed))
    check_sound(decoded)
    assert decoded.rejects
