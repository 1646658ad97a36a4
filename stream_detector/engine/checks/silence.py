"""What the passing of time says about series that send nothing: silent, stale or expired.

All of it is measured in ticks, which stop while input is behind or the broker is away.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import SILENCE, Finding
from stream_detector.controls import Event, Tick
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, format_duration, format_time
from stream_detector.detect.verdicts import NO_INCIDENT
from stream_detector.engine.events import Events
from stream_detector.engine.series.activity import JUST_HEARD
from stream_detector.engine.series.catalog import NEVER_SILENT, Catalog

_SILENT_STEPS = 3
_LEAST_SILENCE_MS = MINUTE_MS
_LEAST_PUNCTUALITY = 0.7
# A gap that has come three times is one of the series' habits, like a shop closed at night.
_HABIT_MARGIN = 1.5
_LIVE_WITHIN_MS = 15 * MINUTE_MS
_STALE_INCIDENT_MS = 6 * HOUR_MS
# A series that never got going is most likely one of a flood of label values.
_FEW_VALUES = 3
_FEW_VALUES_EXPIRE_MS = 3 * DAY_MS


def is_live(heard_ms: Any, newest_ms: Any, step_ms: Any) -> Any:
    """Whether a series' newest value was fresh when it came, as loaded history is not."""
    return heard_ms - newest_ms <= _LIVE_WITHIN_MS + _SILENT_STEPS * step_ms


def stamp_arrivals(catalog: Catalog, tick: Tick) -> None:
    """Give the series heard since the last tick the time of this one."""
    slots = np.flatnonzero(catalog.activity["heard_ms"] == JUST_HEARD)
    slots = slots[catalog.traits["in_use"][slots]]
    catalog.activity["heard_ms"][slots] = tick.now
    catalog.touch_activity(slots)


def find_silent(catalog: Catalog, events: Events, tick: Tick) -> list[Finding]:
    """Mark the series that have just gone silent. During maintenance they are left for later."""
    slots = _overdue(catalog, tick)
    covering = events.covering(slots, np.full(len(slots), tick.now, np.int64))
    suppressed = np.zeros(len(slots), np.bool_)
    for event, covered in covering:
        suppressed |= covered & (event.acts_as == "suppress")
    catalog.activity["silent"][slots[~suppressed]] = True
    catalog.touch_activity(slots[~suppressed])
    return [
        _finding(catalog, int(slots[row]), tick, [e for e, covered in covering if covered[row]])
        for row in np.flatnonzero(~suppressed)
    ]


def _overdue(catalog: Catalog, tick: Tick) -> NDArray[np.int32]:
    """The slots of regular, live series that have been quiet for too long."""
    quiet_ms = tick.now - np.maximum(catalog.activity["heard_ms"], tick.since)
    chosen = catalog.traits["silence_ms"]
    slots = np.flatnonzero(quiet_ms > np.where(chosen > 0, chosen, _LEAST_SILENCE_MS))
    slots = slots[catalog.traits["in_use"][slots] & ~catalog.activity["silent"][slots]]
    chosen, column = chosen[slots], lambda name: catalog.activity[name][slots]
    habit_ms = np.maximum(_SILENT_STEPS * column("step_ms"), _HABIT_MARGIN * column("third_gap_ms"))
    overdue = (column("punctuality") >= _LEAST_PUNCTUALITY) & (quiet_ms[slots] > habit_ms)
    silent = (chosen != NEVER_SILENT) & ((chosen > 0) | overdue) & (column("values") > 0)
    live = is_live(column("heard_ms"), column("last_ms"), column("step_ms"))
    return np.asarray(slots[silent & live], np.int32)


def _finding(catalog: Catalog, slot: int, tick: Tick, events: list[Event]) -> Finding:
    last_ms, step_ms = (int(catalog.activity[name][slot]) for name in ("last_ms", "step_ms"))
    usual = f", though one usually comes every {format_duration(step_ms)}" if step_ms else ""
    return Finding(
        subject=catalog.subject(slot),
        source=SILENCE,
        time_ms=last_ms + step_ms,
        known_ms=tick.now,
        value=None,
        direction="down",
        reason=f"No value since {format_time(last_ms)}{usual}.",
        events=events,
    )


def with_stale_incident(catalog: Catalog, tick: Tick) -> list[int]:
    """The slots whose incident no value has come to end."""
    slots = np.flatnonzero(catalog.activity["incident_ms"] != NO_INCIDENT)
    slots = slots[catalog.traits["in_use"][slots]]
    quiet_ms = tick.now - np.maximum(catalog.activity["heard_ms"][slots], tick.since)
    patience_ms = _STALE_INCIDENT_MS + _SILENT_STEPS * catalog.activity["step_ms"][slots]
    return _listed(slots[quiet_ms > patience_ms])


def expired(catalog: Catalog, tick: Tick, expire_after_ms: int) -> list[int]:
    """The slots of series that have been idle for so long that they are forgotten."""
    few = catalog.activity["values"] < _FEW_VALUES
    patience_ms = np.where(few, min(expire_after_ms, _FEW_VALUES_EXPIRE_MS), expire_after_ms)
    idle = tick.now - catalog.activity["heard_ms"] > patience_ms
    # After a long stop, producers get time to come back before their models are dropped.
    settled = tick.now - tick.since >= min(expire_after_ms, HOUR_MS)
    return _listed(np.flatnonzero(idle & catalog.traits["in_use"] & settled))


def _listed(slots: NDArray[Any]) -> list[int]:
    return [int(slot) for slot in slots]
