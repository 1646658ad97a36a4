import contextlib
import shutil
import socket
import subprocess
import time

from tests.support.parts import CLI, cli, wait_for

CONFIG = """
[act]
host = "web-1"

[[act.commands]]
action = "restart"
process = "quick"
run = ["sh", "-c", "echo quick >> runs"]

[[act.commands]]
action = "restart"
process = "slow"
run = ["sh", "-c", "echo slow >> runs; until [ -e go ]; do sleep 0.1; done"]
"""


def command(id, process="quick", seconds=600):
    fields = {"schema": 1, "id": id, "incident": "i", "action": "restart", "target": "web-1"}
    return fields | {"process": process, "expires_at": time.time() + seconds}


@contextlib.contextmanager
def acting(kafka, name, folder, *flags):
    (folder / "act.toml").write_text(CONFIG)
    call = ["act", "--config", "act.toml", "--broker", kafka.address, "--name", name, *flags]
    with subprocess.Popen([*CLI, *call], cwd=folder) as process:
        try:
            yield process
        finally:
            (folder / "go").touch()
            process.terminate()


def outcomes(kafka, name, last):
    def read():
        found = {each["command"]: each["outcome"] for each in kafka.read(f"{name}.notices")}
        return last in found and found

    return wait_for(read, f"the outcome of {last}")


def test_once_each_through_a_crash_a_restart_and_a_lost_journal(kafka, name, tmp_path):
    topic, runs = f"{name}.commands", tmp_path / "runs"
    with acting(kafka, name, tmp_path) as process:  # before its topics exist
        kafka.create(f"{name}.notices")
        kafka.create(topic, 2)
        first = [command("a"), b"junk", None, command("a"), command("old", seconds=-5)]
        kafka.send(topic, [*first, command("b", "slow")], lambda _: 1)
        wait_for(lambda: runs.exists() and "slow" in runs.read_text(), "the slow command")
        process.kill()

    kafka.send(topic, [command("b", "slow"), command("c")], lambda _: 1)
    with acting(kafka, name, tmp_path) as process:
        found = outcomes(kafka, name, "c")
    assert process.returncode == 0
    assert found == {"a": "succeeded", "old": "expired", "b": "interrupted", "c": "succeeded"}

    shutil.rmtree(tmp_path / "stream-detector-state")
    kafka.send(topic, [command("d")], lambda _: 1)
    with acting(kafka, name, tmp_path):
        outcomes(kafka, name, "d")
    assert runs.read_text().split() == ["quick", "slow", "quick", "quick"]


def test_a_dry_run_takes_nothing_from_the_real_one(kafka, name, tmp_path):
    kafka.create(f"{name}.notices")
    kafka.create(f"{name}.commands")
    kafka.send(f"{name}.commands", [command("a")])
    with acting(kafka, name, tmp_path, "--dry-run"):
        assert outcomes(kafka, name, "a") == {"a": "dry_run"}
    assert not (tmp_path / "runs").exists()
    with acting(kafka, name, tmp_path):
        wait_for(lambda: outcomes(kafka, name, "a") == {"a": "succeeded"}, "the real run")


def test_without_a_broker_it_says_why_and_still_stops_cleanly(tmp_path):
    (tmp_path / "act.toml").write_text(CONFIG)
    log = tmp_path / "log"
    with socket.socket() as closed, log.open("w") as stderr:
        closed.bind(("127.0.0.1", 0))
        call = ["act", "--config", "act.toml", "--broker", f"127.0.0.1:{closed.getsockname()[1]}"]
        with subprocess.Popen([*CLI, *call], cwd=tmp_path, stderr=stderr) as process:
            try:
                wait_for(lambda: "WARNING" in log.read_text(), "a warning")
            finally:
                process.terminate()
    assert process.returncode == 0
    assert log.read_text().count("Connection refused") == 1


def test_nothing_to_carry_out_is_a_wrong_call():
    result = cli("act")
    assert result.returncode == 2
    assert "[[act.commands]]" in result.stderr
