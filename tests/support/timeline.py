"""An engine driven along a timeline, with made-up series."""

import numpy as np

from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.controls import Tick, parse_change
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.core.times import format_time
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries

START = 1_767_571_200_000  # Monday 2026-01-05 00:00 UTC
STEP = 5 * MINUTE
ORDERS = Series("orders", {"region": "eu"})


def at(offset):
    return format_time(START + offset)


def wave(begin, end, series=ORDERS, change=lambda value: value, step=STEP, scale=1.0):
    """Readings of a daily wave between 60 and 140 with noise of 2, at offsets from START."""
    offsets = np.arange(begin, end, step)
    noise = np.random.default_rng([abs(int(begin)), *series.key]).normal(0, 2, len(offsets))
    values = scale * (100 - 40 * np.cos(2 * np.pi * offsets / DAY) + noise)
    return [
        Reading(series, START + offset, change(value))
        for offset, value in zip(offsets.tolist(), values.tolist(), strict=True)
    ]


def readings(values, begin=0, step=STEP, series=ORDERS):
    return [Reading(series, START + begin + n * step, float(v)) for n, v in enumerate(values)]


def totals(rates, series, begin=0):
    """A counter's readings, a minute apart, that rise at these rates per second."""
    counts = np.cumsum(np.round(np.multiply(rates, 60)))
    return [row._replace(counter=True) for row in readings(counts, begin, MINUTE, series)]


def scrapes(minutes, begin=0, labels=None, bounds=(0.1, 0.5, 1, 5)):
    """A histogram's readings as Prometheus has them, given each minute's observations."""
    parts = []
    for bound in (*bounds, "+Inf"):
        parts.append(("bucket", {"le": str(bound)}, lambda x, b=bound: np.sum(x <= float(b))))
    rows = []
    for ending, more, measure in (*parts, ("sum", {}, np.sum), ("count", {}, len)):
        series = Series(f"wait_seconds_{ending}", (labels or {}) | more)
        counts = np.cumsum([measure(np.array(observed)) for observed in minutes])
        rows += [row._replace(counter=True) for row in readings(counts, begin, MINUTE, series)]
    return in_order(rows)


def in_order(*groups):
    return sorted((row for group in groups for row in group), key=lambda row: row.time_ms)


class Output(list):
    """Messages, by topic."""

    def __getattr__(self, topic):
        if topic not in ("anomalies", "alerts", "commands", "notices"):
            raise AttributeError(topic)
        return [message.body for message in self if message.topic == topic]

    def statuses(self):
        return [(alert["rule"], alert["status"]) for alert in self.alerts]


class Timeline:
    def __init__(self, **settings):
        self.config = validated(Config, settings)
        self.store = MemoryStore()
        self.engine = Engine(self.config, self.store)

    @property
    def ask(self):
        return Queries(self.engine)

    def take(self, *groups):
        self.outcome = self.engine.take(Batch.of(in_order(*groups)))
        return Output(self.outcome.messages)

    def tell(self, **change):
        return Output(self.engine.apply(parse_change(change)))

    def tick(self, now, since=0):
        return Output(self.engine.apply(Tick(now=START + now, since=START + since)))

    def restart(self, **settings):
        self.store.write(self.engine.save())
        self.config = validated(Config, settings) if settings else self.config
        self.engine = Engine(self.config, self.store)

    def values(self, series=ORDERS):
        rows = self.ask.history(series.key, START, START + 1000 * DAY, "raw")
        return [(int(row["time_ms"]) - START, float(row["value"])) for row in rows]


def warmed_up(days=7, **settings):
    timeline = Timeline(**settings)
    assert not timeline.take(wave(0, days * DAY)).anomalies
    return timeline
