"""What the worker is compared with: `peers.py bare|quix BROKER TOPIC WARM_UP TOTAL`.

Each takes WARM_UP of the TOTAL records, then prints the rate at which it takes more, in values a
CPU-second. It imports nothing of the product's, so that it can run in another environment.
"""

import sys
import tempfile
import time
import uuid

import orjson
from confluent_kafka import Consumer

MEASURED_S = 15
SEASON_CELLS = 24
LEVEL_WEIGHT, TREND_WEIGHT, SEASON_WEIGHT, ERROR_WEIGHT = 0.1, 0.01, 0.1, 0.05


def bare(broker, topic, warm_up, total):
    """Consume and parse, and nothing else."""
    settings = {"group.id": uuid.uuid4().hex, "auto.offset.reset": "earliest"}
    # Without the short back-off the client idles for a second whenever its queue is full.
    consumer = Consumer({"bootstrap.servers": broker, "fetch.queue.backoff.ms": 5, **settings})
    consumer.subscribe([topic])

    def take(wanted, deadline=float("inf")):
        taken = 0
        while taken < wanted and time.monotonic() < deadline:
            records = consumer.consume(1000, 0.1)
            for record in records:
                orjson.loads(record.value())
            taken += len(records)
        return taken

    left = total - take(warm_up)
    began = time.process_time()
    taken = take(left, time.monotonic() + MEASURED_S / 3)
    rate = taken / (time.process_time() - began)
    consumer.close()
    return rate


def holt_winters(record, state):
    """One additive model with an hourly season. Gives the record if it is six sigmas off."""
    value, cell = record["value"], record["timestamp"] // 3_600_000 % SEASON_CELLS
    level, trend, variance, season = state.get("model") or (value, 0, value**2, [0] * SEASON_CELLS)
    error = value - level - trend - season[cell]
    is_anomaly = error**2 > 36 * variance
    level += trend + LEVEL_WEIGHT * error
    trend += LEVEL_WEIGHT * TREND_WEIGHT * error
    season[cell] += SEASON_WEIGHT * (1 - LEVEL_WEIGHT) * error
    variance += ERROR_WEIGHT * (error**2 - variance)
    state.set("model", (level, trend, variance, season))
    return record if is_anomaly else None


def quix(broker, topic, warm_up, total):
    """Quix Streams with its defaults: a model a key in RocksDB, with a changelog."""
    from quixstreams import Application

    taken, began, deadline = 0, 0.0, float("inf")

    def judge(record, state):
        nonlocal taken, began, deadline
        taken += 1
        if taken == warm_up:
            began, deadline = time.process_time(), time.monotonic() + MEASURED_S
        if taken == total or (taken % 1000 == 0 and time.monotonic() > deadline):
            application.stop()
        return holt_winters(record, state)

    with tempfile.TemporaryDirectory() as folder:
        name = f"quix-{uuid.uuid4().hex}"
        application = Application(
            broker,
            consumer_group=name,
            auto_offset_reset="earliest",
            state_dir=folder,
            loglevel="ERROR",
        )
        values = application.dataframe(application.topic(topic, key_deserializer="bytes"))
        anomalies = values.apply(judge, stateful=True).filter(bool)
        anomalies.to_topic(application.topic(f"{name}.anomalies"))
        application.run()
        return (taken - warm_up) / (time.process_time() - began)


if __name__ == "__main__":
    peer, broker, topic, warm_up, total = sys.argv[1:]
    print({"bare": bare, "quix": quix}[peer](broker, topic, int(warm_up), int(total)))
