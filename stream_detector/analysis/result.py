"""The outcome of an analysis."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.analysis.fit import Flags, Floats, Integers
from stream_detector.analysis.grid import format_step
from stream_detector.analysis.request import Method, Side
from stream_detector.core.times import format_time


class Band(NamedTuple):
    """Expected values and their range, at times in Unix milliseconds. NaN where there is none."""

    time_ms: Integers
    expected: Floats
    lower: Floats
    upper: Floats

    def row(self, index: int) -> dict[str, Any]:
        """One time's figures, ready for JSON."""
        figures = {name: number(getattr(self, name)[index]) for name in self._fields[1:]}
        return {"timestamp": format_time(int(self.time_ms[index])), **figures}


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What a method found. `band`, `values`, `significance` and `flagged` have a row for each step.

    `details` holds what the method adds, and `notes` what a reader should know, in sentences.
    """

    method: Method
    confidence: float
    side: Side
    step_ms: int
    zone: ZoneInfo
    values: Floats
    band: Band
    significance: Floats
    flagged: Flags
    ahead: Band
    details: dict[str, Any]
    notes: tuple[str, ...]
    extras: dict[str, Floats] = field(default_factory=dict)

    @property
    def anomalies(self) -> list[dict[str, Any]]:
        """The anomalous values, oldest first."""
        return [self.point(index) for index in np.flatnonzero(self.flagged).tolist()]

    @property
    def forecast(self) -> list[dict[str, Any]]:
        """The coming steps."""
        return [self.ahead.row(index) for index in range(len(self.ahead.time_ms))]

    def point(self, index: int) -> dict[str, Any]:
        """One step's value and figures."""
        row, value = self.band.row(index), number(self.values[index])
        miss = self.values[index] - self.band.expected[index]
        return {
            "timestamp": row["timestamp"],
            "value": value,
            **row,
            "direction": "above" if miss > 0 else "below" if miss < 0 else None,
            "significance": number(self.significance[index]),
            **{name: number(column[index]) for name, column in self.extras.items()},
        }

    def to_json(self, points: bool = False) -> dict[str, Any]:
        """Everything, ready for JSON; with `points`, also every value and its range."""
        answer = {
            "method": self.method,
            "confidence": self.confidence,
            "side": self.side,
            "step": format_step(self.step_ms),
            "anomalies": self.anomalies,
            "forecast": self.forecast,
            "model": self.details,
            "notes": list(self.notes),
        }
        if points:
            known = np.flatnonzero(~np.isnan(self.values)).tolist()
            answer["points"] = [
                self.point(at) | {"anomaly": bool(self.flagged[at])} for at in known
            ]
        return answer

    def __repr__(self) -> str:
        steps, anomalies = len(self.values), int(self.flagged.sum())
        return f"<Analysis by {self.method}: {anomalies} anomalies in {steps} steps>"


def number(value: float) -> float | None:
    """A plain float, or None for what JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


def runs(flags: Flags) -> list[range]:
    """The stretches of consecutive true flags."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return [range(start, end) for start, end in zip(edges[::2], edges[1::2], strict=True)]
