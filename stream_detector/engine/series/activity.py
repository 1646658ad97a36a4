"""What is kept of a series besides its models: its latest verdict and the rhythm of its values."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED, STALE_BITS
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.schema import Field, Schema, is_packed
from stream_detector.core.times import EARLIEST_MS
from stream_detector.detect.verdicts import NO_INCIDENT, Status

PAGE_SLOTS = 64
# The engine reads no clock, so an arrival has this time until the next tick gives it its own.
AWAITING_TICK = np.iinfo(np.int64).max
UNKNOWN_TIME = EARLIEST_MS - 1

# Bits of a row's `kind` that the engine sets on the values that it derives.
DERIVED = 64
NEVER_SILENT_ROW = 32

_GAP_HALF_LIFE_MS = 40 * 86_400_000
_FADE_PER_MS = 0.693 / _GAP_HALF_LIFE_MS
_PUNCTUALITY_WEIGHT = 0.1
_WARMING_UP, _MISSING = int(Status.WARMING_UP), int(Status.MISSING)

_FORMAT_1_FIELDS = (
    Field("values", "i8"),
    Field("last_ms", "i8"),  # the newest time, of a missing value too
    Field("arrived_ms", "i8", start=AWAITING_TICK),  # the first tick after the last arrival
    Field("step_ms", "i8"),
    Field("incident_ms", "i8", start=NO_INCIDENT),
    *(
        Field(name, "f8", start=np.nan)
        for name in ("value", "expected", "lower", "upper", "score", "threshold")
    ),
    Field("longest_gap_ms", "f8"),  # the three longest gaps, fading with time
    Field("second_gap_ms", "f8"),
    Field("third_gap_ms", "f8"),
    Field("punctuality", "f4"),  # the recent share of values that came about one step apart
    Field("anomaly", "?"),
    Field("silent", "?"),
    Field("counter", "?"),
)
_FORMAT_1 = Schema(*_FORMAT_1_FIELDS).dtype  # stored without a description, so it must not change

SCHEMA = Schema(
    *_FORMAT_1_FIELDS,
    Field("kind", "u1"),  # of the latest row whose type was declared, or 0
    Field("inputs", "u8"),  # the masks of the inputs that its rows came from, or 0 if unknown
    Field("first_ms", "i8", start=UNKNOWN_TIME),  # the oldest and the newest usable value
    Field("usable_ms", "i8", start=UNKNOWN_TIME),
    Field("excused_ms", "i8", start=UNKNOWN_TIME),  # the last tick at which its input was away
    Field("silence_from_ms", "i8", start=UNKNOWN_TIME),  # when a silence was last cut short
    Field("marker_ms", "i8"),  # the time of its stale marker
    Field("ending_ms", "i8"),  # the tick from which the wait to believe that marker counts
    Field("ending", "?"),  # it has a stale marker, and no value since
    Field("target_down", "?"),  # that marker came of a failed scrape
    Field("ended", "?"),  # the marker was believed, or the series is ignored
    renamed={"arrived_ms": "heard_ms"},
)
ACTIVITY = SCHEMA.dtype

# Bits in the marks that `note_rows` gives each row.
ENDS_INCIDENT = 1
ENDS_SILENCE = 2


def unpack_activity(data: bytes) -> NDArray[Any]:
    """The records that this or any other release saved."""
    if is_packed(data):
        return SCHEMA.unpack(data)[0]
    return SCHEMA.migrate(np.frombuffer(data, _FORMAT_1))


@compiled
def read_kinds(
    activity: NDArray[Any],
    traits: NDArray[Any],
    slots: NDArray[np.int32],
    kinds: NDArray[np.uint8],
    counter: NDArray[np.bool_],
    guessed: NDArray[np.bool_],
) -> None:
    """Say which rows are running totals, and for which that rests on the name alone.

    A setting comes first, then what the series' rows last declared, then its metric's metadata.
    """
    for row in range(len(slots)):
        series, trait, kind = activity[slots[row]], traits[slots[row]], kinds[row]
        if kind & DECLARED:
            series["kind"] = kind
        if trait["set_kind"] and not kind & DERIVED:
            kind = trait["set_kind"]
        elif series["kind"]:
            kind = series["kind"]
        elif trait["declared_kind"]:
            kind = trait["declared_kind"]
        counter[row], guessed[row] = kind & COUNTER != 0, kind & DECLARED == 0


@compiled
def note_rows(
    activity: NDArray[Any],
    changed_pages: NDArray[np.bool_],
    slots: NDArray[np.int32],
    time_ms: NDArray[np.int64],
    value_bits: NDArray[np.int64],
    inputs: NDArray[np.uint64],
    verdicts: NDArray[Any],
    marks: NDArray[np.uint8],
    status_counts: NDArray[np.int64],
) -> None:
    """Bring each row's series up to date, count the statuses, and mark the rows that end things."""
    for row in range(len(slots)):
        series, verdict = activity[slots[row]], verdicts[row]
        changed_pages[slots[row] // PAGE_SLOTS] = True
        if value_bits[row] == STALE_BITS:
            _note_marker(series, time_ms[row])
            continue
        status_counts[verdict["status"]] += 1
        if verdict["status"] > _MISSING:
            continue
        series["inputs"] |= inputs[row]
        if series["silent"]:
            marks[row] |= ENDS_SILENCE
            series["silent"] = False
        if (series["ending"] or series["ended"]) and time_ms[row] >= series["marker_ms"]:
            series["ending"] = series["ended"] = False
        newest = verdict["newest"]
        if newest or series["values"] == 0 or time_ms[row] > series["last_ms"]:
            _note_arrival(series, time_ms[row], verdict["step_ms"])
        series["arrived_ms"] = AWAITING_TICK
        if verdict["status"] > _WARMING_UP:
            continue
        if series["incident_ms"] != NO_INCIDENT and series["incident_ms"] != verdict["incident_ms"]:
            marks[row] |= ENDS_INCIDENT
        series["incident_ms"] = verdict["incident_ms"]
        if series["values"] == 0 or time_ms[row] < series["first_ms"]:
            series["first_ms"] = time_ms[row]
        series["values"] += 1
        if newest:
            series["usable_ms"] = time_ms[row]
            _note_verdict(series, verdict)


@inner
def _note_marker(series: Any, time_ms: int) -> None:
    if time_ms >= series["last_ms"] and not (series["ending"] or series["ended"]):
        series["ending"], series["ending_ms"], series["marker_ms"] = True, AWAITING_TICK, time_ms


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
    series["counter"] = verdict["counter"]
