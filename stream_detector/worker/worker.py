"""One worker: the route, detect, correlate and report agents, the HTTP server, and its stop."""

import asyncio
import contextlib
import gc
import logging
import sys
from collections import Counter
from collections.abc import AsyncIterable, Awaitable, Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from stream_detector.config.addresses import advertised_url
from stream_detector.config.root import Config
from stream_detector.controls import Announcement, Change, Tick, encode_control
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS, Problem
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.core.times import SECOND_MS, format_duration
from stream_detector.engine.engine import Engine
from stream_detector.engine.history import compile_history
from stream_detector.engine.series.sharding import Sharder
from stream_detector.ingest.decoder import Decoder
from stream_detector.report.log import ReportLog
from stream_detector.stream import meters
from stream_detector.stream.detect.manager import ShardManager
from stream_detector.stream.group import Group
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.blocks import pack_control
from stream_detector.stream.kafka.clients import OwnTopic, topic_name
from stream_detector.stream.kafka.reader import Fetched
from stream_detector.stream.kafka.submitter import Submitter
from stream_detector.stream.report.stage import ReportStage
from stream_detector.stream.route.router import Router
from stream_detector.stream.route.watermark import OwnShards, WatermarkTracker, now_ms
from stream_detector.stream.state.folder import claim_folder
from stream_detector.stream.state.stage import TaskStage
from stream_detector.stream.tasks import first_failure, until, whenever
from stream_detector.web.server import serve
from stream_detector.worker.reload import Reloader
from stream_detector.worker.sources import run_services

# Ticks come every second while all is well, so an older one shows a backlog or an outage.
_BEHIND_AFTER_MS = 10 * SECOND_MS
# A tick makes a shard publish its evidence. If all did at once, anomalies would wait behind them.
_TICKS_SPREAD_S = 0.6
# A transaction takes the interpreter back several times, each after this long if it is busy.
_SWITCH_INTERVAL_S = 0.001
_LEAVE_TIMEOUT_S = 10.0
_POLL_S = 0.05

logger = logging.getLogger(__name__)


async def run_worker(config: Config, stop: asyncio.Event, reloader: Reloader) -> None:
    """Work until `stop` is set, then checkpoint and leave the group."""
    PROBLEMS.reset()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # Blocking calls to Kafka get a thread each, and every shard can have one under way.
    threads = ThreadPoolExecutor(config.kafka.shards + 16, "kafka")
    asyncio.get_running_loop().set_default_executor(threads)
    with (
        claim_folder(config) as folder,
        contextlib.closing(ReportStage(config, folder / "report.sqlite")) as reporting,
    ):
        worker = Worker(config, folder, reporting, reloader)
        async with serve(worker):
            scheme = "https" if config.http.tls_cert_file else "http"
            logger.info("Listening on %s://%s", scheme, config.listen)
            try:
                await worker.run(stop)
            except ExceptionGroup as failures:
                raise first_failure(failures) from None


class Worker:
    """The parts of a worker, as the web server's Node."""

    def __init__(
        self, config: Config, folder: Path, reporting: ReportStage, reloader: Reloader
    ) -> None:
        self.config = config
        self.shard_count = config.kafka.shards
        self._folder, self._reporting, self._reloader = folder, reporting, reloader
        cluster = KafkaAdmin(config)
        self._watermarks = WatermarkTracker(cluster)
        self._submitter = Submitter(config)
        self._manager = ShardManager(cluster, self._submitter.offer)
        self._router = Router(cluster, self._watermarks, self._manager.shards)
        self._detector = TaskStage(cluster, self._manager.shards)
        self._correlation = TaskStage(cluster, self._manager.correlation)
        self._group = Group(config, folder, advertised_url(config), self._manager)
        self._may_fetch = asyncio.Event()
        self._busy_stages: set[object] = set()
        self._group.add_agent(self._route, lambda: self._fetch(self._router.fetch))
        self._group.add_agent(self._detect, lambda: self._fetch(self._detector.fetch))
        self._group.add_agent(self._correlate, lambda: self._fetch(self._correlation.fetch))
        self._group.add_agent(self._report)
        meters.CAUGHT_UP.set_function(lambda: self._caught_up_ms() / SECOND_MS)

    @property
    def engines(self) -> Mapping[int, Engine]:
        """The shards that this worker owns and has recovered."""
        return {n: shard.engine for n, shard in self._manager.shards.items() if shard.recovered}

    @property
    def peers(self) -> Mapping[int, str]:
        """For each shard that another worker owns, that worker's URL."""
        return self._group.peers

    @property
    def problems(self) -> Sequence[Problem]:
        """What is wrong with this worker right now, the oldest first."""
        return PROBLEMS.current()

    @property
    def healthy(self) -> bool:
        """False only when a restart may help."""
        return all(problem.level != "stuck" for problem in self.problems)

    @property
    def ready(self) -> bool:
        """Whether the worker has joined its group and recovered every shard it was given."""
        return self._manager.ready and self._may_fetch.is_set()

    @property
    def lag(self) -> Mapping[str, int]:
        """Records not yet read, by stage."""
        route = self._watermarks.lag(self._manager.shards)
        stages = {"route": route, "detect": self._detector.lag, "report": self._reporting.lag}
        return stages | {"correlate": self._correlation.lag}

    @property
    def counts(self) -> Mapping[str, int]:
        """What this process's engines have counted, and the values that never reached them."""
        return self._manager.counts + Counter(future=self._router.future_values)

    @property
    def log(self) -> ReportLog:
        """This worker's copy of all that the workers have published."""
        return self._reporting.log

    async def submit_values(self, records: Sequence[bytes]) -> None:
        """Write `records` to `NAME.submitted`."""
        await self._submit("submitted", records)

    async def submit_change(self, change: Change | Announcement) -> None:
        """Write `change` to `NAME.events`."""
        await self._submit("events", [encode_control(change)])

    async def run(self, stop: asyncio.Event) -> None:
        """Work until `stop` is set, or until a part fails."""
        try:
            async with asyncio.TaskGroup() as tasks:
                starting, working = map(tasks.create_task, (self._start(), self._work()))
                try:
                    await stop.wait()
                    starting.cancel()
                    await self._wind_down()
                finally:
                    self._may_fetch.clear()
                    self._manager.give_up_all()
                    working.cancel()
        finally:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._group.leave(), _LEAVE_TIMEOUT_S)

    async def _submit(self, topic: OwnTopic, records: Sequence[bytes]) -> None:
        if not self._watermarks.broker_up:
            raise RunError("the Kafka broker does not answer")
        await self._submitter.send(topic_name(self.config, topic), records)

    async def _start(self) -> None:
        """Compile while the group is being joined, rather than later on the event loop."""
        await asyncio.to_thread(_compile, self.config)
        # What exists by now lives for ever, and the collector need not walk it for each batch.
        gc.freeze()
        self._may_fetch.set()

    async def _work(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._submitter.run())
            await self._watermarks.wait_for_broker()
            tasks.create_task(self._group.run())
            tasks.create_task(whenever(self._is_held_up, self._report_not_ready))
            tasks.create_task(self._watermarks.run(self._tick, self._own_shards))
            tasks.create_task(self._manager.run(self._group.table))
            tasks.create_task(
                run_services(self, self._manager.shards, self._folder, self._reloader)
            )

    async def _wind_down(self) -> None:
        """Finish the rounds under way and checkpoint, unless the broker is or goes away."""

        async def save() -> None:
            await until(lambda: not self._busy_stages)
            await self._router.flush()
            await self._manager.checkpoint_all()

        logger.info("Stopping")
        self._may_fetch.clear()
        saving = asyncio.create_task(save())
        while self._watermarks.broker_up and not saving.done():
            await asyncio.wait([saving], timeout=_POLL_S)
        if saving.done():
            saving.result()
        else:
            saving.cancel()
            if self._manager.shards:
                logger.warning("No checkpoint without the broker: the next start replays the log")

    async def _fetch(self, fetch: Callable[[], Awaitable[Fetched]]) -> Fetched:
        """A stage is busy from one fetch to its next."""
        self._busy_stages.discard(fetch)
        await asyncio.sleep(0)  # A round with nothing to write may never have waited.
        await self._may_fetch.wait()
        self._busy_stages.add(fetch)
        return await fetch()

    async def _route(self, stream: AsyncIterable[Fetched]) -> None:
        async for runs in stream:
            await self._router.route(runs)

    async def _detect(self, stream: AsyncIterable[Fetched]) -> None:
        async for runs in stream:
            await self._detector.process(runs)

    async def _correlate(self, stream: AsyncIterable[Fetched]) -> None:
        async for runs in stream:
            await self._correlation.process(runs)

    async def _report(self, _: AsyncIterable[Any]) -> None:
        await self._reporting.run(leading=self._is_leading, behind=self._is_behind)

    def _tick(self, tick: Tick) -> None:
        loop, record = asyncio.get_running_loop(), pack_control(tick)
        for number, shard in self._manager.shards.items():
            delay_s = _TICKS_SPREAD_S * number / self.shard_count
            loop.call_later(delay_s, self._submitter.offer, shard.log, record)

    def _is_leading(self) -> bool:
        return 0 in self._manager.shards

    def _own_shards(self) -> OwnShards | None:
        shards = self._manager.shards.items()
        return {number: shard.inputs for number, shard in shards} if self.ready else None

    def _is_held_up(self) -> bool:
        return self._watermarks.broker_up and not self.ready

    async def _report_not_ready(self) -> None:
        """A long recovery looks the same, and a restart would only begin it again: not `stuck`."""
        timeout_ms = self.config.kafka.stall_timeout
        await asyncio.sleep(timeout_ms / SECOND_MS)
        text = (
            "This worker has not joined its group and recovered its shards in"
            f" {format_duration(timeout_ms)}, though the broker answers"
        )
        try:
            PROBLEMS.report("not_ready", "worker", text)
            await asyncio.Future()
        finally:
            PROBLEMS.clear("not_ready", "worker")

    def _is_behind(self) -> bool:
        """Whether there is a backlog. An input that is blocked makes none."""
        correlated = (task.ticked_ms for task in self._manager.correlation.values())
        ticked_ms = min([self._ticked_ms(), *correlated])
        return ticked_ms < now_ms() - _BEHIND_AFTER_MS or self._watermarks.is_catching_up

    def _caught_up_ms(self) -> int:
        """The time up to which all input, blocked or not, has been judged."""
        return self._watermarks.complete_until(self._ticked_ms())

    def _ticked_ms(self) -> int:
        """The time of the oldest of the shards' latest ticks; 0 while the worker is not ready."""
        ticks = (shard.ticked_ms for shard in self._manager.shards.values())
        return min(ticks, default=now_ms()) if self.ready else 0


def _compile(config: Config) -> None:
    """Send one value down the whole path, into an engine that is thrown away."""
    # The engine comes first, so that the demo can compile the decoder meanwhile.
    Engine(config, MemoryStore()).take(Batch.of([Reading(Series("m", {}), 1_700_000_000_000, 1.0)]))
    value = b'{"metric": "m", "labels": {}, "timestamp": 1700000000, "value": 1}'
    batch = Decoder(config.input).decode("", [value], np.zeros(1, np.int64)).batch
    Sharder(config).route(batch)
    compile_history()
    Engine(config, MemoryStore()).take(batch.in_time_order())
