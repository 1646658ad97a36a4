"""What the real Prometheus writes. Set PROMETHEUS_3 to its executable to try remote-write 2.0."""

import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from stream_detector.config.inputs import InputSettings
from stream_detector.core.batch import is_stale
from stream_detector.ingest.formats.binary.remote_write import RemoteWriteDecoder
from tests.support.ingest import kinds, plain
from tests.support.parts import wait_for
from tests.support.prometheus import Prometheus
from tests.support.protobuf import deltas, field, spans, varint

COUNTER, GAUGE, HISTOGRAM = 0, 1, 4


def family(name, kind, metric):
    """A MetricFamily of Prometheus's protobuf exposition, the only one with native histograms."""
    message = field(1, name.encode()) + field(3, kind) + field(4, metric)
    return varint(len(message)) + message


NATIVE = field(1, 3) + field(2, 4.5) + field(6, 1e-9) + spans(12, (1, 2)) + deltas(13, 2, -1)
FAMILIES = [
    family("requests", COUNTER, field(3, field(1, 7.0))),
    family("wait", HISTOGRAM, field(7, NATIVE)),
    family("pool_connection_count", GAUGE, field(2, field(1, 5.0))),
]


class Handler(BaseHTTPRequestHandler):
    """Is scraped, and takes what is written back."""

    def do_GET(self):
        kind = "application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily"
        body = b"".join(self.server.families)
        self.answer(200, {"Content-Type": f"{kind}; encoding=delimited"}, body)

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        written = self.server.decoder.decode(body, "v2" in self.headers["Content-Type"])
        self.server.written.append(written)
        self.answer(200, {"X-Prometheus-Remote-Write-Samples-Written": written.samples}, b"")

    def answer(self, status, headers, body):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.families, server.written = FAMILIES, []
        server.decoder = RemoteWriteDecoder(InputSettings())
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_types_native_histograms_and_stale_markers(server, tmp_path):
    address, later = f"127.0.0.1:{server.server_port}", os.environ.get("PROMETHEUS_3")
    write = {"url": f"http://{address}/", "send_native_histograms": True}
    write |= {"queue_config": {"batch_send_deadline": "100ms"}}
    write |= {"metadata_config": {"send_interval": "1s"}}
    write |= {"protobuf_message": "io.prometheus.write.v2.Request"} if later else {}
    job = {"job_name": "app", "static_configs": [{"targets": [address]}]}
    job |= {"scrape_native_histograms": True} if later else {}
    feature = "metadata-wal-records" if later else "native-histograms"
    prometheus = Prometheus(tmp_path, flags=[f"--enable-feature={feature}"], executable=later)
    settings = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(settings | {"remote_write": [write]}))

    def latest_kinds():
        return {
            name: kind for one in list(server.written) for name, kind in kinds(one.batch).items()
        }

    def stale_metrics():
        batches = [one.batch for one in list(server.written)]
        return {row[0] for batch in batches for row in plain(batch.take(is_stale(batch.value)))}

    with prometheus:
        wait_for(lambda: latest_kinds().get("requests") == "counter", "a declared counter")
        wait_for(lambda: latest_kinds().get("pool_connection_count") == "level", "a declared gauge")
        server.families = FAMILIES[:2]
        wait_for(lambda: "pool_connection_count" in stale_metrics(), "a stale marker")
    histogram = {
        labels.get("le", metric): value
        for one in server.written
        for metric, labels, _, value, _ in plain(one.batch)
        if metric.startswith("wait") and value is not None  # a scrape that times out gives markers
    }
    assert histogram == {"wait_count": 3, "wait_sum": 4.5, "1": 0, "2": 2, "4": 3, "+Inf": 3}
    assert not any(one.faults for one in server.written)
