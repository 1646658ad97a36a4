"""The detect stage: each owned shard's partition of `NAME.values` goes to its engine."""

import asyncio
from collections.abc import Mapping

from confluent_kafka import KafkaException

from stream_detector.core.errors import RunError
from stream_detector.stream.detect.shard import MEND_LOG, Shard
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import Fetched, FetchedRecords, Reader
from stream_detector.stream.kafka.rejects import loss

# A record is a block of up to some ten thousand values.
_MOST_RECORDS = 64


class DetectStage:
    """Reads the log of the shards in `shards`, which changes as they come and go."""

    def __init__(self, cluster: KafkaAdmin, shards: Mapping[int, Shard]) -> None:
        self._cluster, self._shards = cluster, shards
        self._reader = Reader(cluster.config, _MOST_RECORDS)
        self._reading: dict[Partition, Shard] = {}

    @property
    def lag(self) -> int:
        """How many records of the log wait to be judged."""
        return sum(
            max(0, (self._reader.known_end(source) or 0) - shard.position)
            for source, shard in self._reading.items()
        )

    async def fetch(self) -> Fetched:
        """The next records. Call `judge` with them before fetching again."""
        owned = {shard.log: shard for shard in self._shards.values() if not shard.lost.is_set()}
        reading = self._reading
        self._reader.remove([log for log, shard in reading.items() if owned.get(log) is not shard])
        self._reader.add(
            {log: shard.position for log, shard in owned.items() if reading.get(log) is not shard}
        )
        self._reading = owned
        return await self._reader.gather(0)

    async def judge(self, runs: Fetched) -> None:
        """Judge `runs` and publish what they give."""
        await asyncio.gather(
            *(
                self._judge(self._reading[log], run)
                for log, run in runs.items()
                if log in self._reading
            )
        )

    def close(self) -> None:
        """Drop the connections."""
        self._reader.close()

    async def _judge(self, shard: Shard, run: FetchedRecords) -> None:
        await shard.judge(run)
        if run.out_of_range:
            self._reader.remove([shard.log])
            del self._reading[shard.log]
            await self._skip_lost(shard)

    async def _skip_lost(self, shard: Shard) -> None:
        try:
            first, end = await asyncio.to_thread(self._cluster.progress.bounds, shard.log)
        except KafkaException:
            return  # reading on fails in the same way, and comes back here
        if shard.position > end:
            raise RunError(
                f"{shard.log.topic} partition {shard.number} ends at offset {end}, but the state"
                f" has read it up to {shard.position}: Kafka has lost records that it had taken."
                f" {MEND_LOG}"
            )
        if shard.position < first:
            await shard.skip_to(first, loss(shard.log, shard.position, first))
