"""The worker's CPU time for each kind of request, at 100,000 series: python -m benchmarks.api"""

import tempfile
import time
from pathlib import Path

from tests.support.kafka import Broker, Kafka
from tests.support.worker import Workers

SERIES = 100_000
WARM_SERIES, WARM_VALUES = 1500, 200
REPEATS = 10
NOW = int(time.time())
ONE = 'metric=metric_0&labels={"host":"web-0","region":"eu-west-1"}'
REQUESTS = [
    "/api/v1/series?limit=12",
    "/api/v1/series?limit=12&q=metric_1+host%3Dweb-12",
    f"/api/v1/history?{ONE}",
    f"/api/v1/forecast?{ONE}&steps=200",
    "/api/v1/situations",
    f"/api/v1/ranking?limit=10&start={NOW - 6000}&end={NOW + 60}",
    "/metrics",
]


def values():
    """One value for every series, and enough for some that they have bands and gauges."""
    for age in reversed(range(WARM_VALUES)):
        for number in range(WARM_SERIES if age else SERIES):
            yield {
                "metric": f"metric_{number % 50}",
                "labels": {"host": f"web-{number}", "region": "eu-west-1"},
                "timestamp": NOW - 60 * age,
                "value": 100 + age * 7 % 5,
            }


def cpu_seconds(worker):
    lines = worker.get("/metrics").splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("process_cpu_seconds"))


def measure(kafka, folder):
    cluster = Workers(kafka, "api", folder)
    try:
        worker = cluster.start(KAFKA__SHARDS=8, DEFAULTS__SILENCE="false").wait_ready()
        kafka.create(cluster.prefix)
        kafka.send(cluster.prefix, values())
        cluster.settle()
        assert worker.json("/api/v1/status")["series"] == SERIES
        for path in REQUESTS:
            assert worker.get(path)
            before = cpu_seconds(worker)
            for _ in range(REPEATS):
                worker.get(path)
            print(f"{(cpu_seconds(worker) - before) / REPEATS * 1000:5.0f} CPU-ms  {path}")
    finally:
        for worker in cluster.started:
            worker.kill()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Broker(folder) as broker:
        measure(Kafka(broker.address), Path(folder))
