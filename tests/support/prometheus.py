"""The real Prometheus and node_exporter, on loopback, and a stand-in for a server's faults."""

import contextlib
import json
import shutil
import signal
import subprocess
import threading
import urllib.parse
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.parts import free_port, program, wait_for

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Server:
    """A program that serves HTTP, within `with`. It can be stopped and started again."""

    def __init__(self, folder, command, ready_path):
        folder.mkdir(parents=True, exist_ok=True)
        self.address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}"
        self.log_path = folder / "server.log"
        self._command = [*command, f"--web.listen-address={self.address}"]
        self._ready_path = ready_path

    def get(self, path):
        assert self.process.poll() is None, self.log_path.read_text()
        try:
            with _DIRECT.open(self.url + path, timeout=60) as answer:
                return answer.read()
        except OSError:
            return None

    def start(self):
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(self._command, stdout=log, stderr=log)
        wait_for(lambda: self.get(self._ready_path), f"{self._command[0]} to be ready")
        return self

    def stop(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


def node_exporter(folder):
    collectors = "cpu meminfo filesystem diskstats netdev netstat vmstat pressure loadavg"
    flags = ["--collector.disable-defaults", *(f"--collector.{c}" for c in collectors.split())]
    return Server(folder, [program("prometheus-node-exporter", "node_exporter"), *flags], "/")


class Prometheus(Server):
    """`jobs` gives each job's one target, scraped every second. `more` is further YAML.

    `history` maps series, as `name{label="value"}`, to their `(Unix seconds, value)` pairs.
    """

    def __init__(self, folder, jobs=None, history=None, more="", flags=(), executable=None):
        command = [
            executable or program("prometheus"),
            f"--config.file={folder / 'prometheus.yml'}",
            f"--storage.tsdb.path={folder / 'data'}",
            "--storage.tsdb.retention.time=100d",
            "--web.enable-remote-write-receiver",
            *flags,
        ]
        super().__init__(folder, command, "/-/ready")
        scrapes = [
            {"job_name": job, "static_configs": [{"targets": [target]}]}
            for job, target in (jobs or {}).items()
        ]
        settings = f"global: {{scrape_interval: 1s}}\nscrape_configs: {json.dumps(scrapes)}\n"
        (folder / "prometheus.yml").write_text(settings + more)
        shutil.rmtree(folder / "data", ignore_errors=True)
        if history:
            _backfill(folder, history)

    def query(self, promql):
        """The series of an instant query."""
        answer = self.get("/api/v1/query?" + urllib.parse.urlencode({"query": promql}))
        return json.loads(answer)["data"]["result"]


def _backfill(folder, history):
    with (folder / "history.txt").open("w") as file:
        for series, pairs in sorted(history.items()):
            file.writelines(f"{series} {value} {time}\n" for time, value in pairs)
        file.write("# EOF\n")
    command = [program("promtool"), "tsdb", "create-blocks-from", "--max-block-duration=2000h"]
    command += ["openmetrics", folder / "history.txt", folder / "data"]
    subprocess.run(command, check=True, capture_output=True)


def answer(**more):
    """A stand-in's answer: 1 at the first time asked for, and 7 before it, as caches add."""

    def build(asked):
        pairs = [[int(asked["start"]) - 60, "7"], [int(asked["start"]), "1"]]
        data = {"resultType": "matrix", "result": [{"metric": {}, "values": pairs}]}
        return 200, {}, json.dumps({"status": "success", "data": data, **more})

    return build


@contextlib.contextmanager
def stand_in(*script, tls=None):
    """Gives the scripted answers in turn, and the last from then on. Yields a URL and requests."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            form = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
            step = script[min(len(requests), len(script) - 1)]
            requests.append(self)
            asked = dict(urllib.parse.parse_qsl(form or self.path.partition("?")[2]))
            status, headers, body = step(asked) if callable(step) else step
            self.send_response_only(status)
            for header in headers.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body.encode())

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield f"http{'s' * bool(tls)}://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()
