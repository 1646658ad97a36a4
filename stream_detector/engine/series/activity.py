"""What is kept of a series besides its models: its latest verdict and the rhythm of its values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled, inner
from stream_detector.detect.verdicts import NO_INCIDENT, Status

PAGE_SLOTS = 64
JUST_HEARD = np.iinfo(np.int64).max
_GAP_HALF_LIFE_MS = 40 * 86_400_000
_FADE_PER_MS = 0.693 / _GAP_HALF_LIFE_MS
_PUNCTUALITY_WEIGHT = 0.1
_WARMING_UP, _MISSING = int(Status.WARMING_UP), int(Status.MISSING)

ACTIVITY = np.dtype(
    [
        ("values", "<i8"),
        ("last_ms", "<i8"),  # the newest time, of a missing value too
        ("heard_ms", "<i8"),  # the first tick after the last arrival, or JUST_HEARD
        ("step_ms", "<i8"),
        ("incident_ms", "<i8"),
        ("value", "<f8"),
        ("expected", "<f8"),
        ("lower", "<f8"),
        ("upper", "<f8"),
        ("score", "<f8"),
        ("threshold", "<f8"),
        ("longest_gap_ms", "<f8"),  # the three longest gaps, fading with time
        ("second_gap_ms", "<f8"),
        ("third_gap_ms", "<f8"),
        ("punctuality", "<f4"),  # the recent share of values that came about one step apart
        ("anomaly", "?"),
        ("silent", "?"),
        ("counter", "?"),
    ],
    align=True,
)

# Bits in the marks that `note_rows` gives each row.
ENDS_INCIDENT = 1
ENDS_SILENCE = 2


def blank_activity() -> NDArray[Any]:
    """The record of a series that has no values yet."""
    record = np.zeros((), ACTIVITY)
    record["heard_ms"], record["incident_ms"] = JUST_HEARD, NO_INCIDENT
    for name in ("value", "expected", "lower", "upper", "score", "threshold"):
        record[name] = np.nan
    return record


@compiled
def note_rows(
    activity: NDArray[Any],
    changed_pages: NDArray[np.bool_],
    slots: NDArray[np.int32],
    time_ms: NDArray[np.int64],
    counter: NDArray[np.bool_],
    verdicts: NDArray[Any],
    marks: NDArray[np.uint8],
    status_counts: NDArray[np.int64],
) -> None:
    """Bring each row's series up to date, count the statuses, and mark the rows that end things."""
    for row in range(len(slots)):
        series, verdict = activity[slots[row]], verdicts[row]
        changed_pages[slots[row] // PAGE_SLOTS] = True
        status_counts[verdict["status"]] += 1
        if verdict["status"] > _MISSING:
            continue
        if series["silent"]:
            marks[row] |= ENDS_SILENCE
            series["silent"] = False
        newest = verdict["newest"]
        if newest or series["values"] == 0 or time_ms[row] > series["last_ms"]:
            _note_arrival(series, time_ms[row], verdict["step_ms"])
        series["heard_ms"] = JUST_HEARD
        if verdict["status"] > _WARMING_UP:
            continue
        if series["incident_ms"] != NO_INCIDENT and series["incident_ms"] != verdict["incident_ms"]:
            marks[row] |= ENDS_INCIDENT
        series["incident_ms"] = verdict["incident_ms"]
        series["values"] += 1
        if newest:
            _note_verdict(series, verdict)
            series["counter"] = counter[row]


@inner
def _note_arrival(series: Any, time_ms: int, step_ms: int) -> None:
    if series["values"] > 0 and step_ms > 0 and time_ms > series["last_ms"]:
        gap = float(time_ms - series["last_ms"])
        punctual = 1.0 if abs(gap - step_ms) <= 0.5 * step_ms else 0.0
        series["punctuality"] += _PUNCTUALITY_WEIGHT * (punctual - series["punctuality"])
        fade = 1 / (1 + gap * _FADE_PER_MS)
        longest, second = series["longest_gap_ms"] * fade, series["second_gap_ms"] * fade
        series["third_gap_ms"] = max(series["third_gap_ms"] * fade, min(second, gap))
        series["second_gap_ms"] = max(second, min(longest, gap))
        series["longest_gap_ms"] = max(longest, gap)
        series["step_ms"] = step_ms
    series["last_ms"] = time_ms


@inner
def _note_verdict(series: Any, verdict: Any) -> None:
    series["value"] = verdict["value"]
    series["expected"] = verdict["expected"]
    series["lower"] = verdict["lower"]
    series["upper"] = verdict["upper"]
    series["score"] = verdict["score"]
    series["threshold"] = verdict["threshold"]
    series["anomaly"] = verdict["anomaly"]
