"""Verdicts as `replay` shows them: JSON Lines, or the charts of a report."""

from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.core.times import format_time
from stream_detector.engine.engine import Outcome
from stream_detector.engine.rows import Judged
from stream_detector.engine.series.catalog import Catalog
from stream_detector.web.html.report import Chart

_FIELDS = ("value", "anomaly", "expected", "lower", "upper", "score", "threshold")


def verdict_lines(catalog: Catalog, judged: Judged) -> list[bytes]:
    """One JSON object for each usable value."""
    slots, verdicts = judged.rows.slots[judged.usable].tolist(), judged.verdicts.rows[judged.usable]
    names = {slot: catalog.series(slot)._asdict() for slot in set(slots)}
    times, which = np.unique(judged.rows.time_ms[judged.usable], return_inverse=True)
    stamps = [format_time(time_ms) for time_ms in times.tolist()]
    return [
        orjson.dumps(
            {**names[slot], "timestamp": stamps[at], **dict(zip(_FIELDS, figures, strict=True))}
        )
        for slot, at, figures in zip(
            slots, which.tolist(), verdicts[list(_FIELDS)].tolist(), strict=True
        )
    ]


class Charts:
    """Collects every series' verdicts for an HTML report."""

    def __init__(self) -> None:
        self._parts: list[Judged] = []

    def add(self, outcome: Outcome) -> None:
        """Keep the verdicts of one outcome."""
        self._parts += outcome.judged

    def of(self, catalog: Catalog) -> list[Chart]:
        """A chart for each series that had a usable value."""
        if not self._parts:
            return []
        slots = np.concatenate([part.rows.slots[part.usable] for part in self._parts])
        time_ms = np.concatenate([part.rows.time_ms[part.usable] for part in self._parts])
        verdicts = np.concatenate([part.verdicts.rows[part.usable] for part in self._parts])
        order = np.lexsort((time_ms, slots))
        return [
            _chart(str(catalog.series(slots[rows[0]])), time_ms[rows], verdicts[rows])
            for rows in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1)
            if len(rows)
        ]


def _chart(title: str, time_ms: NDArray[np.int64], verdicts: NDArray[Any]) -> Chart:
    names = "value", "expected", "lower", "upper", "anomaly"
    columns: dict[str, Any] = {name: verdicts[name] for name in names}
    with np.errstate(all="ignore"):
        significance = verdicts["score"] / verdicts["threshold"]
    return Chart(title, time_ms, significance=significance, **columns)
