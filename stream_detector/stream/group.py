"""The Faust app: the workers' group, the table whose partitions are the shards, and the agents.

This module and `state/table.py` use Faust's internals, which is why Faust's version is pinned.

Faust's own table recovery is left out. It stops all shards at every rebalance, reads aborted
transactions, and starts before the earlier owner is fenced. `restore` fills the table instead.
"""

import asyncio
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine
from pathlib import Path
from typing import Any

import faust
from aiokafka.errors import KafkaError
from faust.app.base import BootStrategy
from faust.types import TP

from stream_detector.config.root import Config
from stream_detector.core.errors import RunError
from stream_detector.stream.detect.manager import HANDOVER_TIMEOUT_S, ShardManager
from stream_detector.stream.kafka.clients import topic_name
from stream_detector.stream.kafka.credentials import faust_credentials
from stream_detector.stream.state.table import add_table

_TEN_YEARS_S = 10 * 365 * 86_400
# One timeout covers all requests, and a join waits for a dead member's session or for a handover.
_REQUEST_MARGIN_S = 5


class _Boot(BootStrategy):
    enable_web = False
    enable_sensors = False
    enable_kafka_producer = False


class _App(faust.App):
    BootStrategy = _Boot

    before_rebalance: Callable[[], Awaitable[None]]
    on_assigned: Callable[[], None]

    async def _on_partitions_revoked(self, revoked: set[TP]) -> None:
        """Go on working: most shards come straight back, and a new owner fences the others."""
        await self.before_rebalance()

    async def _on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self.consumer.pause_partitions(assigned)
        self.on_assigned()

    async def _wait_for_table_recovery_completed(self) -> bool:
        return False


class _Batches(faust.Channel[Any]):
    """A channel that fetches a batch when its agent asks for one, so none is ever dropped."""

    fetch: Callable[[], Awaitable[Any]]

    def clone(self, **_: Any) -> "_Batches":
        return self

    async def __anext__(self) -> Any:
        return await self.fetch()


class Group:
    """This worker's membership. It tells `manager` which shards to own."""

    def __init__(self, config: Config, folder: Path, url: str, manager: ShardManager) -> None:
        session_s = config.kafka.session_timeout / 1000
        self._heartbeat_s = min(1.0, session_s / 4)
        self.peers: dict[int, str] = {}
        self._changelog = topic_name(config, "state")
        self._manager = manager
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._app: Any = _App(
            config.name,
            broker=[f"aiokafka://{address.strip()}" for address in config.broker.split(",")],
            broker_credentials=faust_credentials(config),
            broker_client_id=config.name,
            broker_session_timeout=session_s,
            broker_heartbeat_interval=self._heartbeat_s,
            broker_rebalance_timeout=max(session_s, 30),
            broker_request_timeout=max(session_s, HANDOVER_TIMEOUT_S) + _REQUEST_MARGIN_S,
            # Faust's consumer fetches nothing, which must not pass for a stalled worker.
            broker_max_poll_interval=_TEN_YEARS_S,
            broker_commit_interval=_TEN_YEARS_S,
            canonical_url=url,
            datadir=folder,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            stream_wait_empty=False,
            web_enabled=False,
            loop=asyncio.get_running_loop(),
        )
        self._app.before_rebalance = manager.prepare_handover
        self._app.on_assigned = self._assigned
        self.table = add_table(self._app, config)

    def add_agent(
        self,
        body: Callable[[AsyncIterable[Any]], Coroutine[Any, Any, None]],
        fetch: Callable[[], Awaitable[Any]] | None = None,
    ) -> None:
        """Run `body` as an agent, over the stream of what `fetch` gives."""
        channel = _Batches(self._app, is_iterator=True)
        if fetch:
            channel.fetch = fetch

        async def agent(stream: AsyncIterable[Any]) -> None:
            try:
                await body(stream)
            except Exception as error:
                # Faust would start the agent again, past the batch that it failed on.
                if not self._failure.done():
                    self._failure.set_exception(error)
                await asyncio.Future()

        self._app.agent(channel, name=body.__name__.lstrip("_"))(agent)

    async def run(self) -> None:
        """Join, and stay until cancelled. Raises what an agent raises, or what ends membership."""
        try:
            await self._app.start()
            while not self._app.crashed:
                if (await asyncio.wait([self._failure], timeout=self._heartbeat_s))[0]:
                    self._failure.result()
                # The driver reports a refusal only to one who fetches.
                self._app.consumer._thread._ensure_consumer()._coordinator.check_errors()
        except KafkaError as error:
            raise RunError(f"cannot be in the group {self._app.conf.id}: {error}") from None
        raise RunError(f"Faust has stopped: {self._app.crash_reason!r}")

    async def leave(self) -> None:
        """Stop the agents, and hand the shards to the other workers."""
        if self._app.started:
            await self._app.stop()

    def _assigned(self) -> None:
        assignor = self._app.assignor
        mine = {tp.partition for tp in assignor.assigned_actives()}
        self.peers = {
            shard: url.rstrip("/")
            for url, topics in assignor.changelog_distribution.items()
            for shard in topics.get(self._changelog, ())
            if shard not in mine
        }
        self._manager.assign(mine)
