"""The text of `/metrics`."""

from collections.abc import Iterator

from prometheus_client import REGISTRY, CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from stream_detector.web.node import Node

_PREFIX = "stream_detector_"
_SKIP_CAUSES = ("missing", "duplicate", "late", "future", "refused")


class _Snapshot:
    """Figures read at one moment, so that they can be written out on another thread."""

    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterator[Metric]:
        yield from self._families
        yield from REGISTRY.collect()


def exposition(node: Node) -> bytes:
    """The worker's figures, and whatever any module has put in the default registry."""
    registry = CollectorRegistry()
    registry.register(_Snapshot(list(_worker_families(node))))
    return generate_latest(registry)


def _worker_families(node: Node) -> Iterator[Metric]:
    counts = node.counts
    yield CounterMetricFamily(f"{_PREFIX}values", "Values taken.", counts.get("values", 0))
    yield CounterMetricFamily(f"{_PREFIX}anomalies", "Anomalies found.", counts.get("anomalies", 0))
    skipped = CounterMetricFamily(
        f"{_PREFIX}skipped_values", "Values that no model saw.", labels=["cause"]
    )
    for cause in _SKIP_CAUSES:
        skipped.add_metric([cause], counts.get(cause, 0))
    yield skipped
    lag = GaugeMetricFamily(f"{_PREFIX}lag_records", "Records not yet read.", labels=["stage"])
    for stage, records in node.lag.items():
        lag.add_metric([stage], records)
    yield lag
    yield GaugeMetricFamily(f"{_PREFIX}ready", "1 if /readyz says so.", int(node.ready))
    yield GaugeMetricFamily(f"{_PREFIX}shards", "Shards in the cluster.", node.shard_count)
    yield GaugeMetricFamily(f"{_PREFIX}owned_shards", "Shards served here.", len(node.engines))
