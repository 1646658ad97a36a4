"""A correlator that is fed made-up evidence, with no engine."""

import base64

import numpy as np

from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.controls import parse_change
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.core.times import DAY_MS, parse_time
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.correlate.correlator import Correlator
from stream_detector.correlate.evidence import SKETCH_SIZE, Evidence, Kind, Report, encode_reports

START = 1_767_571_200_000
METRICS = "cpu", "memory", "load", "requests", "errors", "latency"


def fleet(hosts=60, metrics=METRICS, **labels):
    """Each host is in one of three zones and one of four services."""
    return [
        Series(
            metric,
            {"host": f"h{n}", "zone": "abc"[n % 3], "service": f"s{4 * n // hosts}", **labels},
        )
        for n in range(hosts)
        for metric in metrics
    ]


def sketch(name):
    """Series that are given the same name always move together."""
    cells = np.random.default_rng(list(name.encode())).integers(-127, 128, SKETCH_SIZE, np.int8)
    return base64.b64encode(cells.tobytes()).decode()


def deviation(series, minute, surprise=1.5, lasting=0, like=None, direction="up"):
    """Evidence of a series with a step of one minute. A surprise below 1 is no anomaly."""
    key, time_ms = series.key.decode(), START + int(minute * MINUTE)
    return Evidence(
        time_ms,
        key,
        Kind.DEVIATES,
        step_ms=MINUTE,
        started_ms=time_ms - lasting * MINUTE,
        direction=direction,
        significance=1 + surprise if surprise >= 1 or lasting else surprise,
        incident=f"incident of {series}" if surprise >= 1 or lasting else None,
        reason="It is off." if surprise >= 1 or lasting else None,
        surprise=surprise,
        lasting_ms=lasting * MINUTE,
        sketch=sketch(like or key),
    )


def alert(series, minute, rule=None, severity="warning", kind=Kind.FIRING):
    """An alert of a rule, or without one, of a silence that began three minutes earlier."""
    time_ms = START + int(minute * MINUTE)
    return Evidence(
        time_ms,
        series.key.decode(),
        kind,
        step_ms=0 if rule else MINUTE,
        started_ms=time_ms - (0 if rule else 3 * MINUTE),
        direction="up" if rule else "silent",
        significance=1.0,
        incident=f"{rule or 'silence'} of {series}",
        reason="It broke a rule." if rule else "No value.",
        rule=rule,
        severity=severity,
    )


def birth(series, minute=None):
    time_ms = START - 7 * DAY_MS if minute is None else START + int(minute * MINUTE)
    return Evidence(time_ms, series.key.decode(), Kind.BORN)


def minute_of(message, field="timestamp"):
    return (parse_time(message[field]) - START) / MINUTE


class Stage:
    """Takes evidence a moment at a time, and is saved and loaded after each record."""

    def __init__(self, series=None, shards=1, restarts=True, **settings):
        self.series = fleet() if series is None else series
        self.config, self.store = validated(Config, settings), MemoryStore()
        self.shards, self.restarts = shards, restarts
        self.correlator = Correlator(self.config, self.store, shards)
        self.messages = []
        for shard in range(shards):
            born = [birth(series) for series in self.series[shard::shards]]
            self.send(Report(born, data_ms=START - MINUTE), shard)

    def where(self, *metrics, **labels):
        return [
            series
            for series in self.series
            if labels.items() <= series.labels.items() and (not metrics or series.metric in metrics)
        ]

    def send(self, report, shard=0, at_ms=None):
        for record in encode_reports(report):
            self.messages += self.correlator.take(shard, record, at_ms)
        if self.restarts:
            self.store.write(self.correlator.save())
            self.correlator = Correlator(self.config, self.store, self.shards)

    def take(self, evidence):
        evidence = list(evidence)
        self.send(Report(evidence, data_ms=max(item.time_ms for item in evidence) + 1000))

    def off(self, series, minute, **details):
        self.take(deviation(one, minute, **details) for one in series)

    def stay_off(self, series, first, last):
        """A fault whose surprise fades after its first minutes, as the mean follows it."""
        self.take(
            deviation(one, minute, 1.5 if minute < first + 5 else 0.0, minute - first)
            for minute in range(first, last)
            for one in series
        )

    def alerts(self, series, minute, rule=None, **details):
        self.take(alert(one, minute, rule, **details) for one in series)

    def until(self, minute):
        self.send(Report(data_ms=START + int(minute * MINUTE) + 1000))

    def change(self, **given):
        self.send(Report(changes=[parse_change(given)]))

    def on(self, topic):
        return [message.body for message in self.messages if message.topic == topic]

    @property
    def pages(self):
        return [body for body in self.on("situations") if body["status"] == "firing"]

    @property
    def latest(self):
        """Each situation's last message."""
        return list({body["situation"]: body for body in self.on("situations")}.values())
