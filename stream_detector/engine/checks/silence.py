"""What the passing of time says about series that send nothing: silent, ended or expired.

All of it is measured in ticks, which stop while input is behind or the broker is away.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import SILENCE, Finding
from stream_detector.controls import Event, Tick
from stream_detector.core.times import (
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    SECOND_MS,
    format_duration,
    format_time,
)
from stream_detector.engine.events import Events
from stream_detector.engine.series.activity import AWAITING_TICK, NEVER_SILENT_ROW, UNKNOWN_TIME
from stream_detector.engine.series.catalog import NEVER_SILENT, Catalog
from stream_detector.engine.series.targets import Targets

_SILENT_STEPS = 3
_LEAST_SILENCE_MS = MINUTE_MS
_LEAST_PUNCTUALITY = 0.7
# A gap that has come three times is one of the series' habits, like a shop closed at night.
_HABIT_MARGIN = 1.5
_LIVE_WITHIN_MS = 15 * MINUTE_MS
_STOPPED_AFTER_MS = 6 * HOUR_MS
_MISSING_STEPS = 12
# A target's `up` can arrive a little after the stale markers of the same scrape.
_MARKER_WAIT_MS = 15 * SECOND_MS
# An ended series seldom returns, but that of a weekly job does.
_ENDED_EXPIRE_MS = 8 * DAY_MS
# A series that never got going is most likely one of a flood of label values.
_FEW_VALUES = 3
_FEW_VALUES_EXPIRE_MS = 3 * DAY_MS


def is_live(arrived_ms: Any, newest_ms: Any, step_ms: Any) -> Any:
    """Whether a series' newest value was fresh when it came, as loaded history is not."""
    return arrived_ms - newest_ms <= _LIVE_WITHIN_MS + _SILENT_STEPS * step_ms


def is_blocked(inputs: Any, tick: Tick) -> Any:
    """Whether values from these inputs may be held up. With no input known, any may be theirs."""
    blocked = inputs == 0
    for mask in tick.blocked:
        blocked = blocked | (inputs & mask == mask)
    return blocked


def excuse(catalog: Catalog, events: Events, tick: Tick) -> None:
    """Start the wait anew for the series whose input is blocked, or whose source is away."""
    if not (tick.blocked or events.known):
        return
    slots = np.flatnonzero(catalog.traits["in_use"]).astype(np.int32)
    masks = [covered for _, covered in events.covering_at(slots, tick.now, "expect_silence")]
    if tick.blocked:
        masks.append(is_blocked(catalog.activity["inputs"][slots], tick))
    if masks:
        excused = slots[np.logical_or.reduce(masks)]
        catalog.activity["excused_ms"][excused] = tick.now
        catalog.touch_activity(excused)


def find_ended(catalog: Catalog, targets: Targets, tick: Tick) -> list[int]:
    """Mark the series whose stale marker is now believed, because their target is not down."""
    activity = catalog.activity
    if not len(slots := np.flatnonzero(activity["ending"])):
        return []
    waits = activity["ending_ms"][slots] == AWAITING_TICK
    is_down = targets.checker()
    down = [bool(targets.down) and is_down(catalog.series(slot)) for slot in slots.tolist()]
    activity["target_down"][slots] = down
    waits |= activity["target_down"][slots]
    activity["ending_ms"][slots[waits]] = tick.now
    ended = slots[
        tick.now - np.maximum(activity["ending_ms"][slots], tick.since) >= _MARKER_WAIT_MS
    ]
    activity["ending"][ended], activity["ended"][ended] = False, True
    catalog.touch_activity(slots)
    return _listed(ended)


def stamp_arrivals(catalog: Catalog, tick: Tick) -> None:
    """Give the series that had a value since the last tick the time of this one."""
    slots = np.flatnonzero(catalog.activity["arrived_ms"] == AWAITING_TICK)
    slots = slots[catalog.traits["in_use"][slots]]
    catalog.activity["arrived_ms"][slots] = tick.now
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


def _quiet_ms(activity: NDArray[Any], tick: Tick) -> NDArray[np.int64]:
    """How long each series has sent nothing, while its input was flowing."""
    since_ms = np.maximum(activity["arrived_ms"], activity["excused_ms"])
    quiet_ms: NDArray[np.int64] = tick.now - np.maximum(since_ms, tick.since)
    return quiet_ms


def _overdue(catalog: Catalog, tick: Tick) -> NDArray[np.int32]:
    """The slots of regular, live series that have been quiet for too long."""
    quiet_ms = _quiet_ms(catalog.activity, tick)
    chosen = catalog.traits["silence_ms"]
    slots = np.flatnonzero(quiet_ms > np.where(chosen > 0, chosen, _LEAST_SILENCE_MS))
    slots = slots[catalog.traits["in_use"][slots] & ~catalog.activity["silent"][slots]]
    chosen, column = chosen[slots], lambda name: catalog.activity[name][slots]
    habit_ms = np.maximum(_SILENT_STEPS * column("step_ms"), _HABIT_MARGIN * column("third_gap_ms"))
    overdue = (column("punctuality") >= _LEAST_PUNCTUALITY) & (quiet_ms[slots] > habit_ms)
    silent = (chosen != NEVER_SILENT) & ((chosen > 0) | overdue) & (column("values") > 0)
    # A stale marker holds silence back, unless the series' target is down.
    silent &= ~column("ended") & (~column("ending") | column("target_down"))
    silent &= column("kind") & NEVER_SILENT_ROW == 0
    live = is_live(column("arrived_ms"), column("last_ms"), column("step_ms"))
    return np.asarray(slots[silent & live], np.int32)


def _finding(catalog: Catalog, slot: int, tick: Tick, events: list[Event]) -> Finding:
    last_ms, step_ms = (int(catalog.activity[name][slot]) for name in ("last_ms", "step_ms"))
    usual = f", though one usually comes every {format_duration(step_ms)}" if step_ms else ""
    return Finding(
        subject=catalog.subject(slot),
        source=SILENCE,
        time_ms=max(last_ms + step_ms, int(catalog.activity["silence_from_ms"][slot])),
        known_ms=tick.now,
        value=None,
        direction="down",
        reason=f"No value since {format_time(last_ms)}{usual}.",
        events=events,
    )


def has_stopped(activity: NDArray[Any], tick: Tick) -> NDArray[np.bool_]:
    """Whether each series has had no usable value for so long that none will end its incidents."""
    steps_ms = _SILENT_STEPS * activity["step_ms"]
    is_quiet = _quiet_ms(activity, tick) > _STOPPED_AFTER_MS + steps_ms
    patience_ms = np.maximum(np.minimum(_MISSING_STEPS * activity["step_ms"], HOUR_MS), steps_ms)
    is_missing = activity["last_ms"] - activity["usable_ms"] > np.maximum(
        patience_ms, _LIVE_WITHIN_MS
    )
    stopped: NDArray[np.bool_] = is_quiet | (is_missing & (activity["usable_ms"] != UNKNOWN_TIME))
    return stopped


def expired(catalog: Catalog, tick: Tick, expire_after_ms: int) -> list[int]:
    """The slots of series that have been idle for so long that they are forgotten."""
    activity = catalog.activity
    idle_ms = tick.now - activity["arrived_ms"]
    slots = np.flatnonzero(idle_ms > min(expire_after_ms, _FEW_VALUES_EXPIRE_MS))
    slots = slots[catalog.traits["in_use"][slots]]
    is_due = (idle_ms[slots] > expire_after_ms) | (activity["values"][slots] < _FEW_VALUES)
    is_due |= activity["ended"][slots] & (idle_ms[slots] > _ENDED_EXPIRE_MS)
    # After a long stop, producers get time to come back before their models are dropped.
    back_ms = np.maximum(activity["excused_ms"][slots], tick.since)
    settled = tick.now - back_ms >= min(expire_after_ms, HOUR_MS)
    return _listed(slots[is_due & settled])


def _listed(slots: NDArray[Any]) -> list[int]:
    return [int(slot) for slot in slots]
