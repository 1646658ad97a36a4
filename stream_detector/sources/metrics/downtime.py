"""Values that only look like a fault because Prometheus itself was down.

A range such as the one in `rate(x[5m])` that reaches into a time without scrapes has too few
samples, so every rate sinks at both edges of the gap. That would page as a fall in all traffic.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stream_detector.config.sources.prometheus import Query
from stream_detector.core.batch import is_stale
from stream_detector.core.series import Series
from stream_detector.core.times import parse_duration
from stream_detector.sources.metrics.puller import Pulled

_RANGE = re.compile(r"\[\s*((?:\d{1,6}[wdhms]){1,5})\s*[]:]")
# A query over a long range must not be blind for all of it.
_LONGEST_RANGE_MS = parse_duration("15m")


class Downtime(NamedTuple):
    """A time in which the server scraped nothing."""

    start_ms: int
    end_ms: int

    def blank(self, pulled: Pulled, queries: Mapping[str, Query]) -> None:
        """Turn the values whose range overlaps this time into missing ones."""
        batch = pulled.batch
        if not len(batch) or batch.time_ms[0] > self.end_ms + _LONGEST_RANGE_MS:
            return
        ranges_ms = {
            metric: _range_ms(queries[name].query)
            for name, metrics in pulled.metrics.items()
            for metric in metrics
        }
        metrics = (Series.from_key(batch.keys[n]).metric for n in range(len(batch.keys)))
        range_ms = np.array([ranges_ms[metric] for metric in metrics])[batch.series]
        overlaps = (batch.time_ms > self.start_ms) & (batch.time_ms < self.end_ms + range_ms)
        batch.value[overlaps & (range_ms > 0) & ~is_stale(batch.value)] = np.nan


def _range_ms(query: str) -> int:
    return min(max(map(parse_duration, _RANGE.findall(query)), default=0), _LONGEST_RANGE_MS)
