"""A job that a special model stands for, and that has not run by the time it was due."""

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect.limits import extremes
from stream_detector.detect.signals.signal import Facts, Signal, report
from stream_detector.detect.state.records import DOWN, UP, Record

SIGMAS = 10.0  # the least effect of a job whose absence can be told, in standard errors
# A job is expected once it has run this often in a row, and several times that for each recent
# lapse, which a late run is too. So a series whose jobs come and go soon stops reporting them.
LEAST_RUNS = 5.0
LAPSE_FACTOR = 5.0
LEAST_ROOM = 0.6  # of its effect, which must lie within the range that the series has had
_FADE = 0.004  # per block

STATE = Schema(Field("lapses", "f4"))


@inner
def check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Look for an open window whose job is overdue. None is due on a special day."""
    own = state.signals.missed_job
    if work.ends_block:
        own.lapses = own.lapses * (1 - _FADE) if own.lapses > 0.01 else 0.0
    for n in range(state.calendar.windows_open):
        if state.special.windows[n].is_day_off:
            return
    for n in range(state.calendar.windows_open):
        window = state.special.windows[n]
        if window.ran or not 0 < window.due_from <= window.seen <= window.due_until:
            continue
        limit = work.caution * max(SIGMAS * state.noise.scale[0], work.least)
        own.lapses += window.seen == window.due_from and window.misses == 0 and own.lapses < 20
        earlier = max(own.lapses - 1, 0.0)
        # What would take the series where it has never been was the models' error, and no job.
        side = UP if window.effect > 0 else DOWN
        if extremes.room(state, side, work.value) < LEAST_ROOM * abs(window.effect):
            continue
        if window.runs >= LEAST_RUNS * LAPSE_FACTOR**earlier and abs(window.effect) > limit:
            report(work, abs(window.effect) / limit, work.value + window.effect, n, 0.0)
            work.finding.replaces_band = True


def reason(facts: Facts) -> str:
    """Such as `The job 'every day 02:00-02:30' has not run: the value is 61 instead of 360.`"""
    value, expected = facts.amounts(facts.value, facts.expected)
    job = facts.special_models[int(facts.measured)]
    return f"The job '{job}' has not run: the value is {value} instead of about {expected}."


SIGNAL = Signal("missed_job", STATE, check, reason)
