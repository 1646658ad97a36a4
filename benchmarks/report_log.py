"""What the report log costs: CPU time to store and to query, and bytes on disk.

python benchmarks/report_log.py [INCIDENTS]
"""

import contextlib
import random
import sys
import tempfile
import time
from pathlib import Path

from stream_detector.config.report import ReportSettings
from stream_detector.core.messages import Message, stable_id
from stream_detector.core.times import MINUTE_MS, format_time
from stream_detector.report.log import ReportLog
from stream_detector.report.records import TopicRecord
from stream_detector.report.selection import Selection

START_MS = 1_770_000_000_000
MODELS = [
    {"name": name, "prediction": 1150.123456, "score": 12.3456789}
    for name in ("level", "daily", "weekly")
]


def incident(number):
    """Ten anomalies, a firing alert and a resolved one, on one of 100,000 series."""
    series = random.Random(number).randrange(100_000)
    times = [format_time(START_MS + (number + step) * MINUTE_MS) for step in range(10)]
    common = {
        "incident": stable_id(number),
        "metric": f"metric_{series % 200}",
        "labels": {"host": f"host-{series}", "region": f"region-{series % 5}"},
        "significance": 2.5,
        "reason": "412 is 64% below the 1,150 usual for Tuesday 14:00",
    }
    alert = {"rule": "anomaly", "severity": "warning", "started_at": times[0], **common}
    return [
        *(
            Message.of("anomalies", (number, t), timestamp=t, models=MODELS, **common)
            for t in times
        ),
        Message.of("alerts", (number, 0), status="firing", ended_at=None, **alert),
        Message.of("alerts", (number, 1), status="resolved", ended_at=times[-1], **alert),
    ]


def cpu_seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def measure(log, path, incidents):
    seconds = count = sent_bytes = 0
    for first in range(0, incidents, 80):
        messages = [m for n in range(first, min(first + 80, incidents)) for m in incident(n)]
        records = [TopicRecord(m.topic, 0, 0, START_MS, m.encode()) for m in messages]
        seconds += cpu_seconds(log.add, records)
        count += len(records)
        sent_bytes += sum(len(record.value) for record in records)
    print(f"{count:,} messages, {count / seconds:,.0f} a CPU-second")
    print(f"{path.stat().st_size / sent_bytes:.1f} bytes on disk for each byte of JSON")
    one = incident(0)[0].body
    selections = {
        "all": Selection(),
        "one series": Selection(metric=one["metric"], labels=one["labels"], exact=True),
        "a rare label": Selection(labels={"host": one["labels"]["host"]}),
    }
    for name, selection in selections.items():
        page_ms = 1000 * cpu_seconds(log.messages, "anomalies", selection)
        histogram_ms = 1000 * cpu_seconds(log.histogram, selection, "day")
        print(f"{name}: a page in {page_ms:.0f} ms, the histogram in {histogram_ms:.0f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.sqlite")
        with contextlib.closing(ReportLog(path, ReportSettings())) as log:
            measure(log, path, int(sys.argv[1]) if sys.argv[1:] else 30_000)
