import asyncio
import os
import shutil

import pytest

from stream_detector.config.base import validated
from stream_detector.config.sources.events import LogFile
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS, parse_time
from stream_detector.sources.events.base import SourceError
from stream_detector.sources.events.logs import LogSource

NOW_MS = parse_time("2020-03-15T12:00:00Z")
DEPLOY = {"kind": "deploy", "pattern": "^deploy"}


class Followed:
    def __init__(self, folder, pattern=DEPLOY, **settings):
        self.folder, self.path = folder, folder / "app.log"
        self.settings = validated(LogFile, {"path": self.path, "patterns": [pattern], **settings})
        self.source = LogSource(self.settings, folder / "state")
        self.events, self.is_broker_up = [], True
        self.write("deploy before the first start\n")
        self.poll()

    def write(self, text, name="app.log"):
        with (self.folder / name).open("ab") as file:
            file.write(text if isinstance(text, bytes) else text.encode())

    def restart(self):
        self.source.close()
        self.source = LogSource(self.settings, self.folder / "state")

    async def submit(self, event):
        self.events.append(event)
        if not self.is_broker_up:
            raise RunError("no answer")

    def poll(self, now_ms=NOW_MS):
        before = len(self.events)
        asyncio.run(self.source.poll(self.submit, now_ms))
        return [event.title for event in self.events[before:]]


def test_new_whole_lines_become_events_once(tmp_path):
    log = Followed(tmp_path)
    log.write(b"other\ndeploy 1\r\ndeploy \xff\x1b2\ndeploy 3")
    assert log.poll() == ["deploy 1", "deploy \ufffd 2"]
    log.restart()
    log.write("0\n")
    assert log.poll() == ["deploy 30"]
    assert log.poll() == []
    assert (log.events[0].start, log.events[0].end) == (NOW_MS, NOW_MS + 15 * MINUTE_MS)


def rename(log):
    log.path.rename(log.folder / "app.log.1")


def copy_and_truncate(log):
    shutil.copy(log.path, log.folder / "app.log-20200315")
    log.path.write_bytes(b"")


@pytest.mark.parametrize("is_down", [False, True])
@pytest.mark.parametrize("rotate", [rename, copy_and_truncate])
def test_rotation_loses_and_repeats_nothing(tmp_path, rotate, is_down):
    log = Followed(tmp_path)
    for _ in range(3):
        log.write("deploy old\n")
        rotate(log)
        log.write(f"deploy new\n{len(log.events)}{'x' * 100}\n")
        if is_down:
            log.restart()
        assert log.poll() == ["deploy old", "deploy new"]
    assert len({event.id for event in log.events}) == 6


def test_a_renamed_file_is_followed_until_its_writer_moves_on(tmp_path):
    log = Followed(tmp_path)
    rename(log)
    log.write("")
    assert log.poll() == []
    log.write("deploy late", "app.log.1")
    (tmp_path / "app.log.1").unlink()
    log.write("deploy next\n")
    assert log.poll() == ["deploy late", "deploy next"]


def test_a_file_that_comes_later_is_read_from_its_start(tmp_path):
    log = Followed(tmp_path)
    log.path.unlink()
    shutil.rmtree(tmp_path / "state")
    log.restart()
    with pytest.raises(FileNotFoundError):
        log.poll()
    log.write("\ufeffdeploy first\n")
    assert log.poll() == ["deploy first"]


def test_an_unconfirmed_event_is_offered_again_with_its_id(tmp_path):
    log = Followed(tmp_path)
    log.write("deploy 1\n")
    log.is_broker_up = False
    with pytest.raises(RunError):
        log.poll()
    log.is_broker_up = True
    log.restart()
    assert log.poll() == ["deploy 1"]
    assert log.events[0].id == log.events[1].id


def test_only_the_start_of_a_long_line_is_read(tmp_path):
    log = Followed(tmp_path)
    log.write("deploy  " * 100_000 + "\ndeploy next\n")
    assert [len(title) for title in log.poll()] == [300, 11]


def test_a_flood_is_cut_to_the_rate(tmp_path, caplog):
    log = Followed(tmp_path, max_events_per_minute=5)
    log.write("deploy\n" * 1000)
    assert len(log.poll()) == 5
    assert caplog.text.count("beyond 5 per minute") == 1
    log.write("deploy later\n")
    assert log.poll(NOW_MS + MINUTE_MS) == ["deploy later"]


def test_groups_fill_the_event_and_a_later_line_ends_it(tmp_path):
    pattern = {
        "kind": "maintenance",
        "pattern": r"^(?P<time>\S+) draining (?P<host>\S+)",
        "until": r"^(?P<time>\S+) (?P<host>\S+) is back",
        "title": "Work on {host}",
        "match": {"labels": {"host": "{host}"}},
        "lasts": "2h",
    }
    log = Followed(tmp_path, pattern, timezone="Europe/Berlin")
    log.write("2020-03-15T12:00 draining db1\n2020-03-15T12:05 draining *\n")
    assert log.poll() == ["Work on db1", "Work on *"]
    log.restart()
    log.write("2020-03-15T12:20 db2 is back\n2020-03-15T12:30 db1 is back\n")
    assert log.poll() == ["Work on db1"]
    opened, starred, ended = log.events
    assert (ended.id, ended.start) == (opened.id, parse_time("2020-03-15T11:00Z"))
    assert ended.end == parse_time("2020-03-15T11:30Z")
    assert opened.match.covers(Series("cpu", {"host": "db1"}))
    assert not starred.match.covers(Series("cpu", {"host": "db1"}))


def test_a_pipe_is_refused_without_waiting_for_it(tmp_path):
    log = Followed(tmp_path)
    log.path.unlink()
    os.mkfifo(log.path)
    log.restart()
    with pytest.raises(SourceError, match="not a regular file"):
        log.poll()


def test_a_memory_of_another_release_is_refused(tmp_path):
    log = Followed(tmp_path)
    next((tmp_path / "state").iterdir()).write_text('{"version": 2}')
    with pytest.raises(InputError, match="another release"):
        log.restart()


@pytest.mark.parametrize(
    ("wrong", "problem"),
    [({"pattern": "("}, "not a regular expression"), ({"title": "{who}"}, "needs a group")],
)
def test_wrong_patterns(tmp_path, wrong, problem):
    with pytest.raises(InputError, match=problem):
        Followed(tmp_path, DEPLOY | wrong)
