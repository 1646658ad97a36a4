"""The figures of docs/analysis.md.

    python benchmarks/analysis.py [--births FILE] [--incidents FOLDER]

FILE has daily births in the United States as `timestamp,value`. FOLDER has video-stall incidents:
`truth.json` lists each `case`, `at` and `causes`, and `<case>.csv.gz` holds its rows.
"""

import argparse
import csv
import gzip
import itertools
import json
import time
from pathlib import Path

import numpy as np

from stream_detector import analyze, explain
from stream_detector.analysis.causes import find_causes


def coverage():
    days, past, future = np.arange("2021-01-01", "2024-01-15", dtype="M8[D]"), [], []
    for seed in range(40):
        random, count = np.random.default_rng(seed), len(days)
        level = np.cumsum(np.cumsum(random.normal(0, 0.005, count)) + random.normal(0, 0.5, count))
        values = level + 8 * ~np.is_busday(days) + random.normal(0, 1, count)
        found = analyze(days[:-14], values[:-14], "structural", confidence=0.95, forecast=14)
        past.append(~found.flagged)
        future.append((found.ahead.lower < values[-14:]) & (values[-14:] < found.ahead.upper))
    print(f"95% bands cover {np.mean(past):.1%} of values, {np.mean(future):.1%} of forecasts")


def thanksgiving(path):
    with path.open() as file:
        births = {row["timestamp"]: float(row["value"]) for row in csv.DictReader(file)}
    for year in range(2011, 2015):
        options = {"start": "2010-01-01", "end": f"{year}-11-15", "holidays": "US", "forecast": 14}
        found = analyze(list(births), list(births.values()), "structural", **options)
        day = np.busday_offset(f"{year}-11", 3, "forward", "Thu")
        row = next(row for row in found.forecast if row["timestamp"].startswith(str(day)))
        print(f"Thanksgiving {day}: {row['expected'] / births[row['timestamp']] - 1:+.1%}")


def incidents(folder):
    counts = []
    for case in json.loads((folder / "truth.json").read_text("utf-8")):
        with gzip.open(folder / f"{case['case']}.csv.gz", "rt", encoding="utf-8") as file:
            found = explain(csv.DictReader(file), case["at"], "stalled", "viewers")
        right = sum(cause.slice in case["causes"] for cause in found.causes)
        counts.append((right, len(found.causes), len(case["causes"])))
    for name, part in (("all", counts), ("even", counts[::2]), ("odd", counts[1::2])):
        right, named, true = np.sum(part, axis=0)
        print(
            f"causes, {name} cases: F1 {2 * right / (named + true):.3f}, {right} of {named} right"
        )


def quiet_cubes():
    leaves = [
        dict(zip("abc", cells, strict=True)) for cells in itertools.product("01234", "0123", "012")
    ]
    for title, wander in (("independent leaves", 0), ("slices that wander", 0.08)):
        alarms = 0
        for seed in range(200):
            random = np.random.default_rng(seed)
            means = 500 * np.exp(random.normal(0, wander, (13, 5))).repeat(12, axis=1)
            alarms += bool(find_causes(leaves, random.poisson(means)).causes)
        print(f"a cause named when nothing changed, {title}: {alarms / 200:.1%}")


def search_time():
    for count, dimensions in ((100, 3), (1000, 5), (5000, 10)):
        random = np.random.default_rng(0)
        codes = random.integers(0, 8, (count, dimensions))
        leaves = [{f"d{n}": str(code) for n, code in enumerate(row)} for row in codes]
        values = random.poisson(500, (13, count))
        values[-1, codes[:, 0] == 1] //= 2
        started = time.process_time()
        find_causes(leaves, values)
        spent_ms = 1000 * (time.process_time() - started)
        print(f"{count} leaves in {dimensions} dimensions: {spent_ms:.0f} CPU-ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--births", type=Path)
    parser.add_argument("--incidents", type=Path)
    arguments = parser.parse_args()
    if arguments.births:
        thanksgiving(arguments.births)
    if arguments.incidents:
        incidents(arguments.incidents)
    quiet_cubes()
    search_time()
    coverage()
