"""The series that stand for a histogram or summary, whichever format brought it."""

import math
from collections.abc import Mapping

from stream_detector.ingest.rows import DecodedRows


def add_histogram(
    rows: DecodedRows,
    metric: str,
    labels: Mapping[str, str],
    time_ms: int,
    count: float,
    total: float,
    cumulative: bool,
) -> None:
    """Add `<metric>_count` and `<metric>_mean`, and for a cumulative one `<metric>_sum`.

    A cumulative mean covers the producer's whole life and barely moves; the sum's rate does.
    """
    rows.add(f"{metric}_count", labels, time_ms, count, cumulative)
    rows.add(f"{metric}_mean", labels, time_ms, total / count if count else math.nan, False)
    if cumulative:
        rows.add(f"{metric}_sum", labels, time_ms, total, True)
