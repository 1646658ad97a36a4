"""The records here are written by confluent-kafka's own serializers."""

import base64
import json
import time
from datetime import date
from decimal import Decimal

import numpy as np
import pytest
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, timestamp_pb2
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.inputs import InputSettings
from stream_detector.core.errors import RunError
from stream_detector.ingest.decoder import Decoder
from stream_detector.ingest.results import TryLaterError
from stream_detector.ingest.schemas import registry as registry_module
from tests.support.ingest import (
    NOON_MS,
    RECORD_MS,
    damaged,
    fault_of,
    finite,
    label_sets,
    names,
    plain,
    rows_of,
    seeded,
    times_ms,
)
from tests.support.registry import FakeRegistry

CONTEXT = SerializationContext("t", MessageField.VALUE)
VALUE = {"metric": "depth", "labels": {"host": "a"}, "timestamp": NOON_MS, "value": 41.5}
ROW = ("depth", {"host": "a"}, NOON_MS, 41.5, False)


@pytest.fixture
def registry():
    with FakeRegistry() as fake:
        yield fake


def decoder_for(registry, may_block=True, **login):
    decoder = Decoder(
        InputSettings(schema_registry={"url": registry.url, **login}), None, may_block
    )
    return lambda *records: decoder.decode("orders", records, np.full(len(records), RECORD_MS))


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4) + body


def test_avro_round_trip_with_one_fetch(registry):
    decode = decoder_for(registry)
    header = registry.avro([VALUE])[0][:5]
    rows = st.tuples(names, label_sets, times_ms, finite | st.none())

    @seeded(15)
    @given(st.lists(rows, min_size=1, max_size=4))
    def check(wanted):
        records = registry.avro([dict(zip(VALUE, row, strict=True)) for row in wanted])
        assert records[0].startswith(header)
        assert [row[:4] for row in plain(decode(*records).batch)] == wanted

    check()
    assert registry.fetches == 1


def test_debezium_in_avro_with_logical_types(registry):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    day = {"type": "int", "logicalType": "date"}
    fields = [{"name": "value", "type": money}, {"name": "date", "type": day}]
    envelope = [
        {"name": "before", "type": ["null", {"type": "record", "name": "Row", "fields": fields}]},
        {"name": "after", "type": ["null", "Row"]},
        {"name": "op", "type": "string"},
    ]
    row = {"value": Decimal("41.50"), "date": date(2026, 3, 15)}
    records = registry.avro(
        [{"before": None, "after": row, "op": "c"}, {"before": row, "after": None, "op": "d"}],
        {"type": "record", "name": "Envelope", "fields": envelope},
    )
    decoded = decoder_for(registry)(*records)
    assert decoded.rejects == []
    assert plain(decoded.batch) == [("orders", {}, NOON_MS - 12 * 3_600_000, 41.5, False)]


def protobuf_record(registry):
    """The second message of its file, with a well-known type and a type of another file."""
    pool, types = descriptor_pool.DescriptorPool(), descriptor_pb2.FieldDescriptorProto
    pool.AddSerializedFile(timestamp_pb2.DESCRIPTOR.serialized_pb)
    place = {"name": "Place", "field": [{"name": "host", "number": 1, "type": types.TYPE_STRING}]}
    pool.Add(
        descriptor_pb2.FileDescriptorProto(name="p.proto", syntax="proto3", message_type=[place])
    )
    fields = [
        {"name": "metric_name", "number": 1, "type": types.TYPE_STRING},
        {"name": "labels", "number": 2, "type_name": ".Place"},
        {"name": "event_time", "number": 3, "type_name": ".google.protobuf.Timestamp"},
        {"name": "value", "number": 4, "type": types.TYPE_INT64},
    ]
    pool.Add(
        descriptor_pb2.FileDescriptorProto(
            name="v.proto",
            package="shop",
            syntax="proto3",
            dependency=["p.proto", "google/protobuf/timestamp.proto"],
            message_type=[{"name": "Other"}, {"name": "Value", "field": fields}],
        )
    )
    kind = message_factory.GetMessageClass(pool.FindMessageTypeByName("shop.Value"))
    message = kind(
        metric_name="depth", labels={"host": "a"}, event_time={"seconds": NOON_MS // 1000}
    )
    return ProtobufSerializer(kind, registry.client())(message, CONTEXT)


def test_protobuf_with_references_and_a_value_of_zero(registry):
    decoded = decoder_for(registry)(protobuf_record(registry))
    assert (plain(decoded.batch), decoded.rejects) == ([(*ROW[:3], 0, False)], [])


def test_json_schema_needs_no_registry(registry):
    serializer = JSONSerializer(json.dumps({"title": "v", "type": "object"}), registry.client())
    assert rows_of(serializer(VALUE, CONTEXT)) == [ROW]


def test_without_a_registry_the_message_asks_for_one(registry):
    assert "set url in [input.schema_registry]" in fault_of(registry.avro([VALUE])[0])


@pytest.mark.parametrize(
    ("login", "header"),
    [
        ({"username": "u", "password": "p:w"}, f"Basic {base64.b64encode(b'u:p:w').decode()}"),
        ({"token": "abc"}, "Bearer abc"),
    ],
)
def test_a_login(registry, login, header):
    [record] = registry.avro([VALUE])
    registry.authorization = header
    assert plain(decoder_for(registry, **login)(record).batch) == [ROW]
    with pytest.raises(RunError, match=r"cannot use the Schema Registry at .*Unauthorized"):
        decoder_for(registry)(record)


def patiently(decode, *records, until=None):
    """Decode as a worker does, and come back if asked. Stops at an error that fits `until`."""
    while True:
        try:
            return decode(*records)
        except TryLaterError as error:
            if until and until(error):
                return error
            time.sleep(0.01)


def test_an_outage_makes_new_schemas_wait_and_rejects_nothing(registry, monkeypatch):
    monkeypatch.setattr(registry_module, "_OUTAGE_WAIT_S", 0.02)
    decode = decoder_for(registry, may_block=False)
    [known], new = registry.avro([VALUE]), protobuf_record(registry)
    assert plain(patiently(decode, known).batch) == [ROW]
    registry.status = 503
    error = patiently(decode, known, new, until=lambda error: error.is_outage)
    assert "Service Unavailable" in str(error)
    assert plain(decode(known, b"7").batch) == [ROW, ("orders", {}, RECORD_MS, 7, False)]
    registry.status = 200
    decoded = patiently(decode, known, new)
    assert (len(decoded.batch), decoded.rejects) == (2, [])


def test_an_unknown_id_is_rejected_but_a_wrong_address_is_an_outage(registry):
    assert decoder_for(registry)(framed(9, b"\2")).rejects == [
        (0, "the Schema Registry has no schema with the id 9")
    ]
    registry.url += "/wrong"
    with pytest.raises(RunError, match="404"):
        decoder_for(registry)(framed(9, b"\2"))


@pytest.mark.parametrize(
    ("schema", "cause"),
    [
        ({"type": "array", "items": "null"}, "items that hold nothing"),
        (
            {"type": "record", "name": "A", "fields": [{"name": "a", "type": ["null", "A"]}]},
            "input.max_depth",
        ),
        ({"type": "nonsense"}, "not valid Avro"),
    ],
)
def test_a_schema_that_could_stall_the_reader_is_refused(registry, schema, cause):
    schema_id = registry.register("s", {"schema": json.dumps(schema)})
    [(_, fault)] = decoder_for(registry)(framed(schema_id, b"\xfe" * 8 + b"\2")).rejects
    assert cause in fault


def test_damaged_records_cost_only_themselves(registry):
    decode = decoder_for(registry)
    records = [*registry.avro([VALUE]), protobuf_record(registry)]

    @seeded(200)
    @given(
        st.sampled_from(records).flatmap(lambda one: damaged(st.just(one[5:])).map(one[:5].__add__))
    )
    def check(record):
        decoded = decode(record, records[0])
        assert plain(decoded.batch)[-1] == ROW
        assert not any(fault.startswith("unexpected") for _, fault in decoded.rejects)

    check()
