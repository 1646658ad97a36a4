"""What a worker does beside its stages: it follows sources, writes bands and reloads settings."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Protocol

from stream_detector.config.root import Config
from stream_detector.config.sources.prometheus import PrometheusSource, Query
from stream_detector.controls import Announcement, Change, Event
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.engine.engine import Engine
from stream_detector.ingest.encoder import encode
from stream_detector.sources.events.follow import follow_sources
from stream_detector.sources.metrics.follow import PrometheusFollower
from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.sources import SourceLog
from stream_detector.stream.tasks import first_failure, until, whenever
from stream_detector.worker.bands import write_bands
from stream_detector.worker.reload import Reloader

# History waits while this much is unrouted, since values from HTTP queue behind it.
_MOST_UNROUTED_RECORDS = 2000
_RETRY_AFTER_S = 10

logger = logging.getLogger(__name__)


class Host(Protocol):
    """What these services need of a worker."""

    @property
    def engines(self) -> Mapping[int, Engine]:
        """The shards that are owned and recovered."""

    @property
    def ready(self) -> bool:
        """Whether every shard that was given is recovered."""

    @property
    def lag(self) -> Mapping[str, int]:
        """Records not yet read, by stage."""

    async def submit_values(self, records: Sequence[bytes]) -> None:
        """Write records of values to the worker's own input."""

    async def submit_change(self, change: Change | Announcement) -> None:
        """Send a control to all shards."""


async def run_services(
    worker: Host, shards: Mapping[int, Shard], folder: Path, reloader: Reloader
) -> None:
    """Work until cancelled. Only the owner of shard 0 follows the sources."""

    def first_shard() -> Shard | None:
        shard = shards.get(0)
        return shard if shard and not shard.lost.is_set() else None

    async def lead() -> None:
        if shard := first_shard():
            # One log for all reloads, so that it knows of the writes that are still under way.
            log = SourceLog(reloader.config, shard)
            await whenever(
                lambda: [_source_settings(reloader.config)],
                lambda: _follow(worker, reloader.config, log, folder),
            )

    def bands() -> Awaitable[None]:
        return write_bands(reloader.config.bands, lambda: worker.engines)

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(whenever(first_shard, lead))
        tasks.create_task(
            whenever(
                lambda: reloader.config.bands.url and reloader.config.bands,
                lambda: _keep_trying("bands_unwritten", "bands", "Bands cannot be written", bands),
            )
        )
        await until(lambda: worker.ready)
        in_force = [engine.config for engine in worker.engines.values()]
        await reloader.run(in_force, worker.submit_change)


def _source_settings(config: Config) -> object:
    return config.sources, config.loaded_presets


class _Sink:
    def __init__(self, worker: Host, log: SourceLog) -> None:
        self._worker, self._log = worker, log

    async def write(self, batch: Batch, progress: Mapping[bytes, bytes]) -> None:
        await until(lambda: self._worker.lag["route"] < _MOST_UNROUTED_RECORDS)
        await self._log.write(batch, progress)

    async def send(self, batch: Batch) -> None:
        await self._worker.submit_values(encode(batch))

    async def announce(self, event: Event) -> None:
        await self._worker.submit_change(event)


async def _follow(worker: Host, config: Config, log: SourceLog, folder: Path) -> None:
    async def pull(source: PrometheusSource, queries: Sequence[Query]) -> None:
        async def follow() -> None:
            stored = await log.read_progress()
            await PrometheusFollower(source, queries, _Sink(worker, log), stored).run()

        subject = f"The source {source.name} cannot be followed"
        await _keep_trying("source_stopped", source.name, subject, follow)

    def events() -> Awaitable[None]:
        return follow_sources(config.sources, folder, worker.submit_change)

    async with asyncio.TaskGroup() as tasks:
        what = "Feeds and log files cannot be followed"
        tasks.create_task(_keep_trying("source_stopped", "feeds and logs", what, events))
        for source in config.sources.prometheus:
            tasks.create_task(pull(source, config.queries_of(source)))


async def _keep_trying(
    kind: str, subject: str, what: str, job: Callable[[], Awaitable[None]]
) -> None:
    """A job that fails, as for want of a secret's file, must not end the worker."""
    while True:
        try:
            return await job()
        except Exception as failure:
            if not isinstance(error := first_failure(failure), InputError | RunError):
                logger.exception("%s", what)
            PROBLEMS.report(kind, subject, f"{what}: {error}", lasts_s=2 * _RETRY_AFTER_S)
            await asyncio.sleep(_RETRY_AFTER_S)
