import base64
import json
import random
import time

from confluent_kafka import TopicPartition

from tests.support.parts import cli, free_port, wait_for
from tests.support.traffic import START_S, Traffic


def spiky(metric, steps, start_s=START_S):
    """Every 500th value is a spike."""
    rng = random.Random(metric)
    return [
        {
            "metric": metric,
            "timestamp": start_s + 300 * step,
            "value": round(rng.gauss(100, 2) + 300 * (step % 500 == 499), 2),
        }
        for step in range(steps)
    ]


def replayed(folder, values):
    path = folder / "values.jsonl"
    path.write_text("".join(json.dumps(value) + "\n" for value in values))
    done = cli("replay", path)
    assert done.returncode == 0, done.stderr
    return by_id(map(json.loads, done.stdout.splitlines()))


def by_id(messages):
    return sorted(messages, key=lambda message: message["id"])


def test_two_workers_share_the_load_and_say_what_one_engine_says(workers):
    traffic = Traffic(workers)
    workers.variables["KAFKA__SESSION_TIMEOUT"] = "60s"  # a shard that moved would count twice
    both = [workers.start(), workers.start()]
    wait_for(lambda: [worker.metric("owned_shards") for worker in both] == [1, 1], "two owners")
    traffic.send(600)
    workers.settle()
    taken = [worker.metric("values_total") for worker in both]
    assert min(taken) > 0
    assert sum(taken) == traffic.values
    assert [worker.metric("lag_records", stage="route") for worker in both] == [0, 0]
    traffic.check_outputs()


def test_an_unkeyed_backlog_gives_what_replay_gives_and_events_go_first(kafka, workers, tmp_path):
    series = [spiky(f"m{number}", 6000) for number in range(10)]
    values = [value for step in zip(*series, strict=True) for value in step]
    kafka.create(f"{workers.prefix}.all", 6)
    kafka.send(f"{workers.prefix}.all", values, lambda index: index // 777 % 6)
    kafka.send(f"{workers.prefix}.serviced", spiky("serviced", 1000))
    event = {"kind": "maintenance", "match": "serviced", "effect": "suppress", "start": START_S}
    kafka.send(f"{workers.name}.events", [event | {"end": START_S + 300_000}])
    worker = workers.start()
    workers.settle()
    assert worker.metric("skipped_values_total") == 0
    anomalies = [body for body in workers.read("anomalies") if body["metric"] != "serviced"]
    assert len(anomalies) >= 20
    assert by_id(anomalies) == replayed(tmp_path, values)
    assert {body["metric"] for body in workers.read("alerts")} == {f"m{n}" for n in range(10)}


def test_unusable_input_is_rejected_with_its_place_and_the_worker_carries_on(kafka, workers):
    workers.settings = "[limits]\nmax_series_per_metric = 1"
    # This pattern matches the product's own topics too.
    worker = workers.start(TOPICS=f"^{workers.name}", KAFKA__SHARDS=1).wait_ready()
    topic, now = f"{workers.prefix}.new", int(time.time())
    records = [
        {"metric": "m", "timestamp": now, "value": 1},
        b"\xff{",
        {"metric": "m", "timestamp": now + 10 * 86_400, "value": 2},
        {"metric": "m", "labels": {"one": "too many"}, "timestamp": now, "value": 3},
        b"{" + b"\x01" * 500_000,
        {"metric": "m", "timestamp": now + 1, "value": 4},
    ]
    kafka.send(topic, records)
    kafka.send(f"{workers.name}.events", [{"type": "tick", "now": 0, "since": 0}])
    workers.settle()

    rejected = {(body["topic"], body["offset"]): body for body in workers.read("rejected")}
    assert {place: body["cause"] for place, body in rejected.items()} == {
        (topic, 1): "unreadable",
        (topic, 2): "future",
        (topic, 3): "refused",
        (topic, 4): "unreadable",
        (f"{workers.name}.events", 0): "unreadable",
    }
    assert base64.b64decode(rejected[topic, 1]["payload_base64"]) == records[1]
    assert json.loads(rejected[topic, 2]["payload"]) == records[2]
    assert "max_series_per_metric" in rejected[topic, 3]["error"]
    assert json.loads(rejected[topic, 3]["payload"])["labels"] == {"one": "too many"}
    assert rejected[topic, 4]["truncated"]
    assert worker.metric("values_total") == 2
    assert worker.metric("skipped_values_total", cause="future") == 1
    assert worker.metric("rejected_records_total") == 5

    kafka.delete(topic)
    kafka.create(topic)
    workers.settle()
    kafka.send(topic, [{"metric": "m", "timestamp": now + 2 + n, "value": 5} for n in range(9)])
    workers.settle()
    assert worker.metric("values_total") == 11


def test_a_long_stop_raises_no_silence_but_a_series_that_does_not_come_back_does(kafka, workers):
    workers.settings = '[defaults]\nsilence_after = "8s"'
    topic = f"{workers.prefix}.live"
    worker = workers.start(KAFKA__SHARDS=1).wait_ready()
    kafka.send(topic, [{"metric": metric, "value": 1} for metric in ("returns", "stops")])
    workers.settle()
    worker.stop()
    time.sleep(8)
    workers.start(KAFKA__SHARDS=1)
    workers.settle()

    def alerts():
        kafka.send(topic, [{"metric": "returns", "value": 1}])
        return workers.read("alerts")

    found = wait_for(alerts, "an alert")
    assert [(body["metric"], body["rule"]) for body in found] == [("stops", "silence")]


def test_what_retention_has_eaten_is_said_loudly(kafka, workers):
    topic, log = f"{workers.prefix}.a", f"{workers.name}.values"
    values = spiky("a", 300)
    kafka.send(topic, values[:100])
    worker = workers.start(KAFKA__SHARDS=1)
    workers.settle()
    worker.kill()
    kafka.delete(f"{workers.name}.state")  # so that the log is needed from its start
    kafka.send(topic, values[100:])
    for deletion in kafka.admin.delete_records(
        [TopicPartition(topic, 0, 250), TopicPartition(log, 0, 1)]
    ).values():
        deletion.result()

    worker = workers.start(KAFKA__SHARDS=1)
    workers.settle()
    assert {body["topic"]: body["error"] for body in workers.read("rejected")}[topic] == (
        "offsets 100 to 249 were deleted before they were read"
    )
    assert f"DATA LOST in {topic} partition 0" in worker.log
    assert f"DATA LOST in {log} partition 0" in worker.log
    assert worker.metric("lost_offsets_total") == 151


def test_topics_that_do_not_fit_stop_the_worker(kafka, workers):
    kafka.create(f"{workers.name}.state", 3)
    worker = workers.start(KAFKA__SHARDS=2)
    assert worker.wait_exit() == 2
    assert f"kafka.shards is 2, but {workers.name}.state has 3 partitions" in worker.log

    kafka.delete(f"{workers.name}.values")
    worker = workers.start(KAFKA__SHARDS=3)
    assert worker.wait_exit() == 1
    assert "needs cleanup.policy=compact, and has delete" in worker.log


def test_without_a_broker_the_worker_waits_says_so_and_can_be_stopped(workers):
    address = f"127.0.0.1:{free_port()}"
    worker = workers.start(BROKER=address)
    wait_for(lambda: f"Waiting for the broker at {address}" in worker.log, "the complaint")
    assert worker.get("/healthz")
    assert worker.get("/readyz") is None
    worker.stop()
