"""The backlog reader gives what librdkafka gives, which is the reference here."""

import asyncio
import random

import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from confluent_kafka import Producer
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.config.root import Config
from stream_detector.stream.kafka import backlog
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.record_batches import committed_batches, read_batches


def write_mixed(kafka, topic):
    """Five producers, one a codec, whose transactions overlap. Some abort, and one stays open."""
    rng, producers = random.Random(1), []
    for codec in ("none", "gzip", "snappy", "lz4", "zstd"):
        settings = {"transactional.id": f"{topic}.{codec}", "compression.type": codec}
        producers.append(Producer(kafka.settings | settings))
        producers[-1].list_topics(topic, 60)
        producers[-1].init_transactions(60)
        producers[-1].begin_transaction()
    for turn in range(40):
        producer = producers[turn % 5]
        for _ in range(rng.randint(1, 200)):
            value = rng.choice([b"" if turn % 4 else None, b"value\0" * rng.randint(1, 40)])
            key, headers = rng.choice([None, b"key"]), rng.choice([None, {"a": b"b"}])
            producer.produce(topic, value, key, headers=headers, timestamp=rng.randint(1, 2**40))
        producer.flush(60)
        if turn >= 35 or rng.random() < 0.6:
            rng.choice([producer.commit_transaction, producer.abort_transaction])(60)
            producer.begin_transaction()
    kafka.send(topic, [b"last"])
    producers[0].produce(topic, b"open")
    producers[0].flush(60)
    return producers


async def read_all(kafka, topic, monkeypatch, fail_at):
    """Gives each record's (offset, time, value), and how many of them came in whole batches."""
    partition, found, in_batches = Partition(topic, 0), [], []

    def counted(batches, first_offset):
        if len(in_batches) == fail_at:
            raise ValueError("damaged")
        in_batches.append(read_batches(batches, first_offset))
        return in_batches[-1]

    monkeypatch.setattr(backlog, "read_batches", counted)
    reader = backlog.BacklogReader(KafkaAdmin(Config(broker=kafka.address)), most_records=50)
    reader.add({partition: None})
    records = None
    async with asyncio.timeout(120):
        while not (records and records.at_stable_end and found[-1][2] == b"last"):
            if records := (await reader.gather()).get(partition):
                found += zip(records.offsets, records.record_ms, records.payloads, strict=True)
    reader.close()
    return found, sum(len(records.payloads) for records in in_batches)


@pytest.mark.parametrize("times", ["CreateTime", "LogAppendTime"])
def test_a_backlog_is_read_as_librdkafka_reads_it(kafka, name, monkeypatch, times):
    monkeypatch.setattr(backlog, "BACKLOG_RECORDS", 100)
    monkeypatch.setattr(backlog, "_FETCH_BYTES", 20_000)
    kafka.create(name, message_timestamp_type=times, retention_ms=-1)
    producers = write_mixed(kafka, name)
    found, in_batches = asyncio.run(read_all(kafka, name, monkeypatch, fail_at=None))
    after_failure, before_failure = asyncio.run(read_all(kafka, name, monkeypatch, fail_at=3))
    producers[0].abort_transaction(60)

    expected = [(r.offset(), r.timestamp()[1], r.value()) for r in kafka.records(name)]
    assert found == after_failure == expected
    assert len(expected) - 60 <= in_batches
    assert 0 < before_failure < in_batches


def batch_of(values):
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 2**20)
    for offset, value in enumerate(values):
        builder.append(offset, 1000, None, value, [])
    return bytearray(builder.build())


def test_a_batch_that_is_cut_short_is_left_for_the_next_fetch():
    whole = batch_of([b"a", b"b"])
    batches, next_offset = committed_batches(bytes(whole + whole[:-1]), [])
    assert (list(read_batches(batches, 1).payloads), next_offset) == ([b"b"], 2)


@given(st.lists(st.tuples(st.integers(8, 100), st.integers(0, 255)), min_size=1, max_size=4))
def test_damage_is_refused_or_stays_within_the_batch(changes):
    data = batch_of([b"value"] * 4)
    for place, byte in changes:
        data[place] = byte
    try:
        batches, _ = committed_batches(bytes(data), [])
        payloads = read_batches(batches, 0).payloads if batches else []
    except ValueError:
        return
    assert sum(len(payload or b"") for payload in payloads) < len(data)
