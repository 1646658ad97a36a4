"""CPU time to decode each wire format and to read each kind of file. The best of five runs.

python benchmarks/inputs.py
"""

import functools
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from google.protobuf import json_format
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from stream_detector.config.inputs import InputSettings
from stream_detector.ingest.decoder import Decoder
from stream_detector.ingest.files.reader import read_files

SERIES = 100_000
RECORDS_AT_ONCE = 5000
FILE_VALUES = 1_000_000
NOON_S = 1_773_576_000
VALUES = (np.random.default_rng(0).random(FILE_VALUES) * 1000).tolist()


def best_seconds(work):
    runs = []
    for _ in range(5):
        start = time.process_time()
        work()
        runs.append(time.process_time() - start)
    return min(runs)


def labels(n):
    return {"region": "eu", "host": f"web-{n}"}


def fields(n):
    return {f"f{k}": VALUES[n + k] for k in range(10)}


def native(n):
    timestamp = "2026-03-15T12:00:00Z"
    return json.dumps(
        {"metric": "orders", "labels": labels(n), "timestamp": timestamp, "value": VALUES[n]}
    )


def telegraf(n):
    return json.dumps({"fields": fields(n), "name": "cpu", "tags": labels(n), "timestamp": NOON_S})


def influx(n):
    pairs = ",".join(f"{name}={value}" for name, value in fields(n).items())
    return f"cpu,host=web-{n},region=eu {pairs} {NOON_S}000000000"


def vector(n):
    event = {"name": "orders", "tags": labels(n), "timestamp": "2026-03-15T12:00:00Z"}
    return json.dumps(event | {"kind": "absolute", "gauge": {"value": VALUES[n]}})


def otlp_json(n):
    points = [
        {
            "attributes": [{"key": k, "value": {"stringValue": v}} for k, v in labels(m).items()],
            "timeUnixNano": f"{NOON_S}000000000",
            "asDouble": VALUES[m],
        }
        for m in range(n, n + 100)
    ]
    metrics = [{"name": "orders", "gauge": {"dataPoints": points}}]
    return json.dumps({"resourceMetrics": [{"scopeMetrics": [{"metrics": metrics}]}]})


RECORDS = {
    "native JSON": (1, lambda n: native(n).encode()),
    "Telegraf JSON": (10, lambda n: telegraf(n).encode()),
    "Influx": (10, lambda n: influx(n).encode()),
    "Graphite": (1, lambda n: f"orders;host=web-{n};region=eu {VALUES[n]} {NOON_S}".encode()),
    "Vector": (1, lambda n: vector(n).encode()),
    "otlp_proto": (
        100,
        lambda n: json_format.Parse(otlp_json(n), MetricsData()).SerializeToString(),
    ),
    "otlp_json": (100, lambda n: otlp_json(n).encode()),
}


def decode_all(decoder, records):
    for first in range(0, len(records), RECORDS_AT_ONCE):
        part = records[first : first + RECORDS_AT_ONCE]
        assert not decoder.decode("metrics", part, np.zeros(len(part), np.int64)).rejects


def files():
    stamps = (
        (np.datetime64("2026-01-01T00:00:00") + np.arange(FILE_VALUES) * 60).astype(str).tolist()
    )
    short = [f"{value:.2f}" for value in VALUES]
    rows = range(FILE_VALUES)
    yield "CSV, one series", ["time,value", *(f"{stamps[n]}Z,{short[n]}" for n in rows)]
    yield "CSV, 17 digits", ["time,value", *(f"{stamps[n]}Z,{VALUES[n]}" for n in rows)]
    long = (f"{stamps[n // 1000]}Z,m{n % 10},web-{n // 10 % 100},{short[n]}" for n in rows)
    yield "CSV, long", ["time,metric,host,value", *long]
    wide = (",".join([stamps[n], *short[n : n + 100]]) for n in rows[::100])
    yield "CSV, wide", [",".join(["time", *(f"m{n}" for n in range(100))]), *wide]
    yield "JSON Lines", [native(n % 1000) for n in rows]


def main():
    for name, (values_each, make) in RECORDS.items():
        records = [make(n) for n in range(0, SERIES, values_each)]
        seconds = best_seconds(functools.partial(decode_all, Decoder(InputSettings()), records))
        print(f"{name:16} {seconds / SERIES * 1e6:5.2f} µs a value")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "values")
        for name, lines in files():
            path.write_text("\n".join(lines))
            seconds = best_seconds(functools.partial(read_files, [path]))
            print(f"{name:16} {seconds / FILE_VALUES * 1e6:5.2f} µs a value")


if __name__ == "__main__":
    main()
