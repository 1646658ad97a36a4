"""The real server, engines and report log in this process, with no Kafka between them.

A test can then stall a write, shorten a time limit or lay out a situation, which it cannot do to a
worker in a process of its own.
"""

import asyncio
import contextlib
import itertools
import threading
import time
from collections import Counter

from stream_detector.config.addresses import advertised_url
from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.core.batch import Batch, Keys
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.store import MemoryStore
from stream_detector.engine.engine import Engine
from stream_detector.engine.series.sharding import Sharder
from stream_detector.report.log import ReportLog
from stream_detector.report.records import TopicRecord
from stream_detector.web.server import serve
from tests.support.parts import free_port


class LocalWorker(contextlib.AbstractContextManager):
    """Holds the shards `owned` of two. `changes` are those that were submitted."""

    shard_count, ready = 2, True

    def __init__(self, folder, owned=(0, 1), **settings):
        self.listen = f"127.0.0.1:{free_port()}"
        self.config = validated(Config, {"listen": self.listen, **settings})
        self.url = advertised_url(self.config)
        self.engines = {n: Engine(self.config, MemoryStore(), 2, n) for n in owned}
        self.log = ReportLog(folder / f"{self.config.listen_address[1]}.sqlite", self.config.report)
        self.peers, self.lag, self.changes = {}, {}, []
        self.takes_writes = threading.Event()
        self.takes_writes.set()
        self._offsets = itertools.count()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._server = serve(self)

    def __enter__(self):
        self._thread.start()
        self._run(self._server.__aenter__())
        return self

    def __exit__(self, *_):
        self._run(self._server.__aexit__(None, None, None))
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self.log.close()

    @property
    def healthy(self):
        return all(problem.level != "stuck" for problem in PROBLEMS.current())

    @property
    def counts(self):
        return sum((Counter(engine.counts) for engine in self.engines.values()), Counter())

    def get(self, _path):
        return True

    def take(self, readings):
        """Judge readings, and give the messages."""

        async def judge():
            series = {reading.series.key for reading in readings}
            found = Sharder(self.config, 2).shards(Keys.of(list(series))).tolist()
            shards = dict(zip(series, found, strict=True))
            return [
                message
                for number, engine in self.engines.items()
                for message in engine.take(
                    Batch.of([one for one in readings if shards[one.series.key] == number])
                ).messages
            ]

        return self.publish(*self._run(judge()))

    def publish(self, *messages):
        now_ms = time.time_ns() // 10**6
        records = [
            TopicRecord(message.topic, 0, next(self._offsets), now_ms, message.encode())
            for message in messages
        ]
        self.log.add(records)
        return messages

    async def submit_values(self, _records):
        while not self.takes_writes.is_set():
            await asyncio.sleep(0.01)

    async def submit_change(self, change):
        self.changes.append(change)
        for engine in self.engines.values():
            self.publish(*engine.apply(change))

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()
