"""A series that rests at one value, leaves it and stays away: a flag that is raised, for example.

The band allows such a series a few events at once, so it would miss a small change that lasts.
"""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect import runs, scoring
from stream_detector.detect.limits import largest, noise
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import DOWN, NONE, UP, Record

# The limit is LEAST_AWAY + FACTOR * the usual longest absence, in values.
LEAST_AWAY = 2.0
FACTOR = 3.0
MOST_USUAL = 2.0  # a series whose absences are longer than this does not rest
_SMALL_SHARE = 0.01  # of the resting value, which does not matter
_FADE = 0.005  # per block
# Each value at rest adds 1 to the support for the resting value, and each other one costs more.
_LEAST_SUPPORT, _MOST_SUPPORT, _COST = 24, 1000, 8

STATE = Schema(
    Field("rest", "f8"),
    Field("support", "i4"),
    Field("away", "i4"),
    Field("longest", largest.LARGEST),
)


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Follow the resting value, and how long the series has been away from it."""
    own = state.signals.departure
    if work.ends_block:
        largest.fade(own.longest, _FADE)
    if abs(work.value - own.rest) <= _SMALL_SHARE * abs(own.rest):
        if own.away:
            largest.add(own.longest, float(own.away))
        is_resting = work.value == state.forecast.previous and state.run.start_ms == NONE
        gain = 1 if is_resting else -_COST
        own.support, own.away = min(max(own.support + gain, 0), _MOST_SUPPORT), 0
        if verdict.anomaly and own.support >= _LEAST_SUPPORT and _is_idle(state, work):
            # The models have followed the absence part of the way, but its end is a recovery.
            scoring.excuse(work, verdict, own.rest, work.limit[0][DOWN], work.limit[0][UP])
        return
    own.away += 1
    usual = max(own.longest.second, min(own.longest.first, 1.0))
    limit = work.caution * (LEAST_AWAY + FACTOR * usual)
    if own.support < _LEAST_SUPPORT or runs.is_accepted(state, profile, own.away):
        own.rest, own.support, own.away = work.value, 0, 0
    elif own.away <= limit:
        own.support -= _COST * (own.away == 1)
    elif _is_idle(state, work) and usual <= MOST_USUAL and not work.is_special_time:
        report(work, min(own.away / limit, 4.0), own.rest, own.away, usual)


@inner
def _is_idle(state: Record, work: Record) -> bool:
    """Whether the series rests near zero. The band sees a change in any other resting value."""
    least = noise.least_limit(state, work)
    is_low = abs(state.signals.departure.rest) < 1.5 * max(work.quantum, least)
    return bool(is_low and noise.is_noiseless(state))


def reason(facts: Facts) -> str:
    """Such as `The value is 1, and has been away from its usual 0 for 45 s.`"""
    value, rest = facts.amounts(facts.value, facts.expected)
    away = facts.duration(facts.measured)
    return f"The value is {value}, and has been away from its usual {rest} for {away}."


SIGNAL = Signal("departure", STATE, check, reason)
