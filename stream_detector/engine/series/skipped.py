"""Counts the values that no model could take, so that users learn of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import notice
from stream_detector.controls import Tick
from stream_detector.core.documents import Documents, as_json
from stream_detector.core.messages import Message
from stream_detector.core.series import Series
from stream_detector.core.store import Store
from stream_detector.core.times import DAY_MS, MINUTE_MS, format_time
from stream_detector.detect.verdicts import Status
from stream_detector.engine.rows import Judged
from stream_detector.engine.series.catalog import Catalog

_MOST_TALLIES = 100
_NOTICE_EVERY_MS = 10 * MINUTE_MS
_FORGET_AFTER_MS = DAY_MS
# Repeats are counted, but they lose nothing, so they get no notice.
_ADVICE = {
    "late": "older than their series' newest by more than allowed_lateness. To learn from history, "
    "use `stream-detector publish --relearn`",
    "future": "far ahead of their series' other values. Check the producer's clock",
}


class Skipped(NamedTuple):
    """How many of a metric's values were skipped for one cause, and the latest of them."""

    metric: str
    cause: str
    count: int  # type: ignore[assignment]
    key: bytes
    time_ms: int
    value: float


@dataclass
class _Tally:
    cause: str
    count: int = 0
    key: str = ""
    time_ms: int = 0
    value: float = 0.0
    noticed: int = 0
    noticed_ms: int | None = None


class SkippedValues:
    """A tally for each metric and cause, until a day passes without another such value."""

    def __init__(self, catalog: Catalog, store: Store) -> None:
        self.tallies = Documents(store, b"k/", as_json(_Tally))
        self._catalog = catalog

    def note(self, judged: Judged, chosen: NDArray[np.bool_]) -> None:
        """Count the `chosen` rows."""
        if not chosen.any():
            return
        catalog, rows, at = self._catalog, judged.rows, np.flatnonzero(chosen)
        statuses = judged.verdicts.rows["status"]
        pairs = catalog.traits["metric"][rows.slots[at]].astype(np.int64) << 8 | statuses[at]
        _, firsts, counts = np.unique(pairs, return_index=True, return_counts=True)
        lasts = at[::-1][np.unique(pairs[::-1], return_index=True)[1]]
        for _, last, count in sorted(zip(firsts, lasts, counts.tolist(), strict=True)):
            slot, cause = rows.slots[last], Status(statuses[last]).name.lower()
            key = f"{cause} {catalog.series(slot).metric}".encode()
            if key in self.tallies or len(self.tallies) < _MOST_TALLIES:
                tally = self.tallies[key] = self.tallies.get(key) or _Tally(cause)
                tally.count, tally.key = tally.count + count, catalog.keys[slot].decode()
                tally.time_ms, tally.value = int(rows.time_ms[last]), float(rows.value[last])

    def tick(self, tick: Tick) -> list[Message]:
        """A notice for each tally that has grown, at most every ten minutes."""
        messages = []
        for key, tally in list(self.tallies.items()):
            waited_ms = (
                _NOTICE_EVERY_MS if tally.noticed_ms is None else tick.now - tally.noticed_ms
            )
            if tally.count > tally.noticed and waited_ms >= _NOTICE_EVERY_MS:
                messages += [_notice(tally, tick)] if tally.cause in _ADVICE else []
                tally.noticed, tally.noticed_ms = tally.count, tick.now
                self.tallies[key] = tally
            elif waited_ms > _FORGET_AFTER_MS:
                del self.tallies[key]
        return messages

    def summary(self) -> list[Skipped]:
        """Every tally."""
        return [
            Skipped(Series.from_key(key).metric, t.cause, t.count, key, t.time_ms, t.value)
            for t in self.tallies.values()
            if (key := t.key.encode())
        ]


def _notice(tally: _Tally, tick: Tick) -> Message:
    series, count = Series.from_key(tally.key.encode()), tally.count - tally.noticed
    text = (
        f"skipped {count:,} of {series.metric}'s values, such as one for "
        f"{format_time(tally.time_ms)}: they are {_ADVICE[tally.cause]}"
    )
    return notice(series, "values_skipped", tick.now, text, count=count, cause=tally.cause)
