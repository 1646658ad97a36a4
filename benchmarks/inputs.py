"""CPU time to decode each wire format and to read each kind of file. The best of five runs.

python benchmarks/inputs.py
"""

import json
import struct
import tempfile
import time
from functools import partial
from pathlib import Path

import cramjam
import numpy as np
from google.protobuf import json_format
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

from stream_detector.config.inputs import InputSettings
from stream_detector.ingest.decoder import Decoder, warm_up
from stream_detector.ingest.encoder import encode_many
from stream_detector.ingest.files.reader import read_files
from stream_detector.ingest.formats.binary.remote_write import RemoteWriteDecoder

RUNS = 5
SERIES = 30_000
RECORDS_AT_ONCE = 5000
BYTES_AT_ONCE = 2**20
FILE_VALUES = 1_000_000
NOON_S = 1_773_576_000
VALUES = (np.random.default_rng(0).random(FILE_VALUES) * 1000).tolist()


def cpu_seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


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


def graphite(n):
    return f"orders;host=web-{n};region=eu {VALUES[n]} {NOON_S}"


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


def otlp_histograms(n):
    bounds = [5, 10, 25, 50, 75, 100, 250, 500, 750, 1000, 2500, 5000]
    message = json.loads(otlp_json(n))
    metric = message["resourceMetrics"][0]["scopeMetrics"][0]["metrics"][0]
    points = metric.pop("gauge")["dataPoints"][:10]
    for point in points:
        point |= {"count": 13, "sum": point.pop("asDouble")}
        point |= {"explicitBounds": bounds, "bucketCounts": [1] * 13}
    metric["histogram"] = {"dataPoints": points, "aggregationTemporality": 2}
    return json.dumps(message)


def in_protobuf(text):
    return json_format.Parse(text, MetricsData()).SerializeToString()


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, content):
    return varint(number << 3 | 2) + varint(len(content)) + content


def remote_write(version, first):
    """2,000 samples, as many as Prometheus sends at once."""
    symbols, series = {b"": 0}, []
    for n in range(first, first + 2000):
        pairs = [(k.encode(), v.encode()) for k, v in sorted(labels(n).items())]
        pairs.insert(0, (b"__name__", b"orders"))
        sample = field(2, b"\x09" + struct.pack("<d", VALUES[n]) + b"\x10" + varint(NOON_S * 1000))
        if version == 1:
            own = b"".join(field(1, field(1, name) + field(2, text)) for name, text in pairs)
        else:
            places = [symbols.setdefault(text, len(symbols)) for pair in pairs for text in pair]
            own = field(1, b"".join(map(varint, places)))
        series.append(field(1 if version == 1 else 5, own + sample))
    table = [field(4, text) for text in symbols] if version == 2 else []
    return bytes(cramjam.snappy.compress_raw(b"".join(table + series)))


def decode_records(records):
    decoder = Decoder(InputSettings())
    # A worker's fetch is bounded in bytes too.
    step = min(RECORDS_AT_ONCE, max(BYTES_AT_ONCE // len(records[0]), 1))
    for first in range(0, len(records), step):
        part = records[first : first + step]
        assert not decoder.decode("metrics", part, np.zeros(len(part), np.int64)).rejects


def decode_requests(version, requests):
    decoder = RemoteWriteDecoder(InputSettings())
    return [decoder.decode(request, version == 2).batch for request in requests]


def pass_requests_on(requests):
    """All the work on a request: a worker also writes it to Kafka as JSON, and reads that back."""
    for batch in decode_requests(1, requests):
        decode_records(encode_many(batch, 2**17))


# For each format: how many values a record holds, how to make one, and how to read them all.
FORMATS = {
    "native JSON": (1, lambda n: native(n).encode(), decode_records),
    "Influx lines": (10, lambda n: influx(n).encode(), decode_records),
    "OTLP, protobuf": (100, lambda n: in_protobuf(otlp_json(n)), decode_records),
    "OTLP, JSON": (100, lambda n: otlp_json(n).encode(), decode_records),
    "remote-write 1.0": (2000, partial(remote_write, 1), partial(decode_requests, 1)),
    "remote-write 2.0": (2000, partial(remote_write, 2), partial(decode_requests, 2)),
    "remote-write 1.0, and its JSON for Kafka": (2000, partial(remote_write, 1), pass_requests_on),
    "OTLP histograms, protobuf": (150, lambda n: in_protobuf(otlp_histograms(n)), decode_records),
    "Telegraf JSON": (10, lambda n: telegraf(n).encode(), decode_records),
    "Graphite": (1, lambda n: graphite(n).encode(), decode_records),
    "Vector": (1, lambda n: vector(n).encode(), decode_records),
}


def format_costs():
    """Each format's name and its µs of CPU time for a value. The formats take turns."""
    warm_up()
    work = {
        name: partial(read, [make(n) for n in range(0, SERIES, values_each)])
        for name, (values_each, make, read) in FORMATS.items()
    }
    runs = [[cpu_seconds(one) for one in work.values()] for _ in range(RUNS)]
    yield from zip(work, (np.min(runs, axis=0) / SERIES * 1e6).tolist(), strict=True)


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
    for name, cost in format_costs():
        print(f"{name:42} {cost:5.2f} µs a value")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "values")
        for name, lines in files():
            path.write_text("\n".join(lines))
            seconds = min(cpu_seconds(partial(read_files, [path])) for _ in range(RUNS))
            print(f"{name:42} {seconds / FILE_VALUES * 1e6:5.2f} µs a value")


if __name__ == "__main__":
    main()
