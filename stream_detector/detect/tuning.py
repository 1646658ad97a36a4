"""The constants that were chosen by measurement. docs/detection.md says how.

SLOW_ ones are for the running means, their namesakes for the single value.
"""

# Limits from the standard error.
SIGMAS = 6.5
SLOW_SIGMAS = 5.4
FIRST_WEEK = 3.0  # multiplies SLOW_SIGMAS at times of the week not yet seen
SCALE_DAYS = 5.0  # its memory, which is never shorter than LEAST_MEMORY values
LEAST_MEMORY = 100.0
YOUNG_MEMORY = 2.0  # the nth value weighs this much over n, until that is less than the usual
SCALE_CLIP = 0.7  # the largest error that it takes in, as a share of the limit
STALE = 1.5  # the most that it may be, in root mean squared errors of the best model
HOURLY_RATE = 0.05

# Limits from the peak errors of blocks.
BLOCK_HOURS = 6.0
BLOCK_STEPS = 9.0
USUAL_FACTOR = 2.75  # of the median peak
SLOW_USUAL_FACTOR = 2.0
HIGH_QUANTILE = 0.948  # the third highest of a full sample
HIGH_FACTOR = 2.5
SLOW_HIGH_FACTOR = 4.0
BURST_SIZE = 4.5  # high peaks count by half when they are this many times the series' size
OTHER_SIDE = 0.5  # the least share of one side's limit that the other side gets

# Lower limits for a record value.
RECORD_AFTER_DAYS = 7.0
RECORD_MARGIN = 0.05  # of the range so far
RECORD_SHARE = 0.45  # of the running means' limit
RECORD_DECAY = 0.002  # a block
EXPANSION = 0.2
EXPANSION_DECAY = 0.1  # a block

# What all limits are multiplied by.
YOUNG_VALUES = 6.0
YOUNG_DAYS = 0.3
DAILY_EASE = 0.15
RAISE_PER_INCIDENT = 0.1

# Which models and horizons count.
RIVAL_RATIO = 1.8  # of mean squared errors
ERROR_DAYS = 7.0
SLOW_AFTER_HOURS = 30.0
PROVING_SPANS = 4.0  # a running mean's errors are known after this many of its lengths
GATE = 0.5  # how far off the value itself must be, as a share of the running mean

# Smoothing weights: where they start, their bounds, and how fast they adapt.
LEVEL_HOURS = 30.0
LEVEL_MOST = 0.15
TREND = 0.1
TREND_LEAST = 0.02
TREND_MOST = 0.25
DAILY_WEIGHT = 0.12
WEEKLY_WEIGHT = 0.3
SEASON_LEAST = 0.07
SEASON_MOST = 0.5
PACE = 0.1
CARRY_DECAY = 0.02  # at each value that is passed over

# Incidents end after the shorter of two times. Shifts are accepted after the longer.
RESOLVE_MINUTES = 60.0
RESOLVE_STEPS = 12.0
ACCEPT_HOURS = 9.0
ACCEPT_STEPS = 6.0
SLACK = 0.33  # of an accepted shift, added to the limits for about a day
SCATTER = 2.0  # the same, of its mean deviation
