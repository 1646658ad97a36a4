import asyncio
import contextlib
import itertools

import pytest

from stream_detector.config.base import validated
from stream_detector.config.report import ReportSettings
from stream_detector.report.courier import Courier
from stream_detector.report.digest import Sender
from stream_detector.report.gate import Gate
from stream_detector.report.log import ReportLog
from stream_detector.report.notifier import make_receivers
from stream_detector.report.outbox import Outbox
from tests.support.receivers import Hook
from tests.support.said import NOON, say


class Timeline:
    """The notifying worker, on a clock that the test moves."""

    def __init__(self, path, now, table):
        settings = validated(ReportSettings, table)
        receivers = make_receivers(settings, Sender("detector", "https://page.example"))
        self.now, self.behind = now, False
        self.log = ReportLog(path, settings)
        self.outbox = Outbox(self.log.database, settings, publish=lambda _: None)
        self.outbox.note_receivers([receiver.name for receiver in receivers], now)
        self.jobs = [Gate(self.outbox, settings, lambda: self.behind, now)]
        self.jobs += [Courier(receiver, self.outbox, settings) for receiver in receivers]

    def say(self, *messages):
        say(self.log, *messages, at=self.now)

    def run(self, seconds=40, step_s=1):
        async def steps():
            for _ in range(seconds // step_s):
                for job in self.jobs:
                    await job.step(self.now)
                self.now += step_s * 1000

        asyncio.run(steps())


@pytest.fixture
def timeline(tmp_path):
    """Starts a Timeline with the `[report]` table given. Those of one `disk` share their log."""
    disks = itertools.count()
    with contextlib.ExitStack() as stack:

        def start(now=NOON, disk=None, **table):
            line = Timeline(tmp_path / f"{disk or next(disks)}.db", now, table)
            stack.callback(line.log.close)
            return line

        yield start


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Hook() as hook:
        yield hook
