import numpy as np
import orjson
import pytest

from stream_detector.config.root import Config
from stream_detector.ingest.results import Metadata
from stream_detector.stream.kafka.blocks import unpack
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.route.records import RecordDecoder, _pack_descriptions

NOW_MS = 1_800_000_000_000
LIMIT = 120_000


def decode(topic, *payloads, **settings):
    count = len(payloads)
    records = FetchedRecords(
        list(payloads), _offsets=[np.arange(count)], _times=[np.full(count, NOW_MS)]
    )
    decoder = RecordDecoder(Config(name="x", **settings))
    return decoder.decode(Partition(topic, 0), records, NOW_MS, LIMIT)


def test_a_tombstone_is_passed_over_and_an_empty_record_is_not():
    decoded = decode("metrics.m", None, b"1", b"", None, b"2")
    assert decoded.rows.offset.tolist() == [1, 4]
    assert [message.body["offset"] for message in decoded.rejects] == [2]
    assert decode("x.events", None).rejects == []


def test_only_the_workers_own_submitted_topic_needs_a_metric_in_each_value():
    assert (
        decode("metrics.orders.submitted", b"1").rows.batch[0].series.metric == "orders.submitted"
    )
    assert len(decode("x.submitted", b"1").rejects) == 1


@pytest.mark.parametrize("byte", [b"\x01", b"\xff"])
def test_a_rejected_record_is_cut_to_fit_the_topics(byte):
    [message] = decode("metrics.m", b"{" + byte * 500_000).rejects
    assert message.body["truncated"]
    assert len(message.encode()) <= LIMIT


def test_a_series_whose_name_fits_in_no_record_is_rejected():
    value = orjson.dumps({"metric": "m", "labels": {"a": "b" * LIMIT}, "value": 1})
    limits = {"max_label_bytes": 10**6, "max_series_bytes": 10**6}
    decoded = decode("metrics.m", value, b"2", input=limits)
    assert decoded.rows.offset.tolist() == [1]
    assert "max.message.bytes" in decoded.rejects[0].body["error"]


def test_declared_types_become_controls_that_fit_the_topics():
    metadata = [Metadata(f"{n}" * 1000, "gauge", "bytes") for n in range(300)]
    controls = list(_pack_descriptions(metadata, LIMIT))
    assert max(map(len, controls)) <= LIMIT
    unpacked = [unpack(control, Partition("x.values", 0), 0) for control in controls]
    assert [(m.metric, m.kind, m.unit) for c in unpacked for m in c.metrics] == metadata
