"""The correlator's Prometheus metrics. The gauges are zero on the workers that do not run it."""

from prometheus_client import Counter, Gauge

COUNTS = Counter(
    "stream_detector_correlator_items",
    "Pieces of evidence that the correlator took, and its messages by status. Replays count too.",
    ["kind"],
)
FIRING = Gauge("stream_detector_correlator_firing", "Situations that are open.")
CAUGHT_UP = Gauge(
    "stream_detector_correlator_caught_up_timestamp_seconds",
    "The correlator has all shards' evidence up to this time.",
)

for _kind in ("evidence", "unreadable", "firing", "updated", "resolved"):
    COUNTS.labels(_kind)
