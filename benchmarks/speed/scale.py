"""One shard's engine at ten times the series, and at ten times the history."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import rocksdict

from benchmarks.speed.load import Load
from stream_detector.config.root import Config
from stream_detector.core.store import MemoryStore
from stream_detector.engine.engine import Engine
from stream_detector.ingest.decoder import Decoder

ROUNDS = 80
BATCH_ROWS = 2500


class DiskStore:
    """Starts empty, and keeps the history out of memory as the worker's store does."""

    def __init__(self, folder):
        options = rocksdict.Options(raw_mode=True)
        options.set_write_buffer_size(8 * 2**20)
        options.set_enable_blob_files(True)
        self.entries = rocksdict.Rdict(folder, options)
        self.get = self.entries.get

    def keys(self, prefix):
        return []


def scale(series):
    shard = series // Config().kafka.shards
    for count, rounds in ((shard, ROUNDS), (10 * shard, ROUNDS), (shard, 10 * ROUNDS)):
        # A process each, so that one's memory is not counted for the next.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            cpu_us, resident = pool.submit(measure, count, rounds).result()
        yield f"{count:,}", rounds, f"{cpu_us:.2f}", f"{resident / count / 1024:.1f}"


def measure(series, rounds):
    """The CPU time of a value among the last `ROUNDS / 2` rounds, and the growth in memory."""
    config, load = Config(), Load(series)
    records = load.records(*load.next_values())
    whole = Decoder(config.input).decode("", records, np.zeros(series, np.int64)).batch
    parts = [slice(first, first + BATCH_ROWS) for first in range(0, series, BATCH_ROWS)]
    batches = [whole.take(part) for part in parts]
    warm = Engine(config, MemoryStore())
    warm.take(batches[0])
    warm.state.history.read(0, 0, 1, "hour")  # so that all compiled code is loaded
    with tempfile.TemporaryDirectory() as folder:
        store = DiskStore(folder)
        before = psutil.Process().memory_info().rss
        engine, costs_s = Engine(config, store), []
        for _ in range(rounds):
            time_ms, values = load.next_values()
            began = time.thread_time()
            for part, batch in zip(parts, batches, strict=True):
                engine.take(
                    replace(batch, time_ms=np.full(len(batch), time_ms), value=values[part])
                )
                for key, block in engine.save_ahead().items():
                    store.entries[key] = block
            costs_s.append(time.thread_time() - began)
        resident = psutil.Process().memory_info().rss - before
        store.entries.close()
    return 1e6 * np.mean(costs_s[-ROUNDS // 2 :]) / series, resident
