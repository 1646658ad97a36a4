"""Speed and memory, beside a bare consumer and Quix Streams. See docs/benchmarks.md."""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed.on_kafka import Bench
from benchmarks.speed.scale import scale
from benchmarks.speed.startup import startup
from tests.support.kafka import Broker, Kafka

PRECOMPILE = Path(__file__).parents[2] / "deploy" / "precompile.py"
ON_KAFKA = ("peers", "throughput", "recovery", "latency")
PARTS = ("startup", "scale", *ON_KAFKA)


def parse_arguments():
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART")
    parser.add_argument("--series", type=int, default=100_000)
    parser.add_argument("--live-seconds", type=int, default=45, help="of the latency part")
    parser.add_argument("--quix-python", default=sys.executable, help="a Python with quixstreams")
    parser.epilog = f"The parts: {', '.join(PARTS)}."
    given = parser.parse_args()
    probe = [given.quix_python, "-c", "import quixstreams"]
    if "peers" in given.only and subprocess.run(probe, capture_output=True).returncode:
        parser.error(f"{given.quix_python} has no quixstreams; name one with --quix-python")
    return given


def show(part, figures):
    began = time.monotonic()
    print(part, flush=True)
    for name, figure, unit in figures:
        number = f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"
        print(f"  {name:<52}{number:>12} {unit}", flush=True)
    load = os.getloadavg()[0]
    print(f"  ({time.monotonic() - began:.0f} s; load average {load:.1f})", file=sys.stderr)


def run_on_kafka(given, folder):
    # The cleaner is held off, so that recovery has to read all that was ever written.
    with Broker(folder, "log.cleaner.backoff.ms=3600000") as broker:
        bench = Bench(Kafka(broker.address), folder, given.series)
        parts = {
            "peers": bench.peers(given.quix_python),
            "throughput": bench.throughput(),
            "recovery": bench.recovery(),
            "latency": bench.latency(given.live_seconds),
        }
        with contextlib.closing(bench):
            for part in ON_KAFKA:
                if part in given.only:
                    show(part, parts[part])


def main():
    given = parse_arguments()
    # Compiling is timed by itself, in the startup part.
    subprocess.run([sys.executable, PRECOMPILE], check=True, stdout=subprocess.DEVNULL)
    with tempfile.TemporaryDirectory(prefix="speed-") as folder:
        if "startup" in given.only:
            show("startup", startup(Path(folder)))
        if "scale" in given.only:
            show("scale", scale(given.series))
        if set(given.only) & set(ON_KAFKA):
            run_on_kafka(given, Path(folder))


if __name__ == "__main__":
    main()
