"""Labelled series, and which of their rows the detector flags."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.root import Config
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.times import parse_time
from stream_detector.engine.replay import Replay
from stream_detector.evaluation.scores import Trial

_ENDINGS = (".csv", ".tsv", ".xlsx")


class Trials(NamedTuple):
    """A trial for each series, the anomalies that belong to no row, and when situations fired."""

    by_series: dict[bytes, Trial]
    unscored: int
    paged_ms: list[int]


def find_files(paths: Iterable[Path]) -> list[Path]:
    """The named files, and the tables at any depth in the named folders, each once."""
    files: dict[Path, Path] = {}
    for path in paths:
        found = (
            sorted(p for p in path.rglob("*") if _is_table(p, path)) if path.is_dir() else [path]
        )
        if not found:
            raise InputError(f"{path}: it has no {', '.join(_ENDINGS)} files, packed or not")
        for file in found:
            files.setdefault(file.resolve(), file)
    return list(files.values())


def _is_table(path: Path, folder: Path) -> bool:
    is_hidden = any(part.startswith((".", "~$")) for part in path.relative_to(folder).parts)
    has_ending = path.name.lower().removesuffix(".gz").endswith(_ENDINGS)
    return has_ending and not is_hidden and path.is_file()


def rows_by_series(batch: Batch) -> dict[bytes, NDArray[np.intp]]:
    """The rows of each series, in the batch's order."""
    _, first, distinct = np.unique(batch.keys.ids, return_index=True, return_inverse=True)
    series = distinct[batch.series]
    order = np.argsort(series, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    return {batch.keys[int(first[series[rows[0]]])]: rows for rows in groups if len(rows)}


def run_trials(config: Config, batch: Batch, labels: NDArray[np.bool_]) -> Trials:
    """Replay a batch, which is in time order. The engine never sees the labels."""
    trials = {
        key: Trial(batch.time_ms[rows], labels[rows], *np.zeros((2, len(rows)), np.bool_))
        for key, rows in rows_by_series(batch).items()
    }
    incidents, unscored, paged_ms = set(), 0, []
    for outcome in Replay(config, batch):
        if outcome.refused:
            raise InputError(outcome.refused[0][1])
        paged_ms += [
            parse_time(body["timestamp"])
            for topic, body in outcome.messages
            if topic == "situations" and body["status"] == "firing"
        ]
        for anomaly in (m.body for m in outcome.messages if m.topic == "anomalies"):
            trial = trials.get(Series(anomaly["metric"], anomaly["labels"]).key)
            if trial is None or anomaly.get("granularity"):
                unscored += 1
                continue
            rows = _rows_at(trial.time_ms, parse_time(anomaly["timestamp"]))
            trial.flagged[rows] = True
            trial.opening[rows] |= anomaly["incident"] not in incidents
            incidents.add(anomaly["incident"])
    return Trials(trials, unscored, paged_ms)


def _rows_at(times_ms: NDArray[np.int64], time_ms: int) -> slice:
    """The rows of that time. A window of values may have a time of its own: then the next row."""
    first = min(int(times_ms.searchsorted(time_ms)), len(times_ms) - 1)
    return slice(first, max(int(times_ms.searchsorted(time_ms, "right")), first + 1))
