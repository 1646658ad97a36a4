"""Which new series a shard takes on. Limits turn newcomers away; they never evict."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.root import Config
from stream_detector.core.batch import Keys, is_stale
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.engine.rows import Rows
from stream_detector.engine.series.activity import DERIVED
from stream_detector.engine.series.catalog import Catalog, id_of
from stream_detector.engine.series.index import NO_SLOT


class Candidates(NamedTuple):
    """Rows of which some may have no slot yet. `series` is each row's index in `keys`."""

    rows: Rows
    series: NDArray[np.int32]
    keys: Keys


class Admission:
    """Makes the slots of new series. Each shard has an even share of the limits."""

    def __init__(self, config: Config, catalog: Catalog, shards: int) -> None:
        self.room = math.ceil(config.limits.max_series / shards)
        self._config = config
        self._catalog = catalog
        self._room_per_metric = math.ceil(config.limits.max_series_per_metric / shards)

    def admit_all(self, parts: list[Candidates]) -> list[tuple[int, str]]:
        """Fill in the rows' slots, in the order of their origins. Gives those refused, with why.

        A stale marker starts no series, and nor does a derived value that is missing.
        """
        waiting: list[tuple[int, int, int, int, bool]] = []
        for number, (rows, series, keys) in enumerate(parts):
            new = np.flatnonzero(rows.slots == NO_SLOT)
            value = rows.value[new]
            are_empty = is_stale(value) | (np.isnan(value) & (rows.kind[new] & DERIVED > 0))
            columns = new, keys.ids[series[new]], are_empty
            lists = rows.origin[new].tolist(), [number] * len(new), *(c.tolist() for c in columns)
            waiting += zip(*lists, strict=True)
        slots: dict[int, int] = {}
        errors: dict[int, str] = {}
        refused: dict[int, str] = {}
        for origin, number, row, series_id, is_empty in sorted(waiting):
            rows, series, keys = parts[number]
            if not (is_empty or series_id in slots or series_id in errors):
                try:
                    slots[series_id] = self.admit(Series.from_key(keys[series[row]]), series_id)
                except InputError as error:
                    errors[series_id] = str(error)
            if series_id in slots:
                rows.slots[row] = slots[series_id]
            elif not is_empty:
                refused.setdefault(origin, errors[series_id])
        for rows, _, _ in parts if self._config.has_dimensions else ():
            refused |= self._refuse_totals(rows)
        return sorted(refused.items())

    def admit(self, series: Series, series_id: int) -> int:
        """The slot of a series, made if it is new and there is room; and so for its aggregate."""
        catalog, limits = self._catalog, self._config.limits
        if (slot := catalog.slot_of_id(series_id)) is not None:
            return slot
        if len(catalog) >= self.room:
            raise InputError(f"no room for a new series: limits.max_series is {limits.max_series}")
        if catalog.per_metric[series.metric] >= self._room_per_metric:
            raise InputError(
                f"no room for a new series of {series.metric}: "
                f"limits.max_series_per_metric is {limits.max_series_per_metric}"
            )
        slot = catalog.add(series, series_id)
        if place := catalog.aggregations.get(slot):  # An aggregate is let in with its slices.
            aggregate_id = id_of(place.aggregate_key)
            if catalog.slot_of_id(aggregate_id) is None:
                catalog.add(Series.from_key(place.aggregate_key), aggregate_id)
        return slot

    def _refuse_totals(self, rows: Rows) -> dict[int, str]:
        """Take their slots from the rows that were sent for a total which the shard adds up."""
        catalog, refused = self._catalog, {}
        sent = np.flatnonzero((rows.slots != NO_SLOT) & (rows.kind & DERIVED == 0))
        for row in sent[catalog.traits["total"][rows.slots[sent]]].tolist():
            series = catalog.series(int(rows.slots[row]))
            if not is_stale(rows.value[row]):
                refused[int(rows.origin[row])] = (
                    f"{series} has none of its metric's dimensions "
                    f"({', '.join(catalog.recipes.dimensions_of(series))}); "
                    "the detector adds up that total itself"
                )
            rows.slots[row] = NO_SLOT
        return refused
