"""Which shard a series lives on. The slices of one aggregate live together."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.root import Config
from stream_detector.core.batch import Keys
from stream_detector.core.series import Series

_MOST_REMEMBERED = 1_000_000


class Aggregation(NamedTuple):
    """A slice's place: the aggregate it adds to, its dimensions, and its part in a ratio."""

    aggregate_key: bytes
    dimensions: dict[str, str]
    is_ratio: bool
    is_divisor: bool


def aggregation_of(config: Config, series: Series) -> Aggregation | None:
    """Where `series` belongs, if it has a label that its metric declares as a dimension."""
    if not config.has_dimensions:
        return None
    settings, dividend = config.settings_for(series), series
    for table in config.metrics:
        if table.per == series.metric:
            candidate = Series(table.match.metric, series.labels)
            if table.match.covers(candidate):
                settings, dividend = config.settings_for(candidate), candidate
    dimensions = {k: v for k, v in series.labels.items() if k in settings.dimensions}
    if not dimensions:
        return None
    metric = f"{dividend.metric}_per_{settings.per}" if settings.per else dividend.metric
    labels = {k: v for k, v in series.labels.items() if k not in dimensions}
    return Aggregation(
        Series(metric, labels).key, dimensions, settings.per is not None, dividend is not series
    )


class Sharder:
    """Places series by the hash of their key, or of their aggregate's."""

    def __init__(self, config: Config, shards: int | None = None) -> None:
        self._config = config
        self._shards = shards or config.kafka.shards
        self._placed: dict[int, int] = {}

    def shards(self, keys: Keys) -> NDArray[np.int32]:
        """The shard of each key."""
        if not self._config.has_dimensions:
            return (keys.ids % np.uint64(self._shards)).astype(np.int32)
        if len(self._placed) > _MOST_REMEMBERED:
            self._placed.clear()
        ids = keys.ids.tolist()
        new = [index for index, series_id in enumerate(ids) if series_id not in self._placed]
        homes = Keys.of([self._home(keys[index]) for index in new]).ids.tolist()
        for index, home in zip(new, homes, strict=True):
            self._placed[ids[index]] = home % self._shards
        return np.fromiter(map(self._placed.__getitem__, ids), np.int32, len(ids))

    def _home(self, key: bytes) -> bytes:
        aggregation = aggregation_of(self._config, Series.from_key(key))
        return aggregation.aggregate_key if aggregation else key
