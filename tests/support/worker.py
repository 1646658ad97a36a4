"""Real workers for tests: `stream-detector run` in a process of its own."""

import json
import os
import signal
import subprocess
import time
import urllib.error
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.parts import CLI, free_port, wait_for

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Worker:
    """One process. Its standard error goes to `log_path`."""

    def __init__(self, arguments, log_path, env):
        self.listen = f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.listen}"
        self.log_path = log_path
        with log_path.open("ab") as log:
            command = [*CLI, "run", *map(str, arguments), "--listen", self.listen]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=env)

    @property
    def log(self):
        return self.log_path.read_text()

    def get(self, path):
        """The text at `path`, or None if the answer is not 200."""
        assert self.process.poll() is None, f"the worker has exited:\n{self.log}"
        try:
            with _DIRECT.open(self.url + path, timeout=60) as answer:
                return answer.read().decode()
        except (urllib.error.URLError, ConnectionError, TimeoutError):
            return None

    def json(self, path):
        return json.loads(wait_for(lambda: self.get(path), path))

    def metric(self, name, **labels):
        """The sum of the samples of `stream_detector_<name>` that have `labels`."""
        text = wait_for(lambda: self.get("/metrics"), "/metrics")
        # Parsing is slow, and the gauges of single series make the text long.
        lines = text.splitlines(keepends=True)
        text = "".join(line for line in lines if line.startswith(f"stream_detector_{name}"))
        return sum(
            sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.name == f"stream_detector_{name}" and labels.items() <= sample.labels.items()
        )

    def wait_ready(self):
        wait_for(lambda: self.get("/readyz"), "the worker to be ready", 240)
        return self

    def wait_exit(self):
        return self.process.wait(180)

    def stop(self):
        """SIGTERM, which must end in exit code 0."""
        self.process.send_signal(signal.SIGTERM)
        assert self.wait_exit() == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class Workers:
    """Workers of one NAME, which read the topics that start with `prefix` (`NAME-in`).

    `settings` is the text of their TOML file. They have two shards, unless `variables` or a
    `start` says otherwise, as in `start(KAFKA__SHARDS=3)`.
    """

    def __init__(self, kafka, name, folder):
        self.kafka, self.name, self.folder = kafka, name, folder
        self.prefix = f"{name}-in"
        self.settings = ""
        self.variables = {"KAFKA__SHARDS": 2, "KAFKA__SESSION_TIMEOUT": "4s"}
        self.started = []

    def environment(self, **variables):
        """What tells a command of this cluster."""
        path = self.folder / f"{self.name}.toml"
        path.write_text(self.settings)
        given = {"CONFIG": path, "NAME": self.name, "BROKER": self.kafka.address}
        given |= {"TOPICS": f"^{self.prefix}"} | self.variables | variables
        return os.environ | {f"STREAM_DETECTOR_{key}": str(value) for key, value in given.items()}

    def start(self, disk="disk", **variables):
        """Start a worker whose state is in the folder `disk`. It is not yet ready."""
        log_path = self.folder / f"{self.name}-{len(self.started)}.log"
        arguments = ["--state-dir", self.folder / disk]
        env = self.environment(**variables)
        self.started.append(Worker(arguments, log_path, env))
        return self.started[-1]

    @property
    def running(self):
        return [worker for worker in self.started if worker.process.poll() is None]

    def read(self, topic):
        """The messages on `NAME.<topic>`."""
        return self.kafka.read(f"{self.name}.{topic}")

    def settle(self):
        """Wait until all that has been sent is judged, and what came of it is published."""

        def judged_since(moment):
            ticks = [worker.metric("caught_up_timestamp_seconds") for worker in self.running]
            owned = sum(worker.metric("owned_shards") for worker in self.running)
            return owned == self.running[0].metric("shards") and min(ticks) > moment

        moment = time.time()
        assert self.running
        wait_for(lambda: judged_since(moment), "the workers to catch up", 240)

    def close(self):
        for worker in self.started:
            worker.kill()
            print(f"--- {worker.log_path.name}\n{worker.log}")


@pytest.fixture
def workers(kafka, name, tmp_path):
    """Starts workers, and kills those that are left."""
    cluster = Workers(kafka, name, tmp_path)
    yield cluster
    cluster.close()
