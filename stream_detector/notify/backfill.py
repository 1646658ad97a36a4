"""Lets an alert or a situation that was old when it fired page people, if it is still going on.

One about last week comes from history that is being loaded, and its end is likely on the way. One
about yesterday may just as well be the newest value of a daily series.
"""

import asyncio
import math
from collections.abc import Callable
from typing import Literal

from prometheus_client import Gauge

from stream_detector.config.report import ReportSettings
from stream_detector.core.times import SECOND_MS
from stream_detector.notify.outbox import HeldItem, Outbox

_LIVE_PACE = 2
_STALE_FACTOR = 6
_LONGEST_HOLD_SETTLES = 5

HELD = Gauge("stream_detector_held_alerts", "Old open items that wait for a backlog to end.")


def decide(
    held: HeldItem, now_ms: int, backlog_ms: int, settings: ReportSettings
) -> Literal["page", "wait", "history"]:
    """What to do with `held`, when the cluster last had a backlog at `backlog_ms`."""
    age_ms = held.last_published_ms - held.last_ms
    settled_ms = now_ms - max(held.fired_ms, backlog_ms)
    if held.has_recovered or age_ms > _oldest_ms(held, settings):
        return "history"
    if age_ms <= (settings.late_after if held.kind == "situation" else settings.old_after):
        return "page"
    if age_ms <= settings.old_after:
        # The last hour of loaded history passes quickly. A worker that is always somewhat behind
        # must page all the same.
        is_overdue = now_ms - held.fired_ms >= _LONGEST_HOLD_SETTLES * settings.settle
        return "page" if settled_ms >= settings.settle // 3 or is_overdue else "wait"
    if settled_ms < settings.settle:
        return "wait"
    is_quiet = now_ms - held.last_published_ms >= settings.settle
    is_live = held.last_ms - held.started_ms <= _LIVE_PACE * (now_ms - held.fired_ms)
    return "page" if is_quiet or is_live else "wait"


def _oldest_ms(held: HeldItem, settings: ReportSettings) -> float:
    """The greatest age at which `held` can still be the latest that is known of its series."""
    if held.kind == "silence":
        return math.inf
    oldest_ms = max(settings.give_up_after, settings.old_after)
    if held.step_ms is None:
        return oldest_ms
    return min(oldest_ms, _STALE_FACTOR * max(held.step_ms, settings.old_after))


class BackfillGate:
    """Applies `decide` to every held item. `behind` says if this worker has a backlog."""

    def __init__(
        self, outbox: Outbox, settings: ReportSettings, behind: Callable[[], bool], now_ms: int
    ) -> None:
        self._outbox = outbox
        self._settings = settings
        self._behind = behind
        self._backlog_ms = now_ms  # A worker that just started has not reported its backlog yet.
        self._revision = 0
        self._next_ms = 0

    async def step(self, now_ms: int) -> None:
        """Release what may be released at `now_ms`."""
        if now_ms >= self._next_ms:
            self._next_ms = now_ms + SECOND_MS
            await asyncio.to_thread(self._release, now_ms, self._behind())

    def _release(self, now_ms: int, behind: bool) -> None:
        held, following = self._outbox.held(self._revision)
        self._revision = held[0].revision if held else following
        backlog_ms = now_ms if behind else max(self._backlog_ms, self._outbox.last_backlog_ms())
        decisions = [(item, decide(item, now_ms, backlog_ms, self._settings)) for item in held]
        self._outbox.release([item for item, what in decisions if what == "page"], now_ms)
        HELD.set(sum(what == "wait" for _, what in decisions))
