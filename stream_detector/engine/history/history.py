"""The history of one shard's series, addressed by slot."""

import functools
from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.history import HistorySettings
from stream_detector.core.errors import RunError
from stream_detector.core.store import Changes, MemoryStore, Store
from stream_detector.core.times import DAY_MS, EARLIEST_MS, HOUR_MS, LATEST_MS
from stream_detector.detect.verdicts import VERDICT
from stream_detector.engine.history.periods import merge_parts, roll_up
from stream_detector.engine.history.rows import (
    FIGURES,
    RAW_LAYOUT,
    ROLLED,
    ROLLED_LAYOUT,
    Rows,
    fill_rows,
    joined,
)
from stream_detector.engine.history.saved import SavedArray
from stream_detector.engine.history.tier import Tier

Resolution = Literal["raw", "hour", "day"]

_VERSION_KEY = b"h/version"
_VERSION = b"2"
_READABLE = (None, b"1", _VERSION)
_PERIOD_MS: dict[Resolution, int] = {"hour": HOUR_MS, "day": DAY_MS}


class History:
    """Values with their bands, and roll-ups by UTC hour and day, bounded by age and by size.

    Memory holds three journals of fixed size and each series' open hour and day; the rest is in
    the store. `journal_rows` is part of the stored format, and is set only to test seals cheaply.
    """

    def __init__(self, settings: HistorySettings, store: Store, journal_rows: int = 2**17) -> None:
        version = store.get(_VERSION_KEY)
        if version not in _READABLE:
            found = (version or b"").decode(errors="replace")
            raise RunError(
                f"the saved history has format {found!r:.20}; this release reads up to 2"
            )
        self._header: Changes = {} if version == _VERSION else {_VERSION_KEY: _VERSION}
        size = settings.max_shard_mb * 2**20
        self._tiers: dict[Resolution, Tier] = {
            "raw": Tier(store, b"h/raw/", RAW_LAYOUT, journal_rows, size // 2),
            "hour": Tier(store, b"h/hour/", ROLLED_LAYOUT, journal_rows // 4, size // 4),
            "day": Tier(store, b"h/day/", ROLLED_LAYOUT, journal_rows // 4, size // 4),
        }
        self._keep_ms: dict[Resolution, int] = {
            "raw": settings.keep_raw,
            "hour": settings.keep_hours,
            "day": settings.keep_days,
        }
        # For each slot, the period of its last sealed value; the count is 0 where there is none.
        self._open = {
            name: SavedArray(store, b"h/%b/open/" % name.encode(), ROLLED_LAYOUT)
            for name in _PERIOD_MS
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
            columns = slots[start:end], time_ms[start:end], verdicts[start:end]
            fill_rows(raw.journal.extend(end - start), *columns)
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
        rows = self._read(slot, start_ms, end_ms, resolution)
        fields = ["time_ms", *FIGURES, "anomaly"]
        if resolution != "raw":
            fields += ["count", "min", "max"]
            for figure in FIGURES:
                rows[figure] /= rows["count"]
        return rows[fields].astype([(name, rows.dtype[name]) for name in fields])

    def scan(self, start_ms: int, end_ms: int, resolution: Resolution) -> Iterator[Rows]:
        """All series' RAW rows, or the ROLLED rows of their sealed values, in no order."""
        if resolution != "raw":
            rows = self._open[resolution].rows
            is_within = (start_ms <= rows["time_ms"]) & (rows["time_ms"] < end_ms)
            yield rows[(rows["count"] > 0) & is_within]
        yield from self._tiers[resolution].scan(start_ms, end_ms)

    def export_series(self, slot: int) -> dict[Resolution, Rows]:
        """All that is kept of a series, for another shard's `import_series`."""
        return {name: self._read(slot, EARLIEST_MS, LATEST_MS, name) for name in self._tiers}

    def import_series(self, slot: int, tiers: dict[Resolution, Rows]) -> None:
        """Give an unused slot the history that `export_series` gave."""
        for rows in tiers.values():
            rows["slot"] = slot
        for name, periods in self._open.items():
            if len(tiers[name]):
                periods.reach(slot)
                periods.rows[slot] = tiers[name][-1]
                periods.touch(np.array([slot]))
                self._add(name, tiers[name][:-1])
        tiers["raw"]["imported"] = True
        self._add("raw", tiers["raw"])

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
        for name, periods in self._open.items():
            periods.reach(int(rows["slot"].max(initial=0)))
            periods.touch(rows["slot"])
            self._add(name, roll_up(rows, _PERIOD_MS[name], periods.rows))
        for name, tier in self._tiers.items():
            tier.trim(functools.partial(self._horizon, name))

    def _add(self, name: Resolution, rows: Rows) -> None:
        tier = self._tiers[name]
        while len(rows):
            fitting, rows = rows[: tier.room], rows[tier.room :]
            tier.journal.append(fitting)
            if not tier.room and name == "raw":
                self._seal()
            elif not tier.room:
                tier.seal()

    def _horizon(self, name: Resolution, slots: NDArray[np.int32]) -> NDArray[np.int64]:
        """Each series ages by its own clock, so that no other's can expire its rows."""
        period_ms = _PERIOD_MS.get(name, 1)
        latest_ms: NDArray[np.int64] = self._open["hour"].rows["time_ms"][slots]
        return (latest_ms - self._keep_ms[name]) // period_ms * period_ms

    def _open_period(self, name: Resolution, slot: int) -> Rows:
        period = self._open[name].rows[slot : slot + 1]
        return period.compress(period["count"] > 0)

    def _read(self, slot: int, start_ms: int, end_ms: int, name: Resolution) -> Rows:
        """The unexpired RAW rows, or one ROLLED row a period, in time order."""
        recent = self._tiers["raw"].recent(slot)
        latest = recent[-1:] if len(recent) else self._open_period("hour", slot)
        if len(latest):
            latest_hour_ms = int(latest["time_ms"][0]) // HOUR_MS * HOUR_MS
            start_ms = max(start_ms, latest_hour_ms - self._keep_ms[name])
        if name == "raw":
            return _in_time_order(self._tiers[name].read(slot, start_ms, end_ms))
        period_ms = _PERIOD_MS[name]
        start_ms -= start_ms % period_ms
        closed = self._tiers[name].read(slot, start_ms, end_ms)
        last = joined([self._open_period(name, slot), np.zeros(1, ROLLED)])[:1]
        recent["slot"] = 0  # the place of `last`, a copy that the journal's values are added to
        parts = joined([closed, roll_up(recent, period_ms, last), last[last["count"] > 0]])
        rows = merge_parts(_in_time_order(parts))
        return rows.compress((start_ms <= rows["time_ms"]) & (rows["time_ms"] < end_ms))


def compile_history() -> None:
    """Seal and read a few rows, so that a shard's first seal does not wait for the compiler."""
    history = History(HistorySettings(), MemoryStore(), journal_rows=4)
    history.append(np.zeros(4, np.int32), np.arange(4), np.zeros(4, VERDICT))
    history.read(0, 0, 4)


def _in_time_order(rows: Rows) -> Rows:
    return rows.take(np.argsort(rows["time_ms"], kind="stable"))
