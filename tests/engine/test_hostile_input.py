"""An exception in the engine would come back at every replay, so no input may cause one."""

import random

import pytest

from stream_detector.core.batch import Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import EARLIEST_MS, LATEST_MS, format_time
from tests.support.timeline import START, Output, Timeline

ACTION = {"action": "stop", "target": "{n}", "process": "shop"}
CONDITIONS = [
    {},
    {"silence": True},
    {"tail_probability": 0.01},
    {"above": 0, "below": -1e300},
    {"below": 50, "period": "month"},
    *({"change_percent": 5, "against": against} for against in ("previous", "day", "week", "year")),
    *({"change_percent": 5, "against": "year", "period": p} for p in ("day", "week", "month")),
]
SETTINGS = {
    "defaults": {"timezone": "Australia/Lord_Howe", "holidays": "AU", "warm_up_values": 12},
    "limits": {"expire_after": "9d", "max_series": 12},
    "metrics": [
        {"match": "ratio", "dimensions": ["n"], "per": "base", "rollups": ["day"]},
        {"match": "raw*", "window": "6h", "rollups": ["week", "month"]},
        {"match": "raw_sliced", "dimensions": ["n", "other"]},
        {"match": "counter", "counter": True, "rollups": ["day"]},
    ],
}
METRICS = ("plain", "ratio", "base", "raw", "raw_sliced", "counter", "ratio_per_base")
SERIES = [Series(metric, labels) for metric in METRICS for labels in ({"n": "1"}, {"n": "\0é"}, {})]
ODD_VALUES = (0.0, -1.0, 1e308, -1e308, 5e-324, 1e154, 1e39, float("nan"), float("inf"))


def change(rng, now, incidents):
    series, name = rng.choice(SERIES)._asdict(), f"rule {rng.randrange(4)}"
    rule = {"name": name, "condition": rng.choice(CONDITIONS), "actions": [ACTION]}
    during = {"schedule": "every weekday 09:00-17:00"}
    incident, verdict = rng.choice(incidents), rng.choice(["false_alarm", "real", "new_normal"])
    event = {"kind": "x", "title": rng.choice(["", "sale"]), "start": format_time(now)}
    return rng.choice(
        [
            {"type": "add_rule", "rule": rule},
            {"type": "add_rule", "rule": {**rule, "during": during}},
            {"type": "delete_rule", "name": name},
            {"type": "feedback", "incident": incident, "verdict": verdict},
            {"type": "delete_feedback", "incident": incident},
            {"type": "reset_series", **series},
            {"type": "add_special_model", "schedule": "every day 02:00-09:00", **series},
            {"type": "delete_special_model", "name": "every day 02:00-09:00", **series},
            {**event, "end": format_time(now + DAY), "effect": rng.choice(["suppress", "widen"])},
        ]
    )


def values(rng, now, active, oddness):
    for series in active:
        far = rng.choice([EARLIEST_MS, LATEST_MS - 1, 0, now - 3 * DAY, now + 400 * DAY])
        time_ms = far if rng.random() < oddness / 10 else now
        value = rng.choice(ODD_VALUES) if rng.random() < oddness else rng.gauss(100, 3)
        yield Reading(series, time_ms, value)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(3))
def test_whatever_comes_every_alert_that_fires_resolves_once(seed):
    rng, timeline, output = random.Random(seed), Timeline(**SETTINGS), Output()
    now, step = START, rng.choice([60_000, 3_600_000, DAY // 4, DAY])
    oddness, active, incidents = rng.choice([0.01, 0.1, 0.6]), SERIES[:9], ["0"]
    for _ in range(150):
        now += step * (30 if rng.random() < 0.01 else 1)
        news = Output(timeline.engine.take(Batch.of(values(rng, now, active, oddness))).messages)
        if rng.random() < 0.3:
            news += timeline.tick(now - START)
        if rng.random() < 0.15:
            news += timeline.tell(**change(rng, now, incidents[-9:]))
        if rng.random() < 0.02:
            active = rng.sample(SERIES, 12)
            timeline.restart(**rng.choice([SETTINGS, SETTINGS, {"limits": SETTINGS["limits"]}]))
            assert all(timeline.ask.describe(s.key) != {} for s in SERIES)
            assert all(len(timeline.ask.forecast(s.key, 3) or []) <= 3 for s in SERIES)
        incidents += [alert["incident"] for alert in news.alerts]
        output += news
    for days in (0, 999, 1999, 2999):
        output += timeline.tick(now - START + days * DAY)

    assert all(message.encode() for message in output)
    firing = set()
    for alert in output.alerts:
        key = alert["incident"], alert["rule"]
        assert (key in firing) == (alert["status"] == "resolved")
        firing ^= {key}
    assert firing == set()
    assert timeline.ask.series_count() == 0
