"""The route stage: input topics in, blocks of `NAME.values` out, in one transaction a shard."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from confluent_kafka import KafkaException

from stream_detector.controls import decode_change
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Message
from stream_detector.core.times import format_duration, format_time
from stream_detector.engine.series.sharding import Sharder
from stream_detector.ingest.decoder import Decoder
from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.blocks import ValueBlock, pack_control, pack_rows
from stream_detector.stream.kafka.clients import raise_if_lasting, topic_name
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import Fetched, FetchedRecords, Reader
from stream_detector.stream.kafka.rejects import loss, rejection
from stream_detector.stream.kafka.writer import OutgoingRecord
from stream_detector.stream.route.feeds import Feed
from stream_detector.stream.route.ordering import Merge, PartitionBuffer
from stream_detector.stream.route.watermark import WatermarkTracker, now_ms

_MOST_RECORDS = 30_000
# Each round costs a transaction, so live values are gathered for this long.
_GATHER_S = 0.02


class _OpenFeed:
    """A feed while it is read for one spell of its shard."""

    def __init__(self, feed: Feed, shard: Shard, committed: Mapping[Partition, int]) -> None:
        self.shard = shard
        self.names = dict(feed.sources)
        self.held = {
            source: PartitionBuffer(committed.get(source, shard.inputs.get(name)))
            for source, name in feed.sources
        }
        self.merge = Merge(list(self.held.values()))
        self.committed = {source: committed.get(source) for source in self.held}
        self.reading: set[Partition] = set()
        self.changes: list[bytes] = []


@dataclass
class _Outgoing:
    """One shard's next transaction."""

    rows: list[ValueBlock] = field(default_factory=list)
    changes: list[bytes] = field(default_factory=list)
    rejects: list[Message] = field(default_factory=list)
    read: dict[Partition, int] = field(default_factory=dict)


class Router:
    """Reads the feeds of the shards in `shards`, which changes as they come and go."""

    def __init__(
        self, cluster: KafkaAdmin, survey: WatermarkTracker, shards: Mapping[int, Shard]
    ) -> None:
        self.future_values = 0
        self._cluster, self._config = cluster, cluster.config
        self._survey, self._shards = survey, shards
        self._events = topic_name(self._config, "events")
        self._decoder = Decoder(self._config.input)
        self._sharder = Sharder(self._config)
        self._reader = Reader(self._config, _MOST_RECORDS)
        self._plan: object = None
        self._open: dict[Feed, _OpenFeed] = {}
        self._feed_of: dict[Partition, _OpenFeed] = {}
        self._holding: set[_OpenFeed] = set()

    async def fetch(self) -> Fetched:
        """The next records. Call `route` with them before fetching again."""
        try:
            await self._follow_plan()
        except KafkaException as failure:
            raise_if_lasting(failure.args[0])
        return await self._reader.gather(_GATHER_S)

    async def route(self, runs: Fetched) -> None:
        """Decode `runs`, and write all that may go now."""
        for source, run in runs.items():
            if feed := self._feed_of.get(source):
                await self._hold(feed, source, run)
                self._holding.add(feed)
        outgoing: dict[Shard, _Outgoing] = {}
        for feed in list(self._holding):
            self._release(feed, outgoing.setdefault(feed.shard, _Outgoing()))
        # An event goes before the values that were read with it.
        for has_changes in (True, False):
            await asyncio.gather(
                *(
                    self._commit(shard, out)
                    for shard, out in outgoing.items()
                    if (out.read or out.rejects) and bool(out.changes) == has_changes
                )
            )

    async def _follow_plan(self) -> None:
        """Close and open feeds as topics and shards have come and gone."""
        survey = self._survey
        owned = {n: shard for n, shard in self._shards.items() if not shard.lost.is_set()}
        plan = (survey.feeds, survey.events_routed, owned)
        if plan == self._plan:
            return
        wanted = {
            feed: owned[feed.shard]
            for feed in survey.feeds
            if feed.shard in owned
            and (survey.events_routed or feed.sources[0][0].topic == self._events)
        }
        for feed, opened in list(self._open.items()):
            if wanted.get(feed) is not opened.shard:
                self._close_feed(self._open.pop(feed))
        new = [feed for feed in wanted if feed not in self._open]
        sources = [source for feed in new for source, _ in feed.sources]
        committed = await asyncio.to_thread(self._cluster.progress.committed, sources)
        for feed in new:
            opened = self._open[feed] = _OpenFeed(feed, wanted[feed], committed)
            self._feed_of |= dict.fromkeys(opened.held, opened)
            self._pace(opened)
        self._plan = plan

    def _close_feed(self, feed: _OpenFeed) -> None:
        self._reader.remove(feed.reading)
        self._holding.discard(feed)
        for source in feed.held:
            del self._feed_of[source]

    def _pace(self, feed: _OpenFeed) -> None:
        """Read the partitions that have room, and no others."""
        wanted = {source for source, held in feed.held.items() if not held.full}
        self._reader.remove(feed.reading - wanted)
        self._reader.add({source: feed.held[source].position for source in wanted - feed.reading})
        feed.reading = wanted

    async def _hold(self, feed: _OpenFeed, source: Partition, run: FetchedRecords) -> None:
        held = feed.held[source]
        if source.topic == self._events:
            self._decode_changes(feed, source, run)
        elif run.payloads:
            self._decode_values(held, source, run)
        if run.position >= 0:
            held.position = run.position
        if run.out_of_range:
            self._reader.remove([source])
            feed.reading.discard(source)
            await self._skip_lost(held, source)

    async def _skip_lost(self, held: PartitionBuffer, source: Partition) -> None:
        try:
            first, end = await asyncio.to_thread(self._cluster.progress.bounds, source)
        except KafkaException:
            return  # reading on fails in the same way, and comes back here
        if held.position is not None and not first <= held.position <= end:
            held.reject([loss(source, held.position, first)])
            held.position = first

    def _decode_changes(self, feed: _OpenFeed, source: Partition, run: FetchedRecords) -> None:
        for offset, payload in zip(run.offsets.tolist(), run.payloads, strict=True):
            try:
                feed.changes.append(pack_control(decode_change(payload or b"")))
            except InputError as error:
                reject = rejection(source, offset, "unreadable", str(error), payload)
                feed.held[source].reject([reject])

    def _decode_values(self, held: PartitionBuffer, source: Partition, run: FetchedRecords) -> None:
        payloads, offsets, record_ms, now = run.payloads, run.offsets, run.record_ms, now_ms()
        batch, record, rejects = self._decoder.decode(source.topic, payloads, record_ms)
        held.reject(
            [
                rejection(source, int(offsets[n]), "unreadable", why, payloads[n])
                for n, why in rejects
            ]
        )
        rows = ValueBlock(batch, offsets[record], np.zeros(len(batch), np.int32), [source])
        is_ahead = batch.time_ms > now + self._config.kafka.max_ahead
        if is_ahead.any():
            self.future_values += int(is_ahead.sum())
            ahead = dict(
                zip(record[is_ahead].tolist(), batch.time_ms[is_ahead].tolist(), strict=True)
            )
            held.reject(
                [
                    rejection(source, int(offsets[n]), "future", self._too_far(at), payloads[n])
                    for n, at in ahead.items()
                ]
            )
            rows, record = rows.take(~is_ahead), record[~is_ahead]
        held.add(rows, record_ms[record], now, keyed=run.keys[0] is not None)

    def _too_far(self, time_ms: int) -> str:
        limit = format_duration(self._config.kafka.max_ahead)
        return f"the time {format_time(time_ms)} is more than {limit} ahead (kafka.max_ahead)"

    def _release(self, feed: _OpenFeed, out: _Outgoing) -> None:
        for source, held in feed.held.items():
            if held.end is None:
                held.end = self._reader.known_end(source)
        if rows := feed.merge.release(now_ms()):
            out.rows.append(rows)
        out.changes += feed.changes
        feed.changes = []
        for source, held in feed.held.items():
            out.rejects += held.pop_rejects()
            if held.passed is not None and held.passed != feed.committed[source]:
                out.read[source] = feed.committed[source] = held.passed
            # For the next round. Live partitions always end a little past what has been read,
            # and would wait for each other for ever if they were held to their very latest end.
            held.end = self._reader.known_end(source) or held.end
        self._pace(feed)
        if not any(held.row_count for held in feed.held.values()):
            self._holding.discard(feed)

    async def _commit(self, shard: Shard, out: _Outgoing) -> None:
        log, everyone = shard.log.topic, range(self._config.kafka.shards)
        records = [OutgoingRecord(log, n, None, change) for change in out.changes for n in everyone]
        if out.rows:
            rows = ValueBlock.concat(out.rows)
            places = self._sharder.shards(rows.batch.keys)[rows.batch.series]
            for number in np.flatnonzero(np.bincount(places)).tolist():
                blocks = pack_rows(rows.take(np.flatnonzero(places == number)))
                records += [OutgoingRecord(log, number, None, block) for block in blocks]
        if await shard.commit(records, out.rejects, out.read):
            for source, offset in out.read.items():
                shard.inputs[self._feed_of[source].names[source]] = offset
