import functools

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from stream_detector.controls import Tick, parse_change
from stream_detector.core.batch import Batch, Keys, Reading
from stream_detector.core.errors import RunError
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries
from stream_detector.engine.series.sharding import Sharder
from stream_detector.engine.state.transfer import copy_series
from tests.support.timeline import (
    START,
    Output,
    Timeline,
    at,
    in_order,
    warmed_up,
    wave,
)

ACTION = {"action": "restart", "target": "web", "process": "shop"}
SETTINGS = {
    "metrics": [
        {"match": "sliced", "dimensions": ["n"]},
        {"match": "raw", "window": "1h"},
        {"match": "plain", "rollups": ["day", "week"]},
    ],
    "rules": [
        {"name": "any", "actions": [ACTION]},
        {"name": "high", "condition": {"above": 300}, "actions": [ACTION]},
        {"name": "jump", "match": "plain", "condition": {"change_percent": 60, "against": "day"}},
    ],
}
SERIES = [Series(metric, {"n": str(n)}) for metric in ("plain", "sliced", "raw") for n in range(3)]


@functools.cache
def log(seed):
    """Two weeks of untidy values, with an event and some ticks among them."""
    rng = np.random.default_rng(seed)
    rows = in_order(
        *(wave(n * DAY // 4, 14 * DAY, s, step=30 * MINUTE) for n, s in enumerate(SERIES))
    )
    entries = []
    for row in rows:
        luck, offset = rng.random(), row.time_ms - START
        factor = 6 if luck < 0.004 else np.nan if luck < 0.01 else 1
        if luck < 0.99 and not (row.series == SERIES[0] and 9 * DAY < offset < 10 * DAY):
            entries.append(row._replace(value=row.value * factor))
        if 0.98 < luck < 0.985:
            entries.append(row._replace(time_ms=row.time_ms - int(rng.integers(2)) * DAY))
        if 0.96 < luck < 0.98:
            entries.append(Tick(now=row.time_ms, since=START))
    event = {"kind": "maintenance", "match": "plain", "start": at(11 * DAY), "end": at(12 * DAY)}
    entries.insert(len(entries) // 2, parse_change(event))
    return entries


def run(entries, cuts=(), restarts=()):
    timeline, output, waiting = Timeline(**SETTINGS), Output(), []
    for index, entry in enumerate([*entries, Tick(now=START + 14 * DAY, since=START)]):
        if index in cuts or index in restarts or not isinstance(entry, Reading):
            output += timeline.engine.take(Batch.of(waiting)).messages
            waiting = []
        if index in restarts:
            timeline.restart()
        if isinstance(entry, Reading):
            waiting.append(entry)
        else:
            output += timeline.engine.apply(entry)
    return timeline, output


def picture(ask, series):
    history = ask.history(series.key, START, START + 20 * DAY, "raw")
    return ask.describe(series.key), ask.forecast(series.key, 5), history["value"].tolist()


@functools.cache
def undisturbed(seed):
    return run(log(seed))


@settings(max_examples=8, phases=[Phase.generate])
@given(st.integers(0, 2), st.integers(1, 400), st.sets(st.integers(0, 5500), max_size=6))
def test_neither_batch_cuts_nor_restarts_change_anything(seed, stride, restarts):
    expected_timeline, expected = undisturbed(seed)
    timeline, output = run(log(seed), range(0, 6000, stride + 6), restarts)
    assert [message.encode() for message in output] == [message.encode() for message in expected]
    for series in (*SERIES, Series("sliced", {})):
        assert picture(timeline.ask, series) == picture(expected_timeline.ask, series)


def test_the_log_exercises_every_kind_of_message():
    _, output = undisturbed(0)
    assert {alert["rule"] for alert in output.alerts} >= {"any", "high", "jump", "silence"}
    assert {anomaly["metric"] for anomaly in output.anomalies} == {"plain", "sliced", "raw"}
    assert output.commands
    assert output.notices


def test_series_move_whole_to_another_number_of_shards():
    entries = log(0)
    source, _ = run(entries[:-500])
    stores = [MemoryStore() for _ in range(3)]
    targets = [Engine(source.config, store, 3) for store in stores]
    copy_series(source.engine, targets)
    for store, target in zip(stores, targets, strict=True):
        store.write(target.save())
    targets = [Engine(source.config, store, 3) for store in stores]

    rest = Batch.of(entry for entry in entries[-500:] if isinstance(entry, Reading))
    rest = Batch.concat([rest, Batch.of(Reading(s, START + 14 * DAY, 5000) for s in SERIES)])
    sharder = Sharder(source.config, 3)
    shards = sharder.shards(rest.keys)[rest.series]
    output = Output(
        m for n, t in enumerate(targets) for m in t.take(rest.take(shards == n)).messages
    )
    expected = Output(source.engine.take(rest).messages)
    assert len(set(shards.tolist())) > 1
    assert len(expected.anomalies) >= 4
    assert {a["id"]: a for a in output.anomalies} == {a["id"]: a for a in expected.anomalies}
    for series, shard in zip(SERIES, sharder.shards(Keys.of([s.key for s in SERIES])), strict=True):
        assert picture(Queries(targets[shard]), series) == picture(source.ask, series)


def test_series_ids_never_change():
    assert Keys.of([Series("a", {"x": "1"}).key]).ids.tolist() == [6413714167940986680]


def test_a_state_of_a_later_format_is_refused():
    timeline = warmed_up(1)
    timeline.store.write({**timeline.engine.save(), b"format": b"3"})
    with pytest.raises(RunError, match="format 3"):
        Engine(timeline.config, timeline.store)
