"""From a spike on Apache Kafka to every kind of receiver, and a restarted process."""

import contextlib
import json
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support.parts import CLI, wait_for
from tests.support.receivers import Alertmanager, Hook, Mailbox, PagerDuty

STEP_S = 10

# Stops the service that was started last, starts another, and adds its process id to the file.
RESTART = """
import os, signal, subprocess, sys
with open(sys.argv[1], "r+") as pids:
    for pid in pids.read().split()[-1:]:
        os.kill(int(pid), signal.SIGTERM)
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    print(subprocess.Popen(["sleep", "600"], start_new_session=True, **quiet).pid, file=pids)
"""

SETTINGS = """
[defaults]
silence = false

[[rules]]
name = "restart the shop"
match = "latency"
severity = "critical"

[[rules.actions]]
action = "restart"
target = "{{host}}"
process = "shop"
cooldown = "0s"
expires_after = "1h"

[report]
group_wait = "0s"
group_interval = "0s"
alertmanagers.main.urls = ["{alertmanager.url}"]
webhooks.chat.url = "{hook.url}"
webhooks.switch = {{url = "{switch.url}", send = "heartbeats"}}
pagerduty.shop = {{url = "{pagerduty.url}", routing_key = "{pagerduty.KEY}"}}
heartbeat_every = "1s"
settle = "9s"

[report.mail.ops]
host = "127.0.0.1"
port = {mailbox.port}
security = "none"
sender = "detector@example.com"
to = ["ops@example.com"]

[act]
host = "web-1"
commands = [{{action = "restart", process = "shop", run = {restart}}}]
"""


class Service:
    """A real process, and the argument list that restarts it."""

    def __init__(self, path):
        self.path = path
        self.restart = [sys.executable, "-c", RESTART, str(path)]
        path.touch()
        subprocess.run(self.restart, check=True)

    def lives(self):
        """Whether each process that was ever started is running."""
        return [is_running(pid) for pid in self.path.read_text().split()]


def is_running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/cmdline").read_bytes().startswith(b"sleep")
    return False


@pytest.fixture
def service(tmp_path):
    service = Service(tmp_path / "pids")
    yield service
    for pid in filter(is_running, service.path.read_text().split()):
        os.kill(int(pid), signal.SIGTERM)


@contextlib.contextmanager
def acting(workers):
    command = [*CLI, "act", "--state-dir", workers.folder / "act"]
    with subprocess.Popen(command, env=workers.environment()) as process:
        try:
            yield
        finally:
            process.terminate()


def test_a_spike_pages_everyone_restarts_a_process_once_and_resolves(
    kafka, workers, service, hook, tmp_path
):
    noise, now = random.Random(1), int(time.time())

    def send(steps, level):
        series = {"metric": "latency", "labels": {"host": "web-1"}}
        values = [
            series | {"timestamp": now + step * STEP_S, "value": noise.gauss(level, 1)}
            for step in steps
        ]
        kafka.send(workers.prefix, values)

    def outcomes():
        return [notice for notice in workers.read("notices") if "outcome" in notice]

    with (
        Hook() as pager,
        Alertmanager(tmp_path / "alertmanager", pager.url) as alertmanager,
        Mailbox() as mailbox,
        PagerDuty() as pagerduty,
        Hook() as switch,
    ):
        workers.settings = SETTINGS.format(
            alertmanager=alertmanager,
            hook=hook,
            mailbox=mailbox,
            pagerduty=pagerduty,
            switch=switch,
            restart=json.dumps(service.restart),
        )
        kafka.create(workers.prefix)
        send(range(-2000, -150), 100)
        worker = workers.start().wait_ready()
        with acting(workers):
            send(range(-150, -147), 500)
            wait_for(lambda: pager.taken and hook.alerts and mailbox.mails, "the alert")
            wait_for(lambda: pagerduty.open and switch.taken, "the situation and a heartbeat")
            wait_for(outcomes, "the restart")
        (firing,) = alertmanager.alerts()
        incident = firing["annotations"]["incident"]
        assert firing["labels"]["alertname"] == "restart the shop"
        assert firing["labels"]["host"] == "web-1"
        assert firing["generatorURL"] == f"{worker.url}/#/incidents/{incident}"

        # In mid-incident the worker crashes and loses its disk, and `act` is started again.
        def receipts():
            return {record.get("receiver") for record in workers.read("deliveries")} - {None}

        wait_for(lambda: len(receipts() - {"released"}) == 4, "the receipts")
        worker.kill()
        worker = workers.start(disk="empty").wait_ready()
        with acting(workers):
            (command,) = workers.read("commands")
            unlisted = command | {"id": "last", "process": "unlisted"}
            kafka.send(f"{workers.name}.commands", [command, unlisted], partition=lambda _: 0)
            wait_for(lambda: len(outcomes()) > 1, "`act` to read past the command, sent again")
            send(range(-147, 0), 100)
            wait_for(lambda: pager.taken[-1]["status"] == "resolved", "Alertmanager to resolve")
            wait_for(lambda: len(hook.alerts) > 1 and len(mailbox.mails) > 1, "word of the end")
            wait_for(lambda: not pagerduty.open, "the situation to resolve")
            beats = len(switch.taken)
            wait_for(lambda: len(switch.taken) > beats, "another heartbeat")
        assert alertmanager.alerts() == []

    assert hook.alerts == [(incident, "firing"), (incident, "resolved")]
    assert [mail["Subject"] for mail in mailbox.mails] == [
        f"[{workers.name}] {state}: latency{{host=web-1}} (restart the shop)"
        for state in ("Critical", "Resolved")
    ]
    ((page,),) = pagerduty.opened
    assert page["payload"]["summary"].startswith("latency{host=web-1}: ")
    assert page["payload"]["severity"] == "critical"
    assert service.lives() == [False, True]
    assert sorted(notice["outcome"] for notice in outcomes()) == ["refused", "succeeded"]
    assert "restart shop on web-1 succeeded" in worker.get(f"/api/v1/incidents/{incident}")
    worker.stop()
