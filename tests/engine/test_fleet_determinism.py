"""The same messages from a log with derived series, rollouts and changes of settings."""

import functools

import numpy as np
import pytest

from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.controls import DescribeMetrics, LoadSettings, Tick, parse_change
from stream_detector.core.batch import STALE, Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.engine.engine import Engine
from stream_detector.engine.series.sharding import Sharder
from stream_detector.engine.state.transfer import copy_series
from tests.support.timeline import START, Output, in_order, readings, scrapes, totals, wave

SETTINGS = {
    "derive": [
        {"name": "load", "match": "requests_total", "by": ["job"]},
        {"name": "errors", "match": "requests_total{code=500}", "per": "requests_total", "by": []},
        {"name": "wait", "match": "wait_seconds_bucket", "by": [], "function": "histogram"},
    ],
    "metrics": [{"match": "requests_total{code=200}", "ignore": True}],
}
CONFIG = validated(Config, SETTINGS)
SALES, MINUTES = Series("sales", {}), 120
# Each pod's first minute and last. `b` is replaced by `d`, and `c` goes down.
PODS = {"a": (0, MINUTES), "b": (0, 70), "c": (0, 105), "d": (70, MINUTES)}


def pod_rows(rng, name, first, last):
    labels, begin = {"job": "shop", "instance": name}, first * MINUTE + int(rng.integers(30_000))
    is_sick = (np.arange(first, last) // 5 == 18) & (name == "a")
    rows = scrapes([rng.lognormal(3 * sick - 3, 0.7, 400) for sick in is_sick], begin, labels)
    for code, mean in (("200", 6000 + 9000 * is_sick), ("500", 30 + 900 * is_sick)):
        series = Series("requests_total", labels | {"code": code})
        rows += totals(rng.poisson(mean) / 60, series, begin)
    end_ms, up = START + begin + (last - first) * MINUTE, Series("up", labels)
    rows += [
        Reading(Series.from_key(k), end_ms, STALE) for k in sorted({r.series.key for r in rows})
    ]
    ups = [1] * (last - first) + ([0] * (MINUTES - last) if name == "c" else [STALE])
    return rows + readings(ups, begin, MINUTE, up)


@functools.cache
def log():
    rng = np.random.default_rng(0)
    live = [row for name, span in PODS.items() for row in pod_rows(rng, name, *span)]
    live = in_order(live, wave(0, MINUTES * MINUTE, SALES, step=MINUTE))
    history = wave(-3 * DAY, -2 * DAY, SALES)
    rule = {"name": "busy", "match": "load", "condition": {"above": 400}, "for": "2m"}
    described = {"metrics": [{"metric": "wait_seconds", "kind": "histogram", "unit": "ms"}]}
    changes = {
        20: [validated(DescribeMetrics, described)],
        50: [LoadSettings.of(validated(Config, SETTINGS | {"rules": [rule]}))],
        55: [parse_change({"type": "relearn", "match": "sales"})],
        60: [parse_change({"type": "override", "match": "wait_*", "for": "1m"})],
        92: [parse_change({"type": "override", "match": "*_p50", "ignore": True})],
    }
    entries = wave(-2 * DAY, 0, SALES, step=30 * MINUTE)
    for minute in range(MINUTES):
        entries += changes.get(minute, [])
        rows = [row for row in live if (row.time_ms - START) // MINUTE == minute]
        rows = [row for row in rows if rng.random() > 0.003 or row.value != row.value]
        rows += (
            history[:3]
            if minute == 40
            else history[minute % 2 * 144 :][:144] * (minute in (56, 57))
        )
        entries += [*rows, Tick(now=START + (minute + 1) * MINUTE - 1, since=START)]
    return entries


class Shards:
    def __init__(self, count):
        self.stores, self.sharder = [MemoryStore() for _ in range(count)], Sharder(CONFIG, count)
        self.output = Output()
        self.load()

    def load(self):
        count = len(self.stores)
        self.engines = [Engine(CONFIG, store, count, n) for n, store in enumerate(self.stores)]

    def restart(self):
        for store, engine in zip(self.stores, self.engines, strict=True):
            store.write(engine.save())
        self.load()

    def take(self, rows):
        batch = Batch.of(rows)
        routes = self.sharder.route(batch)
        if routes.rows is not None:
            batch = batch.take(routes.rows)
            batch.kind[:] = routes.kind
        for number, engine in enumerate(self.engines):
            self.output += engine.take(batch.take(np.flatnonzero(routes.shards == number))).messages

    def run(self, entries, cuts=(), restarts=()):
        waiting = []
        for index, entry in enumerate(entries):
            if index in cuts or index in restarts or not isinstance(entry, Reading):
                self.take(waiting)
                waiting = []
            if index in restarts:
                self.restart()
            if isinstance(entry, Reading):
                waiting.append(entry)
            else:
                self.output += [m for engine in self.engines for m in engine.apply(entry)]
        self.take(waiting)
        return self

    def encoded(self):
        return [message.encode() for message in self.output]


@functools.cache
def undisturbed():
    return Shards(1).run(log())


def test_the_log_exercises_all_that_it_should():
    output = undisturbed().output
    firing = {(a["metric"], a["rule"], a["labels"].get("instance")) for a in output.alerts}
    assert firing >= {
        ("load", "busy", None),
        ("errors", "anomaly", None),
        ("wait_p90", "anomaly", None),
        ("wait_seconds_mean", "anomaly", "a"),
    }
    assert {instance for _, rule, instance in firing if rule == "silence"} == {"c"}
    assert {notice["kind"] for notice in output.notices} >= {"values_skipped", "series_relearned"}


@pytest.mark.parametrize("stride", [7, 23])
def test_neither_batch_cuts_nor_restarts_change_anything(stride):
    size = len(log())
    shards = Shards(1).run(log(), range(0, size, stride), range(stride, size, 5 * stride + 60))
    assert shards.encoded() == undisturbed().encoded()
    assert shards.engines[0].state.catalog.keys == undisturbed().engines[0].state.catalog.keys


def disorder(seed):
    """The log's series with any values and types, at times that wander back and forth."""
    rng, entries, now = np.random.default_rng(seed), [], START
    keys = sorted({row.series.key for row in log()[:400] if isinstance(row, Reading)})
    odd = [0, -1, 1e308, -1e308, 5e-324, np.inf, np.nan, STALE]
    for turn in range(50):
        now += int(rng.choice([MINUTE] * 12 + [0, 1, -MINUTE, -DAY, DAY]))
        for key in [key for key in keys if rng.random() < 0.95]:
            value = odd[rng.integers(len(odd))] if rng.random() < 0.03 else turn * 100.0 + len(key)
            kind = (rng.random(2) < [0.97, 0.03]).tolist()
            entries.append(Reading(Series.from_key(key), now, value, *kind))
        entries += [Tick(now=START + turn * 5 * MINUTE, since=START)] * (turn % 3 == 0)
        entries += [parse_change({"type": "relearn", "match": "*"})] * (turn == 20)
    return entries


@pytest.mark.parametrize("seed", range(3))
def test_disorder_breaks_nothing_and_leaves_the_same_state_however_it_is_cut(seed):
    entries = disorder(seed)
    whole = Shards(1).run(entries)
    cut = Shards(1).run(entries, range(0, len(entries), 13), range(5, len(entries), 301))
    assert cut.encoded() == whole.encoded()
    documents = []
    for shards in (whole, cut):
        shards.restart()
        kept = shards.stores[0].entries.items()
        documents.append({k: v for k, v in kept if k[:2] in (b"a/", b"q/", b"t/", b"k/", b"i/")})
    assert documents[0] == documents[1]


def test_several_shards_give_the_messages_of_one_and_hold_each_series_once():
    shards, [alone] = Shards(5).run(log()), undisturbed().engines
    assert sorted(shards.encoded()) == sorted(undisturbed().encoded())
    held = [(key, n) for n, each in enumerate(shards.engines) for key in each.state.catalog.keys]
    assert sorted(key for key, _ in held) == sorted(alone.state.catalog.keys)
    assert all(n in shards.sharder.candidates(Series.from_key(key)) for key, n in held)
    assert sum(each.counts["values"] for each in shards.engines) == alone.counts["values"]


def test_derived_series_and_overrides_move_to_another_number_of_shards():
    entries = [entry for entry in log() if not isinstance(entry, LoadSettings)]
    cut = len(entries) * 7 // 10
    source, targets = Shards(2).run(entries[:cut]), Shards(3)
    for engine in source.engines:
        copy_series(engine, targets.engines)
    targets.restart()
    source.output.clear()
    expected = sorted(source.run(entries[cut:]).encoded())
    assert len(expected) > 20
    assert sorted(targets.run(entries[cut:]).encoded()) == expected
