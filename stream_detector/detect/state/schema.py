"""The records that compiled code works on. A change to STATE needs a new `pages.VERSION`."""

from typing import Any

import numpy as np

# One element of a structured array. Compiled code and `numpy.record` both name its fields.
Record = Any
Array = Any

NEVER = np.iinfo(np.int64).max
NONE = np.iinfo(np.int64).min  # for the start of a run or an incident when there is none
LONG_AGO = -(2**62)

NON_SEASONAL, DAILY, WEEKLY, MONTHLY = range(4)
MODELS = 4
MODEL_NAMES = ("non-seasonal", "daily", "weekly", "monthly")
# Where each model's season lies in the table: 5 minutes, 15 minutes and a day to a cell.
DAILY_CELLS, WEEKLY_CELLS, MONTHLY_CELLS = 288, 672, 31
CELLS = DAILY_CELLS + WEEKLY_CELLS + MONTHLY_CELLS

HORIZONS = 4  # the value itself, then running means of about 3, 12 and 48 values
UP, DOWN = 0, 1
CARRIES = 4
PEAKS = 40
RECENT = 32
OPENING = 8
WINDOWS = 3

LOWEST, MEAN, HIGHEST, MODE, VOTE = range(5)
COMBINERS = ("lowest", "mean", "highest", "mode", "vote")
ADDITIVE, MULTIPLICATIVE, CHOSEN = range(3)
FORMS = ("additive", "multiplicative", "auto")


def _record(*fields: tuple[Any, ...]) -> np.dtype[Any]:
    return np.dtype((np.record, np.dtype(list(fields), align=True)))


def offset_of(record: np.dtype[Any], field: str) -> int:
    """Where a field starts in its record, in bytes."""
    return int(dict(record.fields or {})[field][1])


# One group of settings, as numbers. A negative weight or duration is left to the models.
PROFILE = _record(
    ("sensitivity", "f8"),
    ("min_deviation", "f8"),
    ("min_relative_deviation", "f8"),
    ("min_volume", "f8"),
    ("vote_share", "f8"),
    ("carry_weights", "f8", CARRIES),
    ("level_weight", "f8"),
    ("trend_weight", "f8"),
    ("season_weight", "f8"),
    ("accept_after_ms", "i8"),
    ("resolve_after_ms", "i8"),
    ("lateness_ms", "i8"),
    ("warm_up_values", "i8"),
    ("combine", "u1"),
    ("form", "u1"),
    ("watches", "u1", 2),
    ("learns_edge", "?"),
    ("two_in_a_row", "?"),
)

MODEL = _record(
    ("level", "f8"),
    ("trend", "f8"),  # a millisecond
    ("gain", "f8"),  # turns a cell into the series' units, or into a share of the level
    ("reference", "f8"),  # the level at which the season was learned
    ("regret", "f8"),  # mean squared error, less that of the other form
    ("carry", "f8", CARRIES),  # the recent residual, smoothed with each candidate weight
    ("carry_error", "f8", CARRIES),
    ("drift", "f8", HORIZONS),  # running means of the residual
    ("error", "f8", HORIZONS),  # mean squared error
    ("shift", "f8"),  # mean residual of the present run
    ("accepted", "f8"),  # what the last accepted shift added to the level
    ("visit_taken", "f4"),  # these four sum up the present visit to a cell
    ("visit_raw", "f4"),
    ("visit_normal", "i4"),
    ("visit_count", "i4"),
    ("season_weight", "f4"),
    ("trend_share", "f4"),  # the trend's weight, as a share of the level's
    ("count", "i4"),
    ("cell", "i2"),
    ("stride", "i2"),  # between the cells in use
    ("was_behind", "?"),  # whether the level lagged below the series at the last block's end
    ("choice", "u1"),
    ("form", "u1"),
)

# Sums up values that no periodic model expected.
TALLY = _record(
    ("count", "i8"),
    ("value_sum", "f8"),
    ("base_sum", "f8"),
    ("least_value", "f8"),
    ("most_value", "f8"),
    ("least_deviation", "f8"),
    ("most_deviation", "f8"),
)

# A special model that covers the present. It expects gain * prediction + offset, from low to high.
WINDOW = _record(
    ("low_gain", "f8"),
    ("low_offset", "f8"),
    ("high_gain", "f8"),
    ("high_offset", "f8"),
    ("tally", TALLY),
    ("seen", "i4"),
    ("excuses", "?"),
    ("is_day_off", "?"),  # also expects what a weekend would bring
    ("tallies_all", "?"),  # and not only the values that it excuses
)

# The fields that every value touches come first, so that they share few cache lines.
STATE = _record(
    ("calendar", "u4"),
    ("occasion", "i4"),
    ("windows_open", "u1"),
    ("strays", "u1"),
    ("was_off", "?"),
    ("has_fractions", "?"),
    ("has_negatives", "?"),
    ("is_flat", "?"),
    ("near_side", "i1"),
    ("zone_offset_ms", "i8"),
    ("wake_ms", "i8"),  # when the calendar next needs attention
    ("times_seen", "i8"),
    ("first_ms", "i8"),
    ("last_ms", "i8"),
    ("step_ms", "i8"),
    ("forgotten_ms", "i8"),  # the newest time that has left `recent_ms`
    ("counter", "f8"),
    ("counter_ms", "i8"),
    ("count", "i8"),
    ("learned_ms", "i8"),
    ("previous", "f8"),
    ("liveliness", "f8"),  # the share of values that differ from the one before
    ("spread", "f8"),
    (
        "hop_share",
        "f4",
    ),  # of whole numbers, anomalous ones too: the share that differ from the last
    ("away_share", "f4"),  # and the share that lie away from the level
    ("level_rate", "f8"),
    ("error_rate", "f8"),
    ("scale_rate", "f8"),
    ("scale", "f8", HORIZONS),
    ("peak", "f4", (HORIZONS, 2)),
    ("peak_limit", "f4", (HORIZONS, 2)),
    ("block_end_ms", "i8"),
    ("block_extreme", "f8", 2),  # this block's highest value and, negated, its lowest
    ("extreme", "f8", 2),  # the same of all earlier blocks
    ("record_margin", "f8"),
    ("tolerance", "f8"),
    ("fatigue", "f8"),
    ("slack", "f8"),
    ("run_ms", "i8"),
    ("run_last_ms", "i8"),
    ("incident_ms", "i8"),
    ("incident_last_ms", "i8"),
    ("models", MODEL, MODELS),
    ("hourly", "f4", 24),  # by how much each hour's errors exceed the standard error
    ("recent_ms", "i8", RECENT),
    ("stray_ms", "i8"),
    ("smooth_step_ms", "f8"),
    ("gap_start_ms", "i8"),
    ("gap_end_ms", "i8"),
    ("block_start_ms", "i8"),
    ("blocks", "i8"),
    ("expansion", "f8"),  # how far the extremes have lately moved out
    ("run_count", "i8"),
    ("run_repeats", "i8"),
    ("run_model", "i8"),
    ("run_carry", "f8"),
    ("run_scatter", "f8"),
    ("accepted_ms", "i8"),
    ("tally_ms", "i8"),
    ("tally_last_ms", "i8"),
    ("tally", TALLY),
    ("false_alarms", "i4"),
    ("is_tired", "?"),
    ("opening", "f8", OPENING),
    ("windows", WINDOW, WINDOWS),
    ("peaks", "f4", (HORIZONS, 2, PEAKS)),
    ("season", "u4", CELLS),
)

# What one model makes of the present value.
OPINION = _record(
    ("cell", "i8"),
    ("trust", "i8"),
    ("level", "f8"),
    ("season", "f8"),
    ("slow", "f8"),
    ("fast", "f8"),
    ("residual", "f8", HORIZONS),
    ("counts", "u1", HORIZONS),
)

# Scratch space for the value being judged.
WORK = _record(
    ("opinions", OPINION, MODELS),
    ("best", "i8", HORIZONS),
    ("is_second_best", "u1", HORIZONS),  # a better model does not know this time well enough yet
    ("chosen", "i8", HORIZONS),
    ("residual", "f8", HORIZONS),
    ("limit", "f8", (HORIZONS, 2)),
    ("sorted", "f8", RECENT),
    ("widen", "f8"),
    ("learns", "?"),
    ("time_ms", "i8"),
    ("value", "f8"),
    ("quantum", "f8"),
    ("horizons", "i8"),
    ("horizon", "i8"),
    ("hour", "i8"),
    ("base", "f8"),
    ("is_off", "?"),
    ("is_excused", "?"),
    ("special_prediction", "f8", WINDOWS),
    ("special_score", "f8", WINDOWS),
    ("evidence_count", "i8"),
)

# What Python needs to explain an anomaly. A model without a prediction has a NaN score.
EVIDENCE = _record(
    ("row", "i8"),
    ("horizon", "i8"),
    ("chosen", "i8"),
    ("prediction", "f8", MODELS + WINDOWS),
    ("score", "f8", MODELS + WINDOWS),
    ("counted", "u1", MODELS + WINDOWS),
    ("has_tired", "?"),
)
