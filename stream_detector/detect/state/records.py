"""The constants that all parts of the detector share, and the records that are never stored."""

from typing import Any

import numpy as np

from stream_detector.core.schema import Field, Schema

# One element of a structured array. Compiled code and `numpy.record` both reach its fields as
# attributes, so no field may be named like an attribute of an array (`base`, `shape`, `mean`).
Record = Any
Array = Any

NEVER = np.iinfo(np.int64).max
NONE = np.iinfo(np.int64).min  # for the start of a run or an incident when there is none
LONG_AGO = -(2**62)
LARGEST = 1e100  # its square is still a number
TINIEST = 1e-100
MOST_COUNTED = 1_000_000_000  # in a 32-bit field

NON_SEASONAL, DAILY, WEEKLY, MONTHLY = range(4)
MODELS = 4
MODEL_NAMES = ("non-seasonal", "daily", "weekly", "monthly")

HORIZONS = 4  # the value itself, then running means of about 3, 12 and 48 values
UP, DOWN = 0, 1
LOCAL_LEVELS = 4
OPENING = 8  # the number of values from which the models start
WINDOWS = 3  # the most special models that apply at one moment
MOST_SORTED = 32

LOWEST, MEAN, HIGHEST, MODE, VOTE = range(5)
COMBINERS = ("lowest", "mean", "highest", "mode", "vote")
ADDITIVE, MULTIPLICATIVE, CHOSEN = range(3)
FORMS = ("additive", "multiplicative", "auto")

# What is judged: the reading itself, a counter's rate, or the growth of a gauge that fills.
LEVEL, RATE, GROWTH = range(3)

# One group of settings, as numbers. A negative weight or duration is left to the models.
PROFILE = Schema(
    Field("sensitivity", "f8"),
    Field("min_deviation", "f8"),
    Field("min_relative_deviation", "f8"),
    Field("min_volume", "f8"),
    Field("vote_share", "f8"),
    Field("local_weights", "f8", LOCAL_LEVELS),
    Field("level_weight", "f8"),
    Field("trend_weight", "f8"),
    Field("season_weight", "f8"),
    Field("accept_after_ms", "i8"),
    Field("resolve_after_ms", "i8"),
    Field("lateness_ms", "i8"),
    Field("warm_up_values", "i8"),
    Field("combine", "u1"),
    Field("form", "u1"),
    Field("watches", "u1", 2),
    Field("learns_edge", "?"),
    Field("two_in_a_row", "?"),
)

# What one model makes of the present value.
OPINION = Schema(
    Field("cell", "i8"),
    Field("trust", "i8"),
    Field("level", "f8"),
    Field("season", "f8"),
    Field("slow", "f8"),  # the prediction without the local level
    Field("fast", "f8"),  # and with it
    Field("residual", "f8", HORIZONS),
    Field("counts", "u1", HORIZONS),
)

# What a signal has found. `measured` and `usual` are the two figures that its sentence quotes.
FINDING = Schema(
    Field("signal", "i8"),  # its place in `signals.registry.SIGNALS`, or -1 for the band
    Field("significance", "f8"),
    Field("expected", "f8"),  # NaN leaves the models' prediction and band in the verdict
    Field("measured", "f8"),
    Field("usual", "f8"),
    Field("replaces_band", "?"),  # whether it explains the value better than the band does
)

# Scratch space, in which each step of judging a value leaves its results for the later ones.
WORK = Schema(
    # The row.
    Field("time_ms", "i8"),
    Field("previous_ms", "i8"),
    Field("widen", "f8"),
    Field("learns", "?"),
    # From `readings`.
    Field("reading", "f8"),  # as it arrived
    Field("value", "f8"),  # what is judged
    Field("quantum", "f8"),  # the least change of the value, or 0 if it has fractions
    Field("origin", "f8"),  # for GROWTH, the reading before and the seconds since then
    Field("seconds", "f8"),
    # From `forecast` and `scoring`.
    Field("hour", "i8"),
    Field("opinions", OPINION, MODELS),
    Field("horizons", "i8"),  # how many are judged
    Field("best", "i8", HORIZONS),  # the most accurate model
    Field("is_second_best", "u1", HORIZONS),  # a better model does not know this time well yet
    Field("chosen", "i8", HORIZONS),  # the model whose score is final
    Field("residual", "f8", HORIZONS),
    Field("horizon", "i8"),  # the one that is furthest out
    Field("predicted", "f8"),
    Field("lower", "f8"),
    Field("upper", "f8"),
    Field("is_off", "?"),  # the periodic models did not expect the value
    # From `limits`.
    Field("caution", "f8"),
    Field("least", "f8"),
    Field("limit", "f8", (HORIZONS, 2)),
    Field("ends_block", "?"),
    # From `special` and `signals`.
    Field("is_excused", "?"),
    Field("is_special_time", "?"),  # a special model applies, or it is the first weekend
    Field("is_new_day", "?"),  # the value was excused as one of the first weekend
    Field("special_prediction", "f8", WINDOWS),
    Field("special_score", "f8", WINDOWS),
    Field("finding", FINDING),
    Field("sorted", "f8", MOST_SORTED),
    Field("evidence_count", "i8"),
)

# What Python needs to explain an anomaly. A model without a prediction has a NaN score.
EVIDENCE = Schema(
    Field("row", "i8"),
    Field("mode", "i8"),
    Field("value", "f8"),  # these two are rates where growth is judged
    Field("expected", "f8"),
    Field("horizon", "i8"),
    Field("chosen", "i8"),
    Field("finding", FINDING),
    Field("prediction", "f8", MODELS + WINDOWS),
    Field("score", "f8", MODELS + WINDOWS),
    Field("counted", "u1", MODELS + WINDOWS),
    Field("has_raised_itself", "?"),
)
