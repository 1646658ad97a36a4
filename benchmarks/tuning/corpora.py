"""Turns downloads of three public corpora into one CSV file a series: timestamp, value, label."""

import csv
import json
import re
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path


def _utc(text):
    if re.fullmatch(r"\d+(\.\d*)?", text):
        return datetime.fromtimestamp(float(text), UTC)
    moment = datetime.fromisoformat(text)
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def _rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            yield {name.lower(): cell for name, cell in row.items()}


def nab(folder):
    """A clone of github.com/numenta/NAB. The labels are its windows."""
    windows = json.loads((folder / "labels/combined_windows.json").read_text())
    for name, spans in windows.items():
        spans = [(_utc(start), _utc(end)) for start, end in spans]
        rows = [(_utc(row["timestamp"]), row["value"]) for row in _rows(folder / "data" / name)]
        yield Path(name).stem, [(at, v, any(a <= at <= b for a, b in spans)) for at, v in rows]


def cloud(folder):
    """A clone of github.com/microsoft/cloud-monitoring-dataset."""
    for path in sorted(folder.glob("data/*/*.csv")):
        rows = [(_utc(r["timestamp"]), r["value"], r["label"] == "1") for r in _rows(path)]
        yield f"{path.parent.name}__{path.stem}", rows


def kpi(path):
    """The finals' training file, unzipped, of github.com/NetManAIOps/KPI-Anomaly-Detection."""
    series = defaultdict(list)
    for row in _rows(path):
        series[row["kpi id"][:8]].append(
            (_utc(row["timestamp"]), row["value"], row["label"] == "1")
        )
    yield from series.items()


READERS = {"nab": nab, "cloud": cloud, "kpi": kpi}


def prepare(corpus, download, folder):
    """Write a corpus into `folder/corpus`. Returns the number of series."""
    (folder / corpus).mkdir(parents=True, exist_ok=True)
    count = 0
    for name, rows in READERS[corpus](download):
        lines = (f"{at:%Y-%m-%dT%H:%M:%SZ},{value},{label:d}\n" for at, value, label in rows)
        (folder / corpus / f"{name}.csv").write_text("timestamp,value,label\n" + "".join(lines))
        count += 1
    return count
