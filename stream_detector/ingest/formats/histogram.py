"""Histograms of every format, as the series of a classic Prometheus histogram."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from stream_detector.core.batch import STALE
from stream_detector.ingest.kinds import DECLARED_LEVEL, declared
from stream_detector.ingest.rows import DecodedRows

Buckets = list[tuple[float, float]]
"""Each bucket's upper bound, and how many observations fell in that bucket alone."""

# Exponential buckets are merged down to 2**2 for each doubling: 19% wide, and a few dozen series.
_FINEST_SCALE = 2
_LARGEST_EXPONENT = 1000


class HistogramPoint(NamedTuple):
    """One point of a histogram. A summary has no buckets."""

    observations: float
    total: float
    cumulative: bool
    buckets: Buckets | None = None
    is_stale: bool = False


def add_histogram(
    rows: DecodedRows, metric: str, labels: Mapping[str, str], time_ms: int, point: HistogramPoint
) -> None:
    """Add `<metric>_count`, `_sum` and `_bucket`, from which the engine derives the rest.

    A summary gives `_count` and `_mean`, and if it is cumulative `_sum` too: a cumulative mean
    covers the producer's whole life and barely moves, but the sum's rate does.
    """

    def add(ending: str, value: float, kind: int, own: Mapping[str, str] = labels) -> None:
        rows.add(f"{metric}_{ending}", own, time_ms, STALE if point.is_stale else value, kind)

    kind, count = declared(point.cumulative), point.observations
    add("count", count, kind)
    if point.buckets is None:
        add("mean", point.total / count if count else math.nan, DECLARED_LEVEL)
        if point.cumulative:
            add("sum", point.total, kind)
        return
    in_bucket: dict[float, float] = defaultdict(float)
    for bound, observations in point.buckets:
        if math.isfinite(bound):
            in_bucket[bound + 0.0] += observations  # adding zero turns -0.0 into 0.0
    below = 0.0
    for bound in sorted(in_bucket):
        below += in_bucket[bound]
        add("bucket", below, kind, {**labels, "le": repr(bound).removesuffix(".0")})
    # The engine expects the sum after the finite buckets, and the bucket `+Inf` last.
    add("sum", point.total, kind)
    add("bucket", count, kind, {**labels, "le": "+Inf"})


def exponential_buckets(scale: int, counts: Iterable[tuple[int, float]], sign: int = 1) -> Buckets:
    """The buckets that have observations, and an empty one below each to mark its lower edge.

    `counts` has each bucket's index i, for sizes above base**(i - 1) and up to base**i, where
    the base is 2**(2**-scale).
    """
    kept_scale = max(min(scale, _FINEST_SCALE), -10)
    shift = min(max(scale - kept_scale, 0), 64)
    buckets: Buckets = []
    for index, count in counts:
        if count:
            merged = -(-index >> shift)
            edges = (sign * _edge(merged - 1, kept_scale), sign * _edge(merged, kept_scale))
            buckets += [(min(edges), 0.0), (max(edges), count)]
    return buckets


def sample_buckets(samples: Iterable[tuple[float, float]]) -> Buckets:
    """Exponential buckets for raw observations, each given as its value and how often it came."""
    buckets: Buckets = []
    for value, count in samples:
        if value == 0:
            buckets.append((0.0, count))
        elif math.isfinite(value):
            index = math.ceil(math.log2(abs(value)) * 2**_FINEST_SCALE)
            buckets += exponential_buckets(_FINEST_SCALE, [(index, count)], -1 if value < 0 else 1)
    return buckets


def _edge(index: int, scale: int) -> float:
    exponent = min(max(index * 2.0**-scale, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    return float(f"{2.0**exponent:.6g}")
