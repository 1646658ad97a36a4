"""Which new series a shard takes on. Limits turn newcomers away; they never evict."""

import math

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.root import Config
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.engine.series.catalog import NO_SLOT, Catalog, id_of


class Admission:
    """Finds or makes the slot of each row. Each shard has an even share of the limits."""

    def __init__(self, config: Config, catalog: Catalog, shards: int) -> None:
        self._config = config
        self._catalog = catalog
        self._most = math.ceil(config.limits.max_series / shards)
        self._most_per_metric = math.ceil(config.limits.max_series_per_metric / shards)

    def slots(self, batch: Batch) -> tuple[NDArray[np.int32], list[tuple[int, str]]]:
        """Each row's slot or NO_SLOT, and the reason for each row that has none."""
        ids = batch.keys.ids
        by_key = self._catalog.find(ids)
        slots = by_key[batch.series]
        errors: dict[int, str] = {}
        if len(slots) and slots.min() == NO_SLOT:
            for index in dict.fromkeys(batch.series[slots == NO_SLOT].tolist()):
                try:
                    by_key[index] = self.admit(Series.from_key(batch.keys[index]), int(ids[index]))
                except InputError as error:
                    errors[index] = str(error)
            slots = by_key[batch.series]
        if self._config.has_dimensions:
            for index in np.flatnonzero(~self._catalog.traits["slice"][by_key]).tolist():
                if by_key[index] != NO_SLOT and (clash := self._clash(int(by_key[index]))):
                    errors[index], by_key[index] = clash, NO_SLOT
            slots = by_key[batch.series]
        refused = np.flatnonzero(slots == NO_SLOT).tolist() if errors else []
        return slots, [(row, errors[int(batch.series[row])]) for row in refused]

    def admit(self, series: Series, series_id: int) -> int:
        """The slot of a series, made if it is new and there is room; and so for its aggregate."""
        catalog, limits = self._catalog, self._config.limits
        if (slot := catalog.slot_of_id(series_id)) is not None:
            return slot
        if len(catalog) >= self._most:
            raise InputError(f"no room for a new series: limits.max_series is {limits.max_series}")
        if catalog.per_metric[series.metric] >= self._most_per_metric:
            raise InputError(
                f"no room for a new series of {series.metric}: "
                f"limits.max_series_per_metric is {limits.max_series_per_metric}"
            )
        slot = catalog.add(series, series_id)
        if aggregation := catalog.aggregations.get(slot):
            self.admit_aggregate(Series.from_key(aggregation.aggregate_key))
        return slot

    def admit_aggregate(self, aggregate: Series) -> int:
        """The slot of an aggregate. Its slices were let in, so it always is."""
        series_id = id_of(aggregate.key)
        slot = self._catalog.slot_of_id(series_id)
        return self._catalog.add(aggregate, series_id) if slot is None else slot

    def _clash(self, slot: int) -> str | None:
        if dimensions := self._catalog.settings[slot].dimensions:
            return (
                f"{self._catalog.series(slot)} has none of its metric's dimensions "
                f"({', '.join(dimensions)}); the detector adds up that total itself"
            )
        return None
