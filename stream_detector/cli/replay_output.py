"""Verdicts as `replay` shows them: JSON Lines, or the charts of a report."""

from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.core.times import format_time
from stream_detector.engine.engine import Outcome
from stream_detector.engine.rows import Judged
from stream_detector.engine.series.catalog import Catalog

_FIELDS = ("value", "anomaly", "expected", "lower", "upper", "score", "threshold")
_POINT = np.dtype(
    [
        ("time_ms", np.int64),
        *((name, np.float64) for name in ("value", "expected", "lower", "upper")),
        ("significance", np.float32),
        ("anomaly", np.bool_),
    ]
)
_SORTED_AT_ONCE = 1 << 20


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


class Report:
    """Collects the situations, and every series' verdicts, for an HTML report."""

    def __init__(self) -> None:
        self._situations: list[dict[str, Any]] = []
        self._points: dict[int, list[NDArray[Any]]] = {}
        self._unsorted: list[tuple[NDArray[np.int32], NDArray[Any]]] = []
        self._unsorted_rows = 0

    def add(self, outcome: Outcome) -> None:
        """Keep what the report shows of one outcome."""
        self._situations += [m.body for m in outcome.messages if m.topic == "situations"]
        for judged in outcome.judged:
            verdicts = judged.verdicts.rows[judged.usable]
            points = np.empty(len(verdicts), _POINT)
            for name in ("value", "expected", "lower", "upper", "anomaly"):
                points[name] = verdicts[name]
            points["time_ms"] = judged.rows.time_ms[judged.usable]
            with np.errstate(all="ignore"):
                points["significance"] = verdicts["score"] / verdicts["threshold"]
            self._unsorted.append((judged.rows.slots[judged.usable], points))
            self._unsorted_rows += len(points)
        if self._unsorted_rows >= _SORTED_AT_ONCE:
            self._sort_in()

    def write(self, path: Path, title: str, catalog: Catalog, zone: ZoneInfo) -> None:
        """Write the report, with a chart for each series that had a usable value."""
        from stream_detector.web.html.report import Chart, write_report

        self._sort_in()
        charts = []
        for slot in sorted(slot for slot in self._points if catalog.keys[slot]):
            points = np.concatenate(self._points.pop(slot))
            points = points[np.argsort(points["time_ms"], kind="stable")]
            columns: dict[str, Any] = {name: points[name] for name in _POINT.names or ()}
            charts.append(Chart(str(catalog.series(slot)), **columns))
        write_report(path, title, charts, zone, situations=self._situations)

    def _sort_in(self) -> None:
        """Hand the latest points to their series, so that they are never all copied at once."""
        if self._unsorted_rows:
            slots, points = map(np.concatenate, zip(*self._unsorted, strict=True))
            order = np.argsort(slots, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(slots[order])) + 1):
                self._points.setdefault(int(slots[rows[0]]), []).append(points[rows])
        self._unsorted, self._unsorted_rows = [], 0
