"""Polls every source, each at its own pace."""

import asyncio
import contextlib
import time
from collections import Counter
from pathlib import Path

from stream_detector.config.sources import SourceSettings
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.sources.events.base import SourceError, Submit
from stream_detector.sources.events.feeds import FeedSource
from stream_detector.sources.events.logs import LogSource


async def follow_sources(settings: SourceSettings, state_dir: Path, submit: Submit) -> None:
    """Submit the sources' events until cancelled.

    `submit` returns once an event is safe, or raises RunError to have it offered again. A source
    that fails is reported and tried again, and holds up no other.
    """
    folder = state_dir / "sources"
    with contextlib.ExitStack() as stack:
        sources: list[FeedSource | LogSource] = [FeedSource(f, folder) for f in settings.feeds]
        for log in settings.logs:
            sources.append(stack.enter_context(contextlib.closing(LogSource(log, folder))))
        async with asyncio.TaskGroup() as group:
            # A feed is shown without its query, which may hold a secret, so two can look alike.
            alike = Counter[str]()
            for source in sources:
                name = str(source)
                alike[name] += 1
                subject = name if alike[name] == 1 else f"{name} ({alike[name]})"
                group.create_task(_keep_polling(source, subject, submit))
            await asyncio.Future()


async def _keep_polling(source: FeedSource | LogSource, subject: str, submit: Submit) -> None:
    while True:
        try:
            await source.poll(submit, time.time_ns() // 1_000_000)
        except (SourceError, RunError, OSError) as error:
            text = f"event source {subject}: {error}"
            # It ends by itself if the source moves to another worker, or is removed.
            PROBLEMS.report("event_source", subject, text, "warning", source.pause_s + 60)
        else:
            PROBLEMS.clear("event_source", subject)
        await asyncio.sleep(source.pause_s)
