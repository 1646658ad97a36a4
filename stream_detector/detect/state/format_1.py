"""Reads the first stored form of the models, which did not describe itself. Never change it."""

import numpy as np

from stream_detector.core.times import DAY_MS
from stream_detector.detect.limits import peaks
from stream_detector.detect.state.records import LONG_AGO, MONTHLY, RATE, Array
from stream_detector.detect.state.schema import STATE

# Each field's name, type and shape, and after `>` where it now lies if its name has changed.
_MODEL = """
    level f8, trend f8, gain f8, reference f8, regret f8, carry f8 4 > local,
    carry_error f8 4 > local_error, drift f8 4, error f8 4, shift f8, accepted f8, visit_taken f4,
    visit_raw f4, visit_normal i4, visit_count i4, season_weight f4, trend_share f4, count i4,
    cell i2, stride i2, was_behind ?, choice u1, form u1
"""
_TALLY = """
    count i8, value_sum f8, base_sum f8, least_value f8, most_value f8, least_deviation f8,
    most_deviation f8
"""
_WINDOW = """
    low_gain f8, low_offset f8, high_gain f8, high_offset f8, tally TALLY, seen i4, excuses ?,
    is_day_off ?, tallies_all ?
"""
_STATE = """
    calendar u4 > calendar.stamp, occasion i4 > calendar.occasion,
    windows_open u1 > calendar.windows_open, strays u1 > clock.misplaced, was_off ? > run.was_off,
    has_fractions ? > reading.has_fractions, has_negatives ? > reading.has_negatives,
    is_flat ? > run.is_flat, near_side i1 > scoring.near_side,
    zone_offset_ms i8 > calendar.zone_offset_ms, wake_ms i8 > calendar.wake_ms,
    times_seen i8 > clock.times_seen, first_ms i8 > clock.first_ms, last_ms i8 > clock.last_ms,
    step_ms i8 > clock.step_ms, forgotten_ms i8 > clock.forgotten_ms, counter f8 > -,
    counter_ms i8 > -, count i8 > forecast.count, learned_ms i8 > forecast.learned_ms,
    previous f8 > forecast.previous, liveliness f8 > noise.change_share, spread f8 > noise.spread,
    hop_share f4 > noise.hop_share, away_share f4 > noise.away_share,
    level_rate f8 > forecast.level_rate, error_rate f8 > forecast.error_rate,
    scale_rate f8 > -, scale f8 4 > noise.scale, peak f4 4 2 > peaks.current,
    peak_limit f4 4 2 > peaks.limit, block_end_ms i8 > peaks.block_end_ms,
    block_extreme f8 2 > extremes.current, extreme f8 2 > extremes.earlier,
    record_margin f8 > extremes.margin, tolerance f8 > tolerance.factor,
    fatigue f8 > tolerance.incidents, slack f8 > tolerance.margin, run_ms i8 > run.start_ms,
    run_last_ms i8 > run.last_ms, incident_ms i8 > incident.start_ms,
    incident_last_ms i8 > incident.last_ms, models MODEL 4, hourly f4 24 > noise.hourly,
    recent_ms i8 32 > clock.recent_ms, stray_ms i8 > clock.misplaced_ms,
    smooth_step_ms f8 > clock.smooth_step_ms, gap_start_ms i8 > clock.gap_start_ms,
    gap_end_ms i8 > clock.gap_end_ms, block_start_ms i8 > peaks.block_start_ms, blocks i8 > -,
    expansion f8 > extremes.expansion, run_count i8 > run.count, run_repeats i8 > run.repeats,
    run_model i8 > run.model, run_carry f8 > run.local, run_scatter f8 > run.scatter,
    accepted_ms i8 > run.accepted_ms, tally_ms i8 > special.first_ms,
    tally_last_ms i8 > special.last_ms, tally TALLY > special.tally,
    false_alarms i4 > tolerance.false_alarms, is_tired ? > tolerance.is_announced,
    opening f8 8 > forecast.opening, windows WINDOW 3 > special.windows, peaks f4 4 2 40 > -,
    season u4 991
"""
_RECORDS = {"MODEL": _MODEL, "TALLY": _TALLY, "WINDOW": _WINDOW}
_PEAKS = 40


def _fields(record: str) -> list[tuple[str, str, tuple[int, ...], str]]:
    """Each field's former name, type, shape and present path."""
    fields = []
    for entry in record.split(","):
        layout, _, path = entry.partition(">")
        name, kind, *shape = layout.split()
        fields.append((name, kind, tuple(map(int, shape)), path.strip() or name))
    return fields


def _dtype(record: str) -> Array:
    layout = [
        (name, _dtype(_RECORDS[kind]) if kind in _RECORDS else f"<{kind}", shape)
        for name, kind, shape, _ in _fields(record)
    ]
    return np.dtype(layout, align=True)


LAYOUT = _dtype(_STATE)


def migrate(stored: Array) -> Array:
    """States of the present layout that go on from these, with no new warm-up."""
    states = STATE.blank(len(stored))
    _copy(_STATE, stored, states)
    states["forecast"]["values"] = stored["times_seen"]
    states["reading"]["mode"][stored["counter_ms"] != LONG_AGO] = RATE
    states["reading"]["highest"] = np.maximum(stored["extreme"], stored["block_extreme"])[:, 0]
    states["gauge"]["has_fallen"] = stored["count"] > 0
    states["models"]["stride"][:, MONTHLY] = stored["step_ms"] < 2 * DAY_MS
    source = states["counter"]["sources"][:, 0]
    source["total"], source["time_ms"] = stored["counter"], stored["counter_ms"]
    for state, old in zip(states.view(STATE.plain), stored, strict=True):
        # The peaks were kept by size and are now kept by age, which is unknown: mix them evenly.
        order = np.argsort(np.arange(min(old["blocks"], _PEAKS)) * 0.618034 % 1)[: peaks.SAMPLE]
        state["peaks"]["blocks"] = len(order)
        state["peak_history"]["sizes"][..., : len(order)] = peaks.shortened(
            old["peaks"][..., order]
        )
    return states


def _copy(record: str, stored: Array, states: Array) -> None:
    for name, kind, _, path in _fields(record):
        if path == "-":
            continue
        target = states
        for part in path.split("."):
            target = target[part]
        if kind in _RECORDS:
            _copy(_RECORDS[kind], stored[name], target)
        else:
            target[...] = stored[name]
