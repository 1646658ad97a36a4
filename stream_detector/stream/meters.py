"""The worker's own Prometheus metrics. `/metrics` shows the default registry."""

from prometheus_client import Counter, Gauge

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
TAKEOVERS = Counter("stream_detector_shard_takeovers", "Times that a shard was taken over.")

for _cause in ("unreadable", "future", "refused", "lost"):
    REJECTED.labels(_cause)
