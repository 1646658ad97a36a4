"""The correlator: false pages of a quiet fleet and a nightly job, and its cost at a large size.

python -m benchmarks.situations [quiet] [jobs] [cost]
"""

import gc
import sys
import time
from collections import Counter

import numpy as np
import psutil

from stream_detector.config.root import Config
from stream_detector.core.times import DAY_MS, MINUTE_MS
from stream_detector.correlate.correlator import Correlator
from stream_detector.correlate.evidence import Report, encode_reports
from stream_detector.engine.engine import Engine
from tests.support import evidence
from tests.support.fleets import Fleet

WEEKS, SEEDS = 2, 3


def quiet_fleet(hosts, seed):
    """Each series blips once a week, and twice a week each host shakes a few series by chance."""
    fleet = Fleet(evidence.fleet(hosts), 7 * WEEKS + 3, seed=seed, blips_a_week=1)
    rng, metrics = np.random.default_rng(seed), len(evidence.METRICS)
    for _ in range(2 * WEEKS * hosts):
        row, host = rng.integers(len(fleet.minutes)), rng.integers(hosts)
        shaken = host * metrics + rng.choice(metrics, 3, replace=False)
        fleet.values[row, shaken] *= 1 + rng.exponential(0.1, 3)
    return fleet


def quiet():
    print("| series | alerts a week | pages a week |\n| --- | --- | --- |")
    for hosts in (5, 50, 500):
        fired = Counter(
            topic
            for seed in range(SEEDS)
            for topic, body in quiet_fleet(hosts, seed).messages()
            if body.get("status") == "firing" and evidence.minute_of(body) >= 3 * 1440
        )
        weekly = [fired[topic] / (WEEKS * SEEDS) for topic in ("alerts", "situations")]
        print(
            f"| {hosts * len(evidence.METRICS):,} | {weekly[0]:,.0f} | {weekly[1]:.1f} |",
            flush=True,
        )


def jobs():
    """A job at 02:00 doubles three metrics of 20 hosts for half an hour, but for what varies."""
    print("| what varies | week 1 | week 2 | week 3 | week 4 |\n" + "| --- " * 5 + "|")
    ranges = {
        "nothing": ((120, 120), (30, 30), (2, 2)),
        "its start, by ±10 minutes": ((110, 130), (30, 30), (2, 2)),
        "its length, from 20 to 60 minutes": ((120, 120), (20, 60), (2, 2)),
        "its size, from 2 to 4 times": ((120, 120), (30, 30), (2, 4)),
    }
    for name, bounds in ranges.items():
        weeks = Counter()
        for seed in range(SEEDS):
            fleet, rng = Fleet(evidence.fleet(20), 28, seed=seed), np.random.default_rng(seed)
            for day in range(28):
                start, length, factor = (rng.uniform(*pair) for pair in bounds)
                fleet.scale(1440 * day + start, length, factor, "cpu", "load", "latency")
            weeks.update(evidence.minute_of(page) // (7 * 1440) for page in fleet.pages())
        print(f"| {name} |", *(f"{weeks[week] / SEEDS:.1f} |" for week in range(4)), flush=True)


def usual_share():
    """The share of a healthy fleet's values that give evidence."""
    batch, engine = quiet_fleet(50, 0).batch(), Engine(Config())
    engine.take(batch)
    correlator = Correlator(Config())
    for record in engine.drain_evidence():
        correlator.take(0, record.data)
    return correlator.counts["evidence"] / len(batch)


def cost():
    """Series that send once a minute, spread evenly over its seconds."""
    share, rng = usual_share(), np.random.default_rng(0)
    series = evidence.fleet(100_000 // len(evidence.METRICS) + 1)[:100_000]

    def records(minutes, share, surprise):
        for second in range(60 * minutes[0], 60 * minutes[1]):
            due = series[second % 60 :: 60]
            chosen = [one for one in due if rng.random() < share]
            items = [evidence.deviation(one, second / 60, surprise()) for one in chosen]
            yield from encode_reports(Report(items, data_ms=evidence.START + second * 1000))

    births = Report([evidence.birth(one) for one in series], data_ms=evidence.START - DAY_MS)
    end = Report(data_ms=evidence.START + 200 * MINUTE_MS)
    phases = {
        "all series appear": (1, list(encode_reports(births))),
        f"a healthy minute ({share:.1%} of values give evidence)": (
            10,
            list(records((0, 10), share, lambda: min(0.1 + rng.exponential(0.15), 1.5))),
        ),
        "a minute in which every series fails": (3, list(records((10, 13), 1, lambda: 1.5))),
        "the situation resolves": (1, list(encode_reports(end))),
    }
    gc.collect()
    before, correlator = psutil.Process().memory_info().rss, Correlator(Config())
    print("| at 100,000 series | CPU seconds | MiB | messages |\n| --- | --- | --- | --- |")
    for name, (repeats, given) in phases.items():
        start = time.process_time()
        messages = sum(len(correlator.take(0, record)) for record in given)
        seconds = (time.process_time() - start) / repeats
        mebibytes = (psutil.Process().memory_info().rss - before) / 2**20
        print(f"| {name} | {seconds:.2f} | {mebibytes:.0f} | {messages} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("quiet", "jobs", "cost"):
        {"quiet": quiet, "jobs": jobs, "cost": cost}[part]()
