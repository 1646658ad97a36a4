"""Tune the detector's constants on labelled series, and see what each mechanism earns.

    python -m benchmarks.tuning prepare FOLDER --nab NAB --cloud CLOUD --kpi phase2_train.csv
    python -m benchmarks.tuning list FOLDER
    python -m benchmarks.tuning tune FOLDER --trials 200
    python -m benchmarks.tuning ablate FOLDER

Each folder in FOLDER is a corpus. Within a corpus, in order of name, every other series is tuned
on, and the rest are held out. `tune` only proposes values: edit the constants by hand, and run
tests/detect, which holds the behaviour that these corpora do not show.
"""

import argparse
import statistics
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.tuning import corpora
from benchmarks.tuning.constants import Constants
from stream_detector.config.detection import DetectionSettings
from stream_detector.detect.bank import ModelBank
from stream_detector.evaluation.labelled import find_files, rows_by_series
from stream_detector.evaluation.scores import Score, Trial, score
from stream_detector.ingest.files.reader import read_files

PARTS = ("tuned on", "held out")
NEVER = 1e9
# Values of the constants that switch each mechanism off.
MECHANISMS = {
    "running means": {"scoring.SLOW_AFTER_HOURS": NEVER},
    "monthly model": {"scoring.MONTHLY_RATIO": 0},
    "usual peaks": {"peaks.USUAL_FACTOR": 0, "peaks.SLOW_USUAL_FACTOR": 0},
    "frequent peaks": {"peaks.FREQUENT_FACTOR": 0},
    "high peaks": {"peaks.HIGH_FACTOR": 0, "peaks.SLOW_HIGH_FACTOR": 0},
    "long memory of peaks": {"peaks.LONG_FADE": 1},
    "hourly data's share": {"peaks.HOURLY_SHARE": 1},
    "forgetting a wild past": {"peaks.CALM_RATIO": NEVER},
    "records": {"extremes.RECORD_AFTER_DAYS": NEVER},
    "wider downwards": {"band.DOWN_FACTOR": 1},
    "wider at new times": {"band.NEW_TIME_SPREADS": 0},
    "noisy hours": {"noise.HOURLY_RATE": 0},
    "habits by the hour": {"hours.HABIT_FACTOR": 0},
    "quiet hours": {"hours.NOISIER": NEVER},
    "events by the hour": {"hours.EVENTS": 0},
    "nearby cells": {"nearby.SIGMAS": -NEVER},
    "held values": {"holds.FACTOR": 0},
    "youth": {"tolerance.YOUNG_VALUES": 0, "tolerance.YOUNG_DAYS": 0},
    "self-raised threshold": {"tolerance.RAISE_PER_INCIDENT": 0},
    "first weekend": {"first_week.LEAST_WAVE": NEVER},
    "jobs from bursts": {"bursts.SPREADS": NEVER},
    "signal: missed job": {"missed_job.SIGMAS": NEVER},
    "signal: step": {"step.LEAST_BLOCKS": NEVER},
    "smaller steps among spikes": {"step.SPIKY_SHARE": 1},
    "signal: collapse": {"collapse.MOST_LEFT": -1},
    "signal: departure": {"departure.LEAST_AWAY": NEVER},
    "signal: frozen": {"frozen.LEAST_REPEATS": NEVER},
    "signal: spread": {"spread.LEAST_DAYS": NEVER},
    "signal: envelope": {"envelope.LEAST_WAIT": NEVER},
}
_SETTINGS = DetectionSettings()
_STEP = 0.15  # of a constant's logarithm, in one trial
_LEAST_GAIN = 0.002  # of mean F1, for which a change is kept


def load(folder):
    """For each part and corpus, its series: name, times, values and labels."""
    parts, counts = {part: defaultdict(list) for part in PARTS}, defaultdict(int)
    for path in sorted(find_files([folder])):
        data, corpus = read_files([path]), path.resolve().parent.name
        if data.labels is None:
            raise SystemExit(f"{path}: it has no 'label' column")
        for rows in rows_by_series(data.batch).values():
            series = path.name, data.batch.time_ms[rows], data.batch.value[rows], data.labels[rows]
            parts[PARTS[counts[corpus] % 2]][corpus].append(series)
            counts[corpus] += 1
    return parts


def trial(time_ms, values, labels):
    bank, zeros = ModelBank(), np.zeros(len(values), np.int32)
    bank.open(0, _SETTINGS)
    rows = bank.judge(zeros, time_ms, values, zeros, guessed=zeros + 1, explains=False).rows
    flagged, opening = np.flatnonzero(rows["anomaly"]), np.zeros(len(values), bool)
    opening[flagged[np.unique(rows["incident_ms"][flagged], return_index=True)[1]]] = True
    return Trial(time_ms, labels, rows["anomaly"], opening)


def mean_f1(part):
    totals = (Score.total([score(trial(*s[1:])) for s in series]) for series in part.values())
    return statistics.mean(total.to_json()["f1"] or 0 for total in totals)


def report(name, constants, values, parts):
    with constants.changed(values):
        figures = "".join(f"{mean_f1(parts[part]):10.3f}" for part in PARTS)
    print(f"{name:30}{figures}", flush=True)


def tune(constants, parts, trials, seed):
    """Hill climbing: change a few constants at random, and keep what clearly helps."""
    random, best, best_f1 = np.random.default_rng(seed), {}, mean_f1(parts[PARTS[0]])
    for _ in range(trials):
        values = dict(best)
        for name in random.choice(sorted(constants.defaults), 3, replace=False).tolist():
            value = best.get(name, constants.defaults[name]) * np.exp(random.normal(0, _STEP))
            values[name] = float(f"{value:.3g}")
        with constants.changed(values):
            if (f1 := mean_f1(parts[PARTS[0]])) > best_f1 + _LEAST_GAIN:
                best, best_f1 = values, f1
    report("proposed", constants, best, parts)
    for name, value in sorted(best.items()):
        print(f"  {name} = {value}  (now {constants.defaults[name]})")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("action", choices=["prepare", "list", "tune", "ablate"])
    parser.add_argument("folder", type=Path)
    for corpus, reader in corpora.READERS.items():
        parser.add_argument(f"--{corpus}", type=Path, help=reader.__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=MECHANISMS, action="append", help="repeatable")
    arguments = parser.parse_args()
    if arguments.action == "prepare":
        for corpus in corpora.READERS:
            if download := getattr(arguments, corpus):
                print(f"{corpus}: {corpora.prepare(corpus, download, arguments.folder)} series")
        return
    parts = load(arguments.folder)
    if arguments.action == "list":
        for part, by_corpus in parts.items():
            for corpus, series in by_corpus.items():
                for name, time_ms, *_ in series:
                    print(f"{part}\t{corpus}/{name}\t{len(time_ms)} values")
        return
    constants = Constants()
    print(f"{'mean page F1':30}{PARTS[0]:>10}{PARTS[1]:>10}")
    report("defaults", constants, {}, parts)
    if arguments.action == "tune":
        tune(constants, parts, arguments.trials, arguments.seed)
    else:
        for name in arguments.only or MECHANISMS:
            report(f"no {name}", constants, MECHANISMS[name], parts)


if __name__ == "__main__":
    main()
