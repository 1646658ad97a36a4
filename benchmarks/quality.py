"""Detection quality with default settings, beside River's Holt-Winters and a rolling z-score.

    pip install -e '.[bench]'
    python benchmarks/quality.py FOLDER

FOLDER holds files with a `label` column; each folder in it is a corpus. A baseline gets the one
threshold that gives its best mean F1, chosen on the labels. Its best NAB score is tuned apart.
"""

import argparse
import statistics
from collections import defaultdict
from pathlib import Path

import numpy as np

from stream_detector.config.root import Config
from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, HOUR_MS
from stream_detector.evaluation.labelled import find_files, rows_by_series, run_trials
from stream_detector.evaluation.scores import Score, Trial, score
from stream_detector.ingest.files.reader import read_files

THRESHOLDS = (3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30, 50)
LEAST_HISTORY = 100


def steps_a_day(time_ms):
    return round(DAY_MS / max(np.median(np.diff(time_ms)), 1)) if len(time_ms) > 1 else 1


def in_deviations(values, window):
    """Each value's distance from the mean of the `window` before it, in their deviations."""
    # Extended precision, because differences of long running sums lose a quiet window's variance.
    centred = (values - values[0]).astype(np.longdouble)
    sums, squares = (np.concatenate([[0], np.cumsum(x)]) for x in (centred, centred**2))
    end = np.arange(len(values))
    start = np.maximum(end - window, 0)
    count = np.maximum(end - start, 1)
    mean = (sums[end] - sums[start]) / count
    variance = (squares[end] - squares[start]) / count - mean**2
    # After a constant stretch any change is far out, and rounding is not.
    floor = 1e-12 * squares[end + 1] / (end + 1) + 1e-300
    distance = np.abs(centred - mean) / np.sqrt(np.maximum(variance, floor))
    return np.where(end >= LEAST_HISTORY, distance, 0)


def rolling_z(time_ms, values):
    """Against the past week."""
    return in_deviations(values, max(7 * steps_a_day(time_ms), LEAST_HISTORY))


def river_holt_winters(time_ms, values):
    """One-step errors with an additive daily season, against all errors so far."""
    from river.time_series import HoltWinters

    season = max(steps_a_day(time_ms), 2)
    model = HoltWinters(alpha=0.3, beta=0.01, gamma=0.1, seasonality=season)
    errors = []
    for index, value in enumerate(values.tolist()):
        if index > season:
            errors.append(value - model.forecast(1)[0])
        model.learn_one(value)
    distance = np.zeros(len(values))
    if errors:
        distance[season + 1 :] = in_deviations(np.array(errors), len(errors))
    return distance


BASELINES = {"river": river_holt_winters, "z-score": rolling_z}


def baseline_trial(time_ms, labels, flagged):
    """A flag opens an incident if there was none in the hour, or the row, before it."""
    rows = np.flatnonzero(flagged)
    is_new = np.diff(time_ms[rows], prepend=time_ms[0] - DAY_MS) > HOUR_MS
    opening = np.zeros(len(flagged), bool)
    opening[rows[is_new & (np.diff(rows, prepend=-2) > 1)]] = True
    return Trial(time_ms, labels, flagged, opening)


def score_file(data, detector):
    """Yields (threshold, score) for each series. The product has no threshold to choose."""
    if detector == "stream-detector":
        for trial in run_trials(Config(), data.batch, data.labels).by_series.values():
            yield None, score(trial)
        return
    for rows in rows_by_series(data.batch).values():
        time_ms, values = data.batch.time_ms[rows], data.batch.value[rows]
        distance, known = np.zeros(len(rows)), np.isfinite(values)
        if known.any():
            distance[known] = BASELINES[detector](time_ms[known], values[known])
        for threshold in THRESHOLDS:
            yield threshold, score(baseline_trial(time_ms, data.labels[rows], distance > threshold))


def report(detector, by_threshold):
    totals = {
        threshold: {corpus: Score.total(scores).to_json() for corpus, scores in corpora.items()}
        for threshold, corpora in by_threshold.items()
    }
    mean_f1 = {t: statistics.mean(s["f1"] or 0 for s in totals[t].values()) for t in totals}
    best = max(mean_f1, key=mean_f1.get)
    print(f"\n{detector}{f', threshold {best}' if best else ''}: mean F1 {mean_f1[best]:.3f}")
    print("  corpus      precision  recall     F1  false/week    NAB  best NAB")
    for corpus, figures in totals[best].items():
        keys = "precision", "recall", "f1", "false_pages_per_week", "nab"
        precision, recall, f1, false, nab = (figures[key] or 0 for key in keys)
        best_nab = max(each[corpus]["nab"] or 0 for each in totals.values())
        print(
            f"  {corpus:12}{precision:9.2f}{recall:8.2f}{f1:7.3f}{false:12.2f}"
            f"{nab:7.1f}{best_nab:10.1f}"
        )


def main():
    detectors = ["stream-detector", *BASELINES]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=detectors, action="append", help="repeatable")
    arguments = parser.parse_args()
    scores = {
        detector: defaultdict(lambda: defaultdict(list)) for detector in arguments.only or detectors
    }
    try:
        for path in find_files([arguments.folder]):
            data = read_files([path])
            if data.labels is None:
                raise InputError(f"{path}: it has no 'label' column")
            for detector, by_threshold in scores.items():
                for threshold, result in score_file(data, detector):
                    by_threshold[threshold][path.resolve().parent.name].append(result)
    except InputError as error:
        parser.error(str(error))
    for detector, by_threshold in scores.items():
        report(detector, by_threshold)


if __name__ == "__main__":
    main()
