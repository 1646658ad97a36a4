"""Speed and memory of a worker on Apache Kafka. Prints the tables of docs/benchmarks.md."""

import argparse
import contextlib
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed.on_kafka import Bench
from benchmarks.speed.scale import scale
from benchmarks.speed.sharing import sharing
from benchmarks.speed.startup import startup
from tests.support.kafka import Broker, Kafka

# Each part's heading and columns, in the order in which the parts run.
TABLES = {
    "throughput": ("Throughput", "", "median", "lowest", "highest"),
    "latency": ("Latency", "load", "median", "p99", "worst", "anomalies", "worker's CPU"),
    "recovery": ("Recovery", "", "measured"),
    "sharing": (
        "Several workers on one topic",
        "workers",
        "shards",
        "busiest worker's share of the routing",
        "routing transactions a second",
    ),
    "formats": ("Formats", "format", "µs a value", "times native JSON"),
    "scale": ("One shard's engine", "series", "values each", "µs a value", "KiB a series"),
    "startup": ("Start-up", "command", "seconds"),
}
ON_KAFKA = {"throughput", "latency", "recovery", "sharing"}
# As Kafka's own start script has them. The tests' collector would stop the broker for 50 ms.
JAVA_OPTIONS = "-Xms1g -Xmx1g -XX:+UseG1GC -XX:MaxGCPauseMillis=20"


def parse_arguments():
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES), metavar="PART")
    parser.add_argument("--series", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=3, help="of the throughput part")
    parser.add_argument("--live-seconds", type=int, default=60, help="of each latency")
    parser.add_argument("--quix-python", help="a Python with quixstreams, to compare with it too")
    parser.epilog = f"The parts: {', '.join(TABLES)}."
    given = parser.parse_args()
    probe = [given.quix_python, "-c", "import quixstreams"]
    if given.quix_python and subprocess.run(probe, capture_output=True).returncode:
        parser.error(f"{given.quix_python} has no quixstreams")
    return given


def formats():
    from benchmarks.inputs import format_costs

    costs = list(format_costs())
    for name, microseconds in costs:
        yield name, f"{microseconds:.2f}", f"{microseconds / costs[0][1]:.1f}"


def show(part, rows):
    began, (heading, *columns) = time.monotonic(), TABLES[part]
    print(f"\n### {heading}\n")
    for cells in (columns, ["---"] * len(columns)):
        print(f"| {' | '.join(cells)} |", flush=True)
    for cells in rows:
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    load = os.getloadavg()[0]
    print(f"({time.monotonic() - began:.0f} s; load average {load:.1f})", file=sys.stderr)


def run_on_kafka(given, folder):
    # The cleaner is held off, so that recovery has to read all that was ever written.
    broker = Broker(folder, "log.cleaner.backoff.ms=3600000")
    broker.variables["KAFKA_JAVA_OPTIONS"] = JAVA_OPTIONS
    with broker:
        kafka = Kafka(broker.address)
        with contextlib.closing(Bench(kafka, folder, given.series, given.live_seconds)) as bench:
            parts = {
                "throughput": bench.throughput(given.runs, given.quix_python),
                "latency": bench.latency(),
                "recovery": bench.recovery(),
            }
            for part, rows in parts.items():
                if part in given.only:
                    show(part, rows)
        if "sharing" in given.only:
            show("sharing", sharing(kafka, folder))


def main():
    given = parse_arguments()
    print(f"{given.series:,} series, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory(prefix="speed-") as name:
        folder = Path(name)
        if ON_KAFKA.intersection(given.only):
            run_on_kafka(given, folder)
        parts = {"formats": formats(), "scale": scale(given.series), "startup": startup(folder)}
        for part, rows in parts.items():
            if part in given.only:
                show(part, rows)


if __name__ == "__main__":
    main()
