"""The work of the one worker that notifies."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from prometheus_client import Gauge

from stream_detector.config.report import ReportSettings
from stream_detector.core.problems import PROBLEMS
from stream_detector.notify.backfill import HELD, BackfillGate
from stream_detector.notify.delivery import OLDEST, PENDING, DeliveryLoop
from stream_detector.notify.heartbeat import LAST_SENT, HeartbeatLoop
from stream_detector.notify.outbox import Outbox
from stream_detector.notify.receivers.alertmanager import Alertmanager
from stream_detector.notify.receivers.base import Receiver
from stream_detector.notify.receivers.mail import Mail
from stream_detector.notify.receivers.pagerduty import PagerDuty
from stream_detector.notify.receivers.webhook import Webhook
from stream_detector.notify.render import Sender
from stream_detector.notify.set_aside import SET_ASIDE

_POLL_S = 0.25
_OWN_PROBLEMS = ("receiver_failing", "notification_set_aside", "heartbeat_missed")

_NOTIFYING = Gauge("stream_detector_notifying", "1 on the worker that sends notifications.")


class Job(Protocol):
    """Work that reads no clock, so that a test can move the time."""

    async def step(self, now_ms: int) -> None:
        """Do what is due at `now_ms`."""


def wall_clock_ms() -> int:
    """The time now."""
    return time.time_ns() // 1_000_000


def make_receivers(settings: ReportSettings, sender: Sender) -> list[Receiver]:
    """Every receiver that `settings` names, with its secrets read."""
    return [
        *(
            Alertmanager(name, table, url, sender, settings.heartbeat_every)
            for name, table in settings.alertmanagers.items()
            for url in dict.fromkeys(table.urls)
        ),
        *(PagerDuty(name, table, sender) for name, table in settings.pagerduty.items()),
        *(Webhook(name, table, sender) for name, table in settings.webhooks.items()),
        *(Mail(name, table, sender) for name, table in settings.mail.items()),
    ]


def make_jobs(
    receivers: Sequence[Receiver],
    outbox: Outbox,
    settings: ReportSettings,
    behind: Callable[[], bool],
    now_ms: int,
) -> list[Job]:
    """The backfill gate, and a loop for each receiver."""
    for receiver in receivers:
        receiver.start_counting()
    failing: set[str] = set()
    loops: list[Job] = [
        HeartbeatLoop(receiver, outbox, settings, now_ms)
        if receiver.sends == "heartbeats"
        else DeliveryLoop(receiver, outbox, settings, failing)
        for receiver in receivers
    ]
    return [BackfillGate(outbox, settings, behind, now_ms), *loops]


async def notify(jobs: Sequence[Job]) -> None:
    """Send until cancelled. Each job has its own task, so a dead receiver delays no other."""
    try:
        _NOTIFYING.set(1)
        async with asyncio.TaskGroup() as tasks:
            for job in jobs:
                tasks.create_task(repeat(job))
    finally:
        _NOTIFYING.set(0)
        HELD.set(0)
        for gauge in (PENDING, OLDEST, SET_ASIDE, LAST_SENT):
            gauge.clear()
        for kind in _OWN_PROBLEMS:
            PROBLEMS.replace(kind, {})


async def repeat(job: Job) -> None:
    """Run `job` by the wall clock until cancelled."""
    while True:
        await job.step(wall_clock_ms())
        await asyncio.sleep(_POLL_S)
