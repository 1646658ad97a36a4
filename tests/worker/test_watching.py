"""Ways in which a worker could stop watching without a word."""

import json
import time

from confluent_kafka import Consumer, Producer, TopicPartition

from tests.support.parts import wait_for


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
    wait_for(lambda: "stops" in silent(workers), "a silence")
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
    assert consumer.committed([TopicPartition(topic, 0)], 60)[0].offset == 1
    assert worker.metric("values_total") == 1
    consumer.close()

    kafka.delete(f"{workers.name}.commands")
    assert worker.wait_exit() == 1
    assert f"{workers.name}.commands was deleted" in worker.log
