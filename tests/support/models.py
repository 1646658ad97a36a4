"""Made-up series, and a bank of one series to show them to."""

from dataclasses import dataclass, field

import numpy as np

from stream_detector.config.detection import DetectionSettings
from stream_detector.core.times import DAY_MS, MINUTE_MS, parse_time
from stream_detector.detect.bank import ModelBank

MONDAY_MS = parse_time("2026-01-05T00:00:00Z")


def since_start(date):
    return parse_time(f"{date}T00:00:00Z") - MONDAY_MS


@dataclass
class Curve:
    """Values at times counted from MONDAY_MS, and which of them were tampered with."""

    times: np.ndarray
    values: np.ndarray
    faults: list = field(default_factory=list)

    def span(self, start_ms, length_ms=10_000 * DAY_MS):
        return (self.times >= start_ms) & (self.times < start_ms + length_ms)

    def change(self, start_ms, length_ms, change):
        span = self.span(start_ms, length_ms)
        self.values[span] = change(self.values[span])
        return span

    def fault(self, start_ms, length_ms, change):
        self.faults.append(self.change(start_ms, length_ms, change))
        return self

    def keep(self, kept):
        return Curve(self.times[kept], self.values[kept], [span[kept] for span in self.faults])


def flat(days, step_ms=5 * MINUTE_MS, noise=2.0, seed=0):
    times = np.arange(0, int(days * DAY_MS), step_ms)
    return Curve(times, np.random.default_rng(seed).normal(100, noise, len(times)))


def wave(days, step_ms=5 * MINUTE_MS, noise=2.0, seed=0):
    """From 60 at midnight to 140 at noon."""
    curve = flat(days, step_ms, noise, seed)
    curve.values -= 40 * np.cos(2 * np.pi * curve.times / DAY_MS)
    return curve


def office(days, step_ms=15 * MINUTE_MS, seed=0):
    """300 from 09:00 to 17:00 on working days, otherwise 100."""
    curve = flat(days, step_ms, seed=seed)
    hours = curve.times % DAY_MS / DAY_MS * 24
    curve.values += 200 * ((curve.times // DAY_MS % 7 < 5) & (hours >= 9) & (hours < 17))
    return curve


class Watcher:
    """One series in a bank of its own."""

    def __init__(self, **settings):
        self.bank = ModelBank()
        self.bank.open(0, DetectionSettings.model_validate(settings))

    def show(self, curve, counter=False, **options):
        count = len(curve.times)
        slots, counters = np.zeros(count, np.int32), np.full(count, counter)
        return self.bank.judge(slots, curve.times + MONDAY_MS, curve.values, counters, **options)

    def one(self, time_ms, value, **options):
        return self.show(Curve(np.array([time_ms]), np.array([value], float)), **options).rows[0]

    def flags(self, curve, **options):
        return self.show(curve, **options).rows["anomaly"]

    def forecast(self, times_ms):
        return self.bank.forecast(0, np.asarray(times_ms) + MONDAY_MS)

    def special_models(self):
        return [special["name"] for special in self.bank.describe(0)["special_models"]]


def assert_only_faults(curve, flags, free=False, share=0.9):
    """Each fault is flagged, and nothing else but what is `free`."""
    for span in curve.faults:
        assert flags[span].mean() >= max(share, 1e-9), (
            f"missed day {curve.times[span][0] / DAY_MS:.2f}"
        )
    wrong = flags & ~np.any([np.zeros_like(flags) | free, *curve.faults], axis=0)
    assert not int(wrong.sum()), f"false alarms on days {curve.times[wrong][:5] / DAY_MS}"


def check(curve, free=False, share=0.9, settings=None, **options):
    """Show a curve to a new series, and assert that just its faults are flagged."""
    verdicts = Watcher(**settings or {}).show(curve, **options)
    try:
        assert_only_faults(curve, verdicts.rows["anomaly"], free, share)
    except AssertionError as error:
        wrong = ~np.any([np.zeros(len(curve.times), bool) | free, *curve.faults], axis=0)
        first = next((each for row, each in verdicts.explanations.items() if wrong[row]), None)
        raise AssertionError(f"{str(error).splitlines()[0]}; {first}; {verdicts.notices}") from None
    return verdicts


def reasons(verdicts, rows):
    """The reasons of the anomalies among the rows of a mask."""
    return [each.reason for row, each in sorted(verdicts.explanations.items()) if rows[row]]


def kinds(verdicts):
    return [notice.kind for notice in verdicts.notices]


def counted(curve, start=5e6):
    """The same rates, as the readings of a counter."""
    seconds = (curve.times[1] - curve.times[0]) / 1000
    curve.values = start + np.cumsum(np.round(curve.values * seconds))
    return curve
