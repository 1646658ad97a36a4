"""The worker's own Prometheus metrics. `/metrics` shows the default registry."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import REGISTRY, Counter, Gauge
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from stream_detector.core.messages import RejectionCause
from stream_detector.core.problems import PROBLEMS

BROKER_UP = Gauge("stream_detector_broker_up", "1 while the broker answers.")
CAUGHT_UP = Gauge(
    "stream_detector_caught_up_timestamp_seconds",
    "All input that Kafka had at this time has been judged by this worker's shards.",
)
REJECTED = Counter(
    "stream_detector_rejected_records", "Records sent to the rejected topic.", ["cause"]
)
LOST = Counter("stream_detector_lost_offsets", "Offsets that Kafka deleted before they were read.")
CHECKPOINTS = Counter("stream_detector_checkpoints", "Checkpoints of a shard.")
CHANGELOG_BYTES = Counter("stream_detector_changelog_bytes", "Bytes written to the changelog.")
ROUTED = Counter("stream_detector_routed_values", "Values that were written to the shards' logs.")
TRANSACTIONS = Counter(
    "stream_detector_transactions", "Kafka transactions that were committed.", ["writer"]
)
TAKEOVERS = Counter("stream_detector_shard_takeovers", "Times that a shard was taken over.")

for _cause in get_args(RejectionCause):
    REJECTED.labels(_cause)


class _ProblemCollector(Collector):
    def collect(self) -> Iterator[Metric]:
        problems = PROBLEMS.current()
        counts = GaugeMetricFamily(
            "stream_detector_problems", "Current problems of this worker.", labels=["level"]
        )
        for level in ("warning", "error", "stuck"):
            counts.add_metric([level], sum(problem.level == level for problem in problems))
        starts = GaugeMetricFamily(
            "stream_detector_problem_since_timestamp_seconds",
            "When each current problem began.",
            labels=["kind", "subject", "level"],
        )
        for kind, subject, _, since_ms, its_level in problems:
            starts.add_metric([kind, subject, its_level], since_ms / 1000)
        yield from (counts, starts)


REGISTRY.register(_ProblemCollector())
