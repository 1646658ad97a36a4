import asyncio
import contextlib
import itertools

import pytest

from stream_detector.config.base import validated
from stream_detector.config.report import ReportSettings
from stream_detector.core.problems import PROBLEMS
from stream_detector.notify.notifier import make_jobs, make_receivers
from stream_detector.notify.outbox import Outbox
from stream_detector.notify.render import Sender
from stream_detector.report.log import ReportLog
from tests.support.outputs import NOON, store


class Timeline:
    """The notifying worker, on a clock that the test moves."""

    def __init__(self, path, now, table):
        settings = validated(ReportSettings, table)
        receivers = make_receivers(settings, Sender("detector", "https://page.example"))
        self.now, self.behind = now, False
        self.log = ReportLog(path, settings)
        self.outbox = Outbox(self.log.database, settings, publish=lambda _: None)
        self.outbox.note_receivers(receivers, now)
        self.jobs = make_jobs(receivers, self.outbox, settings, lambda: self.behind, now)

    def publish(self, *messages):
        store(self.log, *messages, at=self.now)

    def run(self, seconds=40, step_s=1):
        async def steps():
            for _ in range(seconds // step_s):
                for job in self.jobs:
                    await job.step(self.now)
                self.now += step_s * 1000

        asyncio.run(steps())


@pytest.fixture
def problems():
    """Gives the level of each current problem, by kind."""
    return lambda: {problem.kind: problem.level for problem in PROBLEMS.current()}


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
