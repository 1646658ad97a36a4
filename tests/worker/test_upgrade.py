"""Release 1.0 runs on real topics, and this release takes over from it."""

import contextlib
import io
import subprocess
import tarfile
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.kafka import Kafka
from tests.support.worker import Workers

pytestmark = pytest.mark.timeout(900)

RELEASE = "11b92f1"
START_S, STEP_S = 1_700_000_000, 300
HOSTS = [f"h{number}" for number in range(6)]
# The release's first start fills the compile cache for the others.
COMPILING = threading.Lock()


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """A folder with the release's source."""
    command = ["git", "archive", RELEASE, "stream_detector"]
    done = None
    with contextlib.suppress(FileNotFoundError):
        done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if done is None or done.returncode:
        pytest.skip(f"commit {RELEASE} is not in this checkout's git history")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


class Upgraded(Workers):
    """Workers that run the source in `release`, or this checkout's once that is None."""

    release = None

    def environment(self, **variables):
        source = {"PYTHONPATH": str(self.release), "PYTHONSAFEPATH": "1"} if self.release else {}
        return super().environment(**variables) | source


def send(workers, steps, spike=()):
    """Calm values, but for the hosts in `spike`, and one unreadable record."""
    records = [
        {
            "metric": "load",
            "labels": {"host": host},
            "timestamp": START_S + step * STEP_S,
            "value": 100 + (step * 7919 + number * 104_729) % 13 / 4 + 900 * (host in spike),
        }
        for step in steps
        for number, host in enumerate(HOSTS)
    ]
    workers.kafka.send(f"{workers.prefix}.load", [*records, f"junk {steps[0]}".encode()])


def test_an_upgrade_after_a_stop_or_a_kill_loses_and_repeats_nothing(
    kafka, name, tmp_path, released
):
    """The two run side by side, since most of their time is spent waiting."""
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:
        runs = []
        for ending, disk in (("stop", "disk"), ("kill", "empty")):
            workers = Upgraded(Kafka(kafka.address), f"{name}{ending}", tmp_path)
            stack.callback(workers.close)
            runs.append(threads.submit(upgrade, workers, released, ending, disk))
        for run in runs:
            run.result()


def upgrade(workers, released, ending, disk):
    workers.release = released
    workers.kafka.create(f"{workers.prefix}.load")
    changes = [
        {"id": "sale", "kind": "campaign", "start": "2036-03-01T00:00:00Z"},
        {"type": "add_rule", "rule": {"name": "ceiling", "condition": {"above": 500}}},
    ]
    workers.variables["KAFKA__CHECKPOINT_EVERY"] = "1s"
    send(workers, range(700))
    with COMPILING:
        old = workers.start().wait_ready()
    workers.kafka.send(f"{workers.name}.events", changes)
    workers.settle()
    send(workers, range(700, 702), spike=["h0"])
    workers.settle()
    if ending == "kill":
        # The next run makes no checkpoint, so the new release has to replay what it published.
        old.stop()
        workers.variables["KAFKA__CHECKPOINT_EVERY"] = "1h"
        old = workers.start().wait_ready()
    send(workers, range(702, 704), spike=["h0", "h1"])
    workers.settle()
    getattr(old, ending)()
    assert not workers.kafka.partitions(f"{workers.name}.evidence"), "this was not the release"
    before = workers.read("anomalies")
    assert {body["labels"]["host"] for body in before} == {"h0", "h1"}

    send(workers, range(704, 740))
    send(workers, range(740, 742), spike=["h2"])
    workers.release = None
    new = workers.start(disk).wait_ready()
    workers.settle()
    replayed = 2 if ending == "kill" else 0
    assert new.metric("values_total") == (38 + replayed) * len(HOSTS)
    assert new.metric("series") == len(HOSTS)
    assert "sale" in new.get("/api/v1/events")
    assert "Rebuilding" not in new.log
    new.stop()

    # The models are kept, or h2 would still be warming up. Open incidents end, and end once.
    alerts = Counter(
        (body["labels"]["host"], body["rule"], body["status"]) for body in workers.read("alerts")
    )
    ended = [(host, status) for host in ("h0", "h1") for status in ("firing", "resolved")]
    assert alerts == {
        (host, rule, status): 1
        for host, status in [*ended, ("h2", "firing")]
        for rule in ("anomaly", "ceiling")
    }
    anomalies = workers.read("anomalies")
    assert len({body["id"] for body in anomalies}) == len(anomalies)
    assert [body for body in anomalies if body["timestamp"] <= before[-1]["timestamp"]] == before
    junk = [f"junk {step}" for step in (0, 700, 702, 704, 740)]
    assert sorted(body["payload"] for body in workers.read("rejected")) == junk

    if ending == "stop":
        workers.release = released
        older = workers.start("another disk")
        assert older.wait_exit() == 1
        assert "has state format 2" in older.log
