"""The list of signals, and the step that asks them all."""

import math
from collections.abc import Callable

from stream_detector.core.compiled import inner
from stream_detector.core.schema import Field, Schema
from stream_detector.detect.signals import (
    collapse,
    departure,
    envelope,
    frozen,
    missed_job,
    restart,
    spread,
    step,
)
from stream_detector.detect.state.access import clear
from stream_detector.detect.state.records import Record

SIGNALS = (
    restart.SIGNAL,
    missed_job.SIGNAL,
    step.SIGNAL,
    collapse.SIGNAL,
    departure.SIGNAL,
    frozen.SIGNAL,
    spread.SIGNAL,
    envelope.SIGNAL,
)

BAND = -1  # in place of a signal's number, where the band found the anomaly
STATE = Schema(*(Field(signal.name, signal.state) for signal in SIGNALS))

_Check = Callable[[Record, Record, Record, Record], None]


@inner
def _no_check(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    pass


def _checks(count: int) -> _Check:
    """One function that calls the first signals in turn. Compiled code cannot loop over them."""
    if count == 0:
        return _no_check
    earlier, check = _checks(count - 1), SIGNALS[count - 1].check

    def check_in_turn(state: Record, profile: Record, work: Record, verdict: Record) -> None:
        earlier(state, profile, work, verdict)
        before = work.finding.significance
        check(state, profile, work, verdict)
        if work.finding.significance > before:
            work.finding.signal = count - 1

    return inner(check_in_turn)


_check_all = _checks(len(SIGNALS))


@inner
def reset(state: Record) -> None:
    """Have every signal learn the series anew."""
    clear(state.signals)


@inner
def consult(state: Record, profile: Record, work: Record, verdict: Record) -> None:
    """Show the value to every signal, and let the strongest finding make it an anomaly."""
    finding = work.finding
    finding.signal, finding.significance, finding.replaces_band = BAND, 1.0, False
    if work.learns:
        _check_all(state, profile, work, verdict)
    if finding.signal == BAND:
        return
    if (verdict.anomaly or work.is_excused) and not finding.replaces_band:
        finding.signal = BAND
        return
    verdict.anomaly, verdict.score = True, verdict.threshold * finding.significance
    if not math.isnan(finding.expected):
        reach = abs(work.value - finding.expected) / finding.significance
        verdict.expected, verdict.sigmas = finding.expected, verdict.score
        verdict.lower, verdict.upper = finding.expected - reach, finding.expected + reach
