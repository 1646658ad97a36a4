"""Reading a partition's backlog in whole record batches.

librdkafka and its Python client make several objects for each record, which costs more than
judging the record's value. So a partition that is far behind is fetched over a plain aiokafka
connection until it has caught up. This path handles no failure: librdkafka takes the partition
back, and does whatever the failure calls for.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Collection, Mapping

from aiokafka.conn import AIOKafkaConnection, create_conn
from aiokafka.protocol.fetch import FetchRequest

from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import SOCKET_TIMEOUT_S
from stream_detector.stream.kafka.credentials import connection_options
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import Fetched, FetchedRecords, Reader
from stream_detector.stream.kafka.record_batches import RecordBatch, committed_batches, read_batches

BACKLOG_RECORDS = 20_000
_FETCH_BYTES = 2**20
# Each holds up to two fetches in memory.
_MOST_PARTITIONS = 32
_READ_COMMITTED = 1
_WAIT_S = 0.1
_REST_AFTER_FAILURE_S = 10.0

logger = logging.getLogger(__name__)


class _Backlog:
    """One partition's batches that have been fetched. `position` is the next offset to hand on."""

    fetching: asyncio.Task[None]

    def __init__(self, position: int) -> None:
        self.position = position
        self.fetches: deque[deque[RecordBatch]] = deque()
        self.has_room = asyncio.Event()

    def take(self, most_records: int) -> FetchedRecords:
        """At least one batch. Raises ValueError if one is damaged."""
        batches: list[RecordBatch] = []
        while self.fetches and (most_records > 0 or not batches):
            batches.append(self.fetches[0].popleft())
            most_records -= batches[-1].size
            if not self.fetches[0]:
                self.fetches.popleft()
                self.has_room.set()
        records = read_batches(batches, self.position)
        self.position = records.position
        return records


class BacklogReader:
    """A `Reader` that fetches the partitions which are far behind by itself."""

    def __init__(self, cluster: KafkaAdmin, most_records: int) -> None:
        self._cluster, self._most_records = cluster, most_records
        self._reader = Reader(cluster.config, most_records)
        self._backlogs: dict[Partition, _Backlog] = {}
        # High watermarks that are newer than librdkafka's.
        self._ends: dict[Partition, int] = {}
        self._connections: dict[tuple[str, int], AIOKafkaConnection] = {}
        self._connecting = asyncio.Lock()
        self._arrived = asyncio.Event()
        # A rack asks for the nearest replica, and only librdkafka looks for that.
        self._rests_until = float("inf") if "client.rack" in cluster.config.kafka.client else 0.0

    @property
    def is_drained(self) -> bool:
        """Whether the last `gather` left no record of a partition without a backlog waiting."""
        return self._reader.is_drained

    @property
    def has_backlog(self) -> bool:
        """Whether more records are to be had at once."""
        return bool(self._backlogs) or not self.is_drained

    def add(self, positions: Mapping[Partition, int | None]) -> None:
        """Start reading at `positions`. None is the beginning."""
        for partition, position in positions.items():
            if position is not None and self._is_far_behind(position, self._ends.get(partition)):
                self._start(partition, position)
        self._reader.add({p: at for p, at in positions.items() if p not in self._backlogs})

    def remove(self, partitions: Collection[Partition]) -> None:
        """Stop reading `partitions`."""
        self._reader.remove([p for p in partitions if p not in self._backlogs])
        for partition in self._backlogs.keys() & partitions:
            self._backlogs.pop(partition).fetching.cancel()

    def known_end(self, partition: Partition) -> int | None:
        """Where `partition` ended when the broker last said so."""
        return self._ends.get(partition) or self._reader.known_end(partition)

    async def gather(self) -> Fetched:
        """Wait briefly for records, and give those that have come."""
        if self._backlogs:
            await self._wait_for_batches()
            fetched = self._reader.take_waiting()
        else:
            self._close_connections()
            fetched = await self._reader.gather()
        for partition in fetched:
            self._ends.pop(partition, None)
        backlog = self._take_batches()
        for partition, records in fetched.items():
            is_flowing = records.payloads and not (records.at_stable_end or records.out_of_range)
            if is_flowing and self._is_far_behind(records.position, self.known_end(partition)):
                self._ends[partition] = self.known_end(partition) or 0
                self._reader.remove([partition])
                self._start(partition, records.position)
        return fetched | backlog

    def close(self) -> None:
        """Drop the connections."""
        self.remove(list(self._backlogs))
        self._close_connections()
        self._reader.close()

    def _is_far_behind(self, position: int, end: int | None) -> bool:
        is_allowed = len(self._backlogs) < _MOST_PARTITIONS and time.monotonic() > self._rests_until
        return is_allowed and (end or 0) - position >= BACKLOG_RECORDS

    def _start(self, partition: Partition, position: int) -> None:
        backlog = self._backlogs[partition] = _Backlog(position)
        backlog.fetching = asyncio.create_task(self._fetch_or_give_up(partition, backlog))

    async def _wait_for_batches(self) -> None:
        """Every round costs a transaction, so it is best made of all partitions."""
        backlogs = self._backlogs.values()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_S):
                while not all(b.fetches or b.fetching.done() for b in backlogs):
                    self._arrived.clear()
                    await self._arrived.wait()

    def _take_batches(self) -> Fetched:
        fetched = {}
        for partition, backlog in list(self._backlogs.items()):
            is_over = not backlog.fetches and backlog.fetching.done()
            try:
                if backlog.fetches:
                    fetched[partition] = backlog.take(self._most_records // len(self._backlogs))
            except ValueError as error:
                self._rest(partition, error)
                is_over = True
            if is_over:
                self.remove([partition])
                self._reader.add({partition: backlog.position})
        return fetched

    async def _fetch_or_give_up(self, partition: Partition, backlog: _Backlog) -> None:
        try:
            await self._fetch(partition, backlog)
        except Exception as error:
            self._rest(partition, error)

    async def _fetch(self, partition: Partition, backlog: _Backlog) -> None:
        """Fetch until the last stable offset is reached."""
        connection, offset = await self._connect(partition), backlog.position
        while True:
            wanted = [(partition.topic, [(partition.partition, offset, _FETCH_BYTES)])]
            answer = await connection.send(
                FetchRequest(0, 1, _FETCH_BYTES, _READ_COMMITTED, wanted)
            )
            [found] = answer.to_object()["topics"][0]["partitions"]
            if found["error_code"]:
                raise ValueError(f"the broker answers with error {found['error_code']}")
            aborted = [tuple(entry.values()) for entry in found["aborted_transactions"] or ()]
            batches, next_offset = committed_batches(found["message_set"] or b"", aborted)
            self._ends[partition] = found["highwater_offset"]
            if batches:
                backlog.fetches.append(deque(batches))
                self._arrived.set()
            if next_offset is None or not offset < next_offset < found["last_stable_offset"]:
                return
            offset = next_offset
            while len(backlog.fetches) > 1:
                backlog.has_room.clear()
                await backlog.has_room.wait()

    async def _connect(self, partition: Partition) -> AIOKafkaConnection:
        address = await asyncio.to_thread(self._cluster.leader_address, partition)
        async with self._connecting:
            if not (address in self._connections and self._connections[address].connected()):
                config = self._cluster.config
                self._connections[address] = await create_conn(
                    *address,
                    client_id=config.name,
                    request_timeout_ms=SOCKET_TIMEOUT_S * 1000,
                    **connection_options(config),
                )
            return self._connections[address]

    def _rest(self, partition: Partition, error: Exception) -> None:
        logger.debug("The backlog of %s is left to librdkafka: %r", partition, error)
        self._rests_until = time.monotonic() + _REST_AFTER_FAILURE_S

    def _close_connections(self) -> None:
        while self._connections:
            self._connections.popitem()[1].close()
