"""Bands as the real Prometheus takes them. tests/worker/test_sources.py has a whole worker's."""

import asyncio
import time

from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.engine.engine import Engine
from stream_detector.worker.bands import write_bands
from tests.support.prometheus import Prometheus


def test_every_current_series_is_written_under_legal_labels_once_the_server_is_there(tmp_path):
    now_ms = int(time.time()) * 1000
    odd = {"metric": "own", "http.route": "/ü", "Zone": "b", "9": "x", "empty": ""}
    ends = {Series("odd", odd).key: now_ms, Series("old", {}).key: now_ms - 7_200_000}
    ends |= {Series("stream_detector_band_value", {}).key: now_ms}
    ends |= {Series("many", {"n": str(n)}).key: now_ms for n in range(1100)}
    engine = Engine(Config())
    engine.take(
        Batch.of(
            Reading(Series.from_key(key), end_ms - 1000 * back, 10 + back % 3)
            for back in reversed(range(40))
            for key, end_ms in ends.items()
        )
    )
    server = Prometheus(tmp_path)
    config = validated(Config, {"bands": {"url": f"{server.url}/api/v1/write", "interval": "1s"}})

    async def until_refused(is_refused):
        while is_refused != any(p.kind == "bands_refused" for p in PROBLEMS.current()):
            assert not writing.done()
            await asyncio.sleep(0.05)

    async def write():
        nonlocal writing
        writing = asyncio.create_task(write_bands(config.bands, lambda: {0: engine}))
        await until_refused(True)
        with server:
            await until_refused(False)
            return [found["metric"] for found in server.query("stream_detector_band_upper")]

    writing = None
    written = asyncio.run(write())
    assert sum(labels["metric"] == "many" for labels in written) == 1100
    assert [labels for labels in written if labels["metric"] != "many"] == [
        {
            "__name__": "stream_detector_band_upper",
            "metric": "odd",
            "exported_metric": "own",
            "http_route": "/ü",
            "Zone": "b",
            "exported_9": "x",
        }
    ]
