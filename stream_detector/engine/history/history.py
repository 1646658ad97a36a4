"""The history of one shard's series, addressed by slot."""

import functools
from typing import Literal

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from stream_detector.config.history import HistorySettings
from stream_detector.engine.history.rows import (
    FIGURES,
    RAW,
    ROLLED,
    Rows,
    ends_slot,
    joined,
    roll_up,
    slot_order,
    whole,
)
from stream_detector.engine.history.saved import SavedArray
from stream_detector.engine.history.tier import Tier
from stream_detector.engine.store import Changes, Store
from stream_detector.errors import RunError
from stream_detector.times import DAY_MS, HOUR_MS

Resolution = Literal["raw", "hour", "day"]

_VERSION_KEY = b"h/version"
_VERSION = b"1"
_PERIOD_MS: dict[Resolution, int] = {"hour": HOUR_MS, "day": DAY_MS}


class History:
    """Values with their bands, and roll-ups by UTC hour and day, bounded by age and by size.

    Memory holds three journals of fixed size and each series' open hour and day; the rest is in
    the store. `journal_rows` is part of the stored format, and is set only to test seals cheaply.
    """

    def __init__(self, settings: HistorySettings, store: Store, journal_rows: int = 2**17) -> None:
        version = store.get(_VERSION_KEY)
        if version not in (None, _VERSION):
            raise RunError(f"the saved history has format {version!r}; this release reads format 1")
        self._header: Changes = {} if version else {_VERSION_KEY: _VERSION}
        size = settings.max_shard_mb * 2**20
        self._tiers: dict[Resolution, Tier] = {
            "raw": Tier(store, b"h/raw/", RAW, journal_rows, size // 2),
            "hour": Tier(store, b"h/hour/", ROLLED, journal_rows // 4, size // 4),
            "day": Tier(store, b"h/day/", ROLLED, journal_rows // 4, size // 4),
        }
        self._keep_ms: dict[Resolution, int] = {
            "raw": settings.keep_raw,
            "hour": settings.keep_hours,
            "day": settings.keep_days,
        }
        # For each slot, the period of its last sealed value; the count is 0 where there is none.
        self._open = {
            name: SavedArray(store, b"h/%b/open/" % name.encode(), ROLLED) for name in _PERIOD_MS
        }

    @property
    def unsaved_bytes(self) -> int:
        """The memory that `save_blocks` or `save` would set free."""
        return sum(tier.unsaved_bytes for tier in self._tiers.values())

    def append(self, slots: NDArray[np.int32], time_ms: NDArray[np.int64], verdicts: Rows) -> None:
        """Keep usable values and their VERDICTs, given in the order of arrival."""
        raw, start = self._tiers["raw"], 0
        while start < len(slots):
            end = min(len(slots), start + raw.room)
            rows = raw.journal.extend(end - start)
            rows["slot"] = slots[start:end]
            rows["time_ms"] = time_ms[start:end]
            for name in (*FIGURES, "anomaly"):
                rows[name] = verdicts[name][start:end]
            if not raw.room:
                self._seal()
            start = end

    def forget(self, slot: int) -> None:
        """Drop a series, so that its slot can be used for another."""
        for tier in self._tiers.values():
            tier.forget(slot)
        for periods in self._open.values():
            if slot < len(periods.rows):
                periods.rows["count"][slot] = 0
                periods.touch(np.array([slot]))

    def read(self, slot: int, start_ms: int, end_ms: int, resolution: Resolution = "raw") -> Rows:
        """The values, or whole periods, that touch `start_ms` up to `end_ms`, in time order.

        The fields are time_ms, value, expected, lower, upper and anomaly. A period gives its start,
        the means, whether any value was anomalous, and also count, min and max. It has a band only
        if all of its values had one.
        """
        recent = self._tiers["raw"].recent(slot)
        latest = recent[-1:] if len(recent) else self._open_period("hour", slot)
        if len(latest):
            latest_hour_ms = int(latest["time_ms"][0]) // HOUR_MS * HOUR_MS
            start_ms = max(start_ms, latest_hour_ms - self._keep_ms[resolution])
        if resolution == "raw":
            rows = _in_time_order(self._tiers["raw"].read(slot, start_ms, end_ms))
        else:
            rows = self._read_periods(slot, start_ms, end_ms, resolution, recent)
        public: Rows = repack_fields(rows[list(rows.dtype.names or ())[1:]])
        return public

    def save_blocks(self) -> Changes:
        """Only the newly sealed blocks, to free their memory between saves.

        The store must show them at once, and have them durably no later than the next save. They
        need no checkpoint: no saved state names them yet, and a replay makes the same again.
        """
        return {k: v for tier in self._tiers.values() for k, v in tier.save_blocks().items()}

    def save(self) -> Changes:
        """All that changed since the last save."""
        changes, self._header = self._header, {}
        for tier in self._tiers.values():
            changes |= tier.save()
        for periods in self._open.values():
            changes |= periods.save()
        return changes

    def _seal(self) -> None:
        rows = self._tiers["raw"].seal()
        if len(rows):
            for name, period_ms in _PERIOD_MS.items():
                rows = roll_up(rows, period_ms)
                self._keep_periods(name, self._close_periods(name, rows))
        for name, tier in self._tiers.items():
            tier.trim(functools.partial(self._horizon, name))

    def _close_periods(self, name: Resolution, parts: Rows) -> Rows:
        """Add parts of periods to the open ones, and give those that a later part has closed."""
        periods = self._open[name]
        slots = parts["slot"][ends_slot(parts)]
        periods.reach(int(slots[-1]))
        earlier = periods.rows.take(slots[periods.rows["count"][slots] > 0])
        rows = joined([earlier, parts])
        rows = roll_up(rows.take(slot_order(rows["slot"])), _PERIOD_MS[name])
        last = ends_slot(rows)
        whole(periods.rows)[slots] = whole(rows.compress(last))
        periods.touch(slots)
        return rows.compress(~last)

    def _keep_periods(self, name: Resolution, closed: Rows) -> None:
        tier = self._tiers[name]
        while len(closed):
            fitting, closed = closed[: tier.room], closed[tier.room :]
            tier.journal.append(fitting)
            if not tier.room:
                tier.seal()

    def _horizon(self, name: Resolution, slots: NDArray[np.int32]) -> NDArray[np.int64]:
        """Each series ages by its own clock, so that no other's can expire its rows."""
        period_ms = _PERIOD_MS.get(name, 1)
        latest_ms: NDArray[np.int64] = self._open["hour"].rows["time_ms"][slots]
        return (latest_ms - self._keep_ms[name]) // period_ms * period_ms

    def _open_period(self, name: Resolution, slot: int) -> Rows:
        period = self._open[name].rows[slot : slot + 1]
        return period.compress(period["count"] > 0)

    def _read_periods(
        self, slot: int, start_ms: int, end_ms: int, name: Resolution, recent: Rows
    ) -> Rows:
        period_ms = _PERIOD_MS[name]
        start_ms -= start_ms % period_ms
        closed = self._tiers[name].read(slot, start_ms, end_ms)
        parts = joined([closed, self._open_period(name, slot), roll_up(recent, period_ms)])
        rows = roll_up(_in_time_order(parts), period_ms)
        for figure in FIGURES:
            rows[figure] /= rows["count"]
        return rows.compress((start_ms <= rows["time_ms"]) & (rows["time_ms"] < end_ms))


def _in_time_order(rows: Rows) -> Rows:
    return rows.take(np.argsort(rows["time_ms"], kind="stable"))
