"""Where pulled values go: to `NAME.submitted`, in one transaction with their source's progress.

The transaction is shard 0's. Taking that shard over fences its earlier owner, so the progress that
the new owner reads from `NAME.sources` is final, and no step is left out or written twice.
"""

import asyncio
import contextlib
import threading
from collections.abc import Mapping

from stream_detector.config.root import Config
from stream_detector.core.batch import Batch
from stream_detector.ingest.encoder import encode_many
from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.kafka.clients import topic_name
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import Reader
from stream_detector.stream.kafka.writer import OutgoingRecord

_RECORD_BYTES = 64 * 1024


class SourceLog:
    """Reads and writes for as long as `shard` is owned."""

    def __init__(self, config: Config, shard: Shard) -> None:
        self._config, self._shard = config, shard
        self._values = Partition(topic_name(config, "submitted"), 0)
        self._progress = Partition(topic_name(config, "sources"), 0)
        self._writes: set[asyncio.Task[bool]] = set()

    async def read_progress(self) -> dict[bytes, bytes]:
        """The latest record of each key, once the writes that are under way have ended."""
        if self._writes:
            await asyncio.wait(self._writes)
        given_up = threading.Event()
        try:
            return await asyncio.to_thread(self._read, given_up)
        finally:
            given_up.set()

    async def write(self, batch: Batch, progress: Mapping[bytes, bytes]) -> None:
        """Commit both. If the shard is lost this waits to be cancelled, as its tasks will be."""
        size = min(_RECORD_BYTES, self._config.input.max_record_bytes)
        values = await asyncio.to_thread(encode_many, batch, size)
        records = [OutgoingRecord(*self._values, None, value) for value in values]
        records += [OutgoingRecord(*self._progress, *item) for item in progress.items()]
        # A reload cancels the sources, and must not leave the shard's writer in mid-transaction.
        writing = asyncio.create_task(self._shard.commit(records, [], {}))
        self._writes.add(writing)
        writing.add_done_callback(self._writes.discard)
        if not await asyncio.shield(writing):
            await asyncio.Future()

    def _read(self, given_up: threading.Event) -> dict[bytes, bytes]:
        latest: dict[bytes | None, bytes | None] = {}
        with contextlib.closing(Reader(self._config, 10_000, keep_keys=True)) as reader:
            reader.add({self._progress: None})
            while not given_up.is_set():
                if run := reader.read().get(self._progress):
                    latest.update(zip(run.keys, run.payloads, strict=True))
                    end = reader.known_end(self._progress)
                    if end is not None and run.position >= end:
                        break
        return {key: value for key, value in latest.items() if key and value}
