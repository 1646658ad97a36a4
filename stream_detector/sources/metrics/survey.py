"""Trying a source's queries once, before anything depends on them."""

import time
from collections.abc import Sequence

from stream_detector.config.sources.prometheus import PrometheusSource, Query
from stream_detector.core.errors import RunError
from stream_detector.sources.metrics.client import PrometheusClient
from stream_detector.sources.metrics.connection import Connection
from stream_detector.sources.metrics.puller import Puller

_ATTEMPTS = 2


async def survey(source: PrometheusSource, queries: Sequence[Query]) -> dict[str, int | RunError]:
    """For each query, how many series it has now, or why it fails."""
    async with Connection(source.url, source) as connection:
        puller = Puller(PrometheusClient(connection, _ATTEMPTS, lambda _: None), source, queries)
        now_ms = time.time_ns() // 1_000_000
        return await puller.count_series(list(puller.queries), puller.last_step(now_ms))
