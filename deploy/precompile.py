"""Fills STREAM_DETECTOR_CACHE_DIR with compiled code, for an install that will be read-only.

Numba compiles a function when it is first called, so this runs a little data down each path.
"""

import tempfile
from pathlib import Path

import numpy as np

from stream_detector.analysis.analyze import analyze
from stream_detector.config.root import Config
from stream_detector.core.store import MemoryStore
from stream_detector.engine.engine import Engine
from stream_detector.engine.history.codec import pack_rows, unpack_rows
from stream_detector.engine.history.rows import RAW, slot_order
from stream_detector.engine.queries import Queries
from stream_detector.engine.series.sharding import Sharder
from stream_detector.ingest.decoder import Decoder, warm_up
from stream_detector.ingest.files.reader import read_files
from stream_detector.stream.kafka.record_batches import RecordBatch, read_batches

RECORDS = [
    b'{"metric": "m", "labels": {"a": "b"}, "timestamp": 1700000000, "value": 1}',
    b"[" * 1000,
]
EMPTY_KAFKA_RECORD = b"\x0c\0\0\0\x01\0\0"


def main() -> None:
    """Fetch, decode, route, judge, keep history, read a file, and analyze."""
    read_batches([RecordBatch(0, 0, -1, 1, 1, 0, memoryview(EMPTY_KAFKA_RECORD))], 0)
    warm_up()
    config = Config()
    batch = Decoder(config.input).decode("", RECORDS, np.zeros(len(RECORDS), np.int64)).batch
    Sharder(config).route(batch)
    engine = Engine(config, MemoryStore())
    engine.take(batch.in_time_order())
    Queries(engine).history(batch.keys[0], 0, 2**42, "hour")
    slot_order(np.zeros(2, np.int32))
    unpack_rows(pack_rows(np.zeros(1, RAW)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "m.csv")
        path.write_text("timestamp,host,value\n2026-01-01T00:00:00Z,a,1\n")
        read_files([path])
    days = np.arange(120)
    values = 100 + 10 * (days % 7) + np.random.default_rng(0).normal(size=len(days))
    for method in ("select", "structural"):
        analyze(1_700_000_000 + 86_400 * days, values, method, forecast=7)


if __name__ == "__main__":
    main()
