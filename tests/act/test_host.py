import json
import sqlite3
import sys
from pathlib import Path

import pytest

from stream_detector.act.host import Host
from stream_detector.act.journal import Journal
from stream_detector.config.act import ActSettings
from stream_detector.config.base import validated
from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, MINUTE_MS, parse_time
from tests.support.parts import wait_for

NOW_MS = parse_time("2026-03-15T12:00:00Z")
RECORD_RUN = "import os, sys; print(sys.argv[1:], dict(os.environ), file=open('runs', 'a'))"


class Machine:
    def __init__(self, folder, script=RECORD_RUN, dry_run=False, **command):
        run = [sys.executable, "-c", script, "$HOME; {process}"]
        allowed = {"action": "restart", "process": "shop", "run": run, "directory": folder}
        table = {"host": "web-1", "aliases": ["web"], "commands": [allowed | command]}
        self.folder, self.journal = folder, Journal(folder / "journal")
        settings = validated(ActSettings, table | {"dry_run": dry_run})
        self.host = Host(settings, self.journal, lambda: NOW_MS)

    def take(self, id="a", **fields):
        """The outcome's notice, if there is one."""
        body = {"schema": 1, "id": id, "incident": "i", "action": "restart", "process": "shop"}
        body |= {"target": "web-1", "expires_at": NOW_MS + MINUTE_MS, **fields}
        if command := self.host.admit(json.dumps(body).encode(), "here"):
            self.host.carry_out(command)
        for command_id, notice in self.journal.unreported():
            self.journal.revise(command_id, None)
            return json.loads(notice)
        return None

    def runs(self):
        path = self.folder / "runs"
        return path.read_text().splitlines() if path.exists() else []


def test_only_the_configured_arguments_reach_the_program(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAM_DETECTOR_KAFKA__PASSWORD", "hunter2")
    machine = Machine(tmp_path)
    notice = machine.take(metric="from-a-metric", labels={"a": "from-a-metric"}, run=["false"])
    assert (notice["kind"], notice["command"], notice["incident"]) == ("command_outcome", "a", "i")
    assert (notice["text"], notice["exit_code"]) == ("restart shop on web-1 succeeded", 0)
    (run,) = machine.runs()
    assert run.startswith("['$HOME; {process}']")
    assert "from-a-metric" not in run
    assert "hunter2" not in run


def test_an_id_runs_once_across_restarts(tmp_path):
    machine = Machine(tmp_path)
    machine.take()
    assert machine.take() is None
    machine.journal.close()
    machine = Machine(tmp_path)
    assert machine.take() is None
    assert machine.take("b", target="web")["outcome"] == "succeeded"
    assert len(machine.runs()) == 2


@pytest.mark.parametrize(
    ("fields", "outcome"),
    [
        ({"expires_at": NOW_MS}, "expired"),
        ({"expires_at": NOW_MS - 2 * DAY_MS}, None),
        ({"expires_at": None}, None),
        ({"action": "stop"}, "refused"),
        ({"process": "shop; true"}, "refused"),
        ({"target": "web-2"}, None),
        ({"target": "*"}, None),
        ({"schema": 2}, None),
    ],
)
def test_what_is_not_run(tmp_path, fields, outcome):
    machine = Machine(tmp_path)
    assert (machine.take(**fields) or {}).get("outcome") == outcome
    assert machine.runs() == []


@pytest.mark.parametrize("record", [b"", b"\xff", b"[]", b"{}", b"[" * 100_000, b" " * 300_000])
def test_junk_is_named_in_a_warning(tmp_path, caplog, record):
    assert Machine(tmp_path).host.admit(record, "offset 7") is None
    assert "offset 7 is not a command" in caplog.text


def test_a_dry_run_runs_nothing(tmp_path):
    machine = Machine(tmp_path, dry_run=True)
    assert machine.take()["outcome"] == "dry_run"
    assert machine.runs() == []


def test_limits_hold_across_shards_by_the_commands_own_times(tmp_path):
    machine = Machine(tmp_path, dry_run=True)
    limits = {"cooldown_seconds": 600, "max_per_hour": 3}
    ran = [
        minute
        for minute in (0, -1, 9, 10, 20, 30, 60)
        if machine.take(str(minute), timestamp=NOW_MS + minute * MINUTE_MS, **limits)["outcome"]
        != "skipped"
    ]
    assert ran == [0, 10, 20, 60]


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"script": "exit(3)"}, "failed with exit code 3"),
        ({"script": "import os; os.kill(os.getpid(), 9)"}, "was ended by signal 9"),
        ({"run": ["./absent"]}, "could not start: ./absent: No such file or directory"),
    ],
)
def test_failures_are_reported(tmp_path, settings, text):
    notice = Machine(tmp_path, **settings).take()
    assert (notice["outcome"], notice["text"]) == ("failed", f"restart shop on web-1 {text}")


def is_alive(pid_file):
    try:
        return ") Z" not in Path(f"/proc/{int(pid_file.read_text())}/stat").read_text()
    except OSError:
        return False


def test_the_time_limit_ends_the_program_and_its_children(tmp_path):
    script = "(trap '' TERM; exec sleep 600) & echo $! > pid; wait"
    notice = Machine(tmp_path, run=["sh", "-c", script], timeout="2s").take()
    assert notice["outcome"] == "timed_out"
    wait_for(lambda: not is_alive(tmp_path / "pid"), "the grandchild to end")


def test_a_started_service_outlives_the_command(tmp_path):
    script = "(until [ -e stop ]; do sleep 0.1; done) & echo $! > pid"
    assert Machine(tmp_path, run=["sh", "-c", script]).take()["outcome"] == "succeeded"
    assert is_alive(tmp_path / "pid")
    (tmp_path / "stop").touch()
    wait_for(lambda: not is_alive(tmp_path / "pid"), "the service to end")


def test_a_journal_that_is_held_damaged_or_newer_is_refused(tmp_path):
    held = Journal(tmp_path / "held")
    (tmp_path / "damaged").write_text("not a database" * 100)
    sqlite3.connect(tmp_path / "newer").execute("PRAGMA user_version = 2").connection.close()
    for name, problem in {"held": "another act", "damaged": "not a", "newer": "format"}.items():
        with pytest.raises(InputError, match=f"{name}: .*{problem}"):
            Journal(tmp_path / name)
    held.close()


def test_a_shell_line_is_refused():
    with pytest.raises(InputError, match=r"commands\[0\]\.run: there is no shell"):
        validated(ActSettings, {"commands": [{"action": "a", "process": "p", "run": "ls -l"}]})
