"""The work of the one worker that notifies."""

import asyncio
import time
from collections.abc import Callable, Sequence

from prometheus_client import Gauge

from stream_detector.config.report import ReportSettings
from stream_detector.notify.backfill import HELD, BackfillGate
from stream_detector.notify.delivery import OLDEST, PENDING, DeliveryLoop
from stream_detector.notify.outbox import Outbox
from stream_detector.notify.receivers.alertmanager import Alertmanager
from stream_detector.notify.receivers.base import Receiver
from stream_detector.notify.receivers.mail import Mail
from stream_detector.notify.receivers.webhook import Webhook
from stream_detector.notify.render import Sender

_POLL_S = 0.25

_NOTIFYING = Gauge("stream_detector_notifying", "1 on the worker that sends notifications.")


def wall_clock_ms() -> int:
    """The time now."""
    return time.time_ns() // 1_000_000


def make_receivers(settings: ReportSettings, sender: Sender) -> list[Receiver]:
    """Every receiver that `settings` names, with its secrets read."""
    return [
        *(
            Alertmanager(name, table, url, sender)
            for name, table in settings.alertmanagers.items()
            for url in dict.fromkeys(table.urls)
        ),
        *(Webhook(name, table, sender) for name, table in settings.webhooks.items()),
        *(Mail(name, table, sender) for name, table in settings.mail.items()),
    ]


async def notify(
    receivers: Sequence[Receiver],
    outbox: Outbox,
    settings: ReportSettings,
    behind: Callable[[], bool],
) -> None:
    """Send until cancelled. Each receiver has its own task, so a dead one delays no other."""
    try:
        _NOTIFYING.set(1)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_repeat(BackfillGate(outbox, settings, behind, wall_clock_ms())))
            for receiver in receivers:
                tasks.create_task(_repeat(DeliveryLoop(receiver, outbox, settings)))
    finally:
        _NOTIFYING.set(0)
        HELD.set(0)
        PENDING.clear()
        OLDEST.clear()


async def _repeat(job: BackfillGate | DeliveryLoop) -> None:
    while True:
        await job.step(wall_clock_ms())
        await asyncio.sleep(_POLL_S)
