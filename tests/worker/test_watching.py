"""Ways in which a worker could stop watching without a word."""

import json
import random
import time

from confluent_kafka import Consumer, Producer, TopicPartition

from tests.support.parts import wait_for
from tests.support.registry import FakeRegistry
from tests.support.traffic import START_S


def problems(worker, kind, subject):
    return worker.metric("problem_since_timestamp_seconds", kind=kind, subject=subject)


def silent(workers):
    alerts = [body for body in workers.read("alerts") if body["rule"] == "silence"]
    return {body["metric"] for body in alerts}


def test_an_open_transaction_holds_up_no_other_partition_and_is_named(kafka, workers):
    workers.settings = '[defaults]\nsilence_after = "8s"'
    topic = f"{workers.prefix}.live"
    kafka.create(topic, 2)
    worker = workers.start(KAFKA__SHARDS=1, KAFKA__BLOCKED_AFTER="2s").wait_ready()
    producer = Producer(kafka.settings | {"transactional.id": workers.name})
    producer.init_transactions(60)
    value = json.dumps({"metric": "blocked", "value": 1})
    producer.begin_transaction()
    producer.produce(topic, value, partition=0)
    producer.commit_transaction(60)
    producer.begin_transaction()
    time.sleep(0.01)  # for a later timestamp
    producer.produce(topic, value, partition=0)
    producer.flush(60)

    wait_for(lambda: problems(worker, "input_blocked", f"{topic} partition 0"), "the problem")
    assert f"{topic} partition 0 is not watched: a producer's transaction is open" in worker.log
    caught_up = worker.metric("caught_up_timestamp_seconds")
    kafka.send(topic, [{"metric": "stops", "value": 1}], lambda _: 1)
    assert wait_for(lambda: silent(workers), "a silence") == {"stops"}
    assert worker.metric("caught_up_timestamp_seconds") == caught_up
    assert worker.get("/healthz")

    producer.commit_transaction(60)
    workers.settle()
    assert worker.metric("values_total") == 3
    assert not problems(worker, "input_blocked", f"{topic} partition 0")


def test_lost_offsets_are_committed_again_and_a_deleted_own_topic_ends_the_worker(kafka, workers):
    """Kafka expires the offsets of a quiet partition. Here they are set to 0, which is the same."""
    topic = f"{workers.prefix}.quiet"
    kafka.send(topic, [{"metric": "m", "value": 1}])
    worker = workers.start(KAFKA__SHARDS=1, KAFKA__BLOCKED_AFTER="3s")
    workers.settle()
    consumer = Consumer(kafka.settings | {"group.id": f"{workers.name}.progress"})
    consumer.commit(offsets=[TopicPartition(topic, 0, 0)], asynchronous=False)
    workers.settle()
    wait_for(lambda: consumer.committed([TopicPartition(topic, 0)], 60)[0].offset == 1, "a commit")
    assert worker.metric("values_total") == 1
    consumer.close()

    kafka.delete(f"{workers.name}.commands")
    assert worker.wait_exit() == 1
    assert f"{workers.name}.commands was deleted" in worker.log


def test_a_schema_registry_outage_loses_nothing_and_holds_up_no_other_input(kafka, workers):
    topic, now_ms = f"{workers.prefix}.avro", int(time.time()) * 1000
    kafka.create(topic, 2)
    with FakeRegistry() as registry:
        workers.settings = f'[input.schema_registry]\nurl = "{registry.url}"'
        rows = [
            {"metric": "m", "labels": {}, "timestamp": now_ms + n, "value": 1} for n in range(9)
        ]
        kafka.send(topic, registry.avro(rows), lambda index: index % 2)
        registry.status = 503
        worker = workers.start(KAFKA__SHARDS=1)
        wait_for(lambda: problems(worker, "input_blocked", topic), "the problem")
        flat = [{"metric": "o", "host": host, "timestamp": now_ms, "value": 1} for host in "abc"]
        kafka.send(f"{workers.prefix}.json", flat)
        wait_for(lambda: worker.metric("series") == 1, "the other input")
        registry.status = 200
        workers.settle()
    assert worker.metric("routed_values_total") == 12
    assert workers.read("rejected") == []
    assert "ignored_key" in [body["kind"] for body in workers.read("notices")]


def test_a_spread_backlog_fits_topics_that_take_only_small_records(kafka, workers):
    for topic in ("values", "state", "rejected"):
        policy = "compact" if topic == "state" else "delete"
        kafka.create(f"{workers.name}.{topic}", 2, max_message_bytes=131072, cleanup_policy=policy)
    kafka.create(workers.prefix, 2)
    rng = random.Random(1)
    hosts = [{"host": rng.randbytes(40).hex()} for _ in range(200)]
    values = [
        {"metric": "m", "labels": labels, "timestamp": START_S + 60 * step, "value": rng.random()}
        for step in range(600)
        for labels in hosts
    ]
    kafka.send(workers.prefix, [*values, rng.randbytes(500_000)], lambda index: index % 2)
    worker = workers.start(KAFKA__SPREAD_TOPICS=workers.prefix)
    workers.settle()
    assert worker.metric("values_total") == len(values)
    assert [body["offset"] for body in workers.read("rejected")] == [len(values) // 2]
    worker.stop()
