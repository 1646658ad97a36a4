"""Documents and records as format 1 stored them."""

import struct

from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.engine.engine import Engine
from stream_detector.engine.series.activity import UNKNOWN_TIME, unpack_activity
from tests.support.timeline import START, STEP, Timeline, readings


def load(timeline, key, document):
    timeline.store.write(timeline.engine.save() | {key: document.encode()})
    timeline.engine = Engine(timeline.config, timeline.store)


def test_activity_gains_its_new_fields():
    record = struct.pack("<5q9df3?x", 9, 8, 7, 6, 5, *range(9), 0.5, True, False, True)
    [activity] = unpack_activity(record)
    assert activity.item()[:18] == (9, 8, 7, 6, 5, *range(9), 0.5, True, False, True)
    assert (activity["usable_ms"], activity["ended"]) == (UNKNOWN_TIME, False)


def test_an_open_round_goes_on_and_waits_for_the_slices_of_its_past():
    timeline = Timeline(metrics=[{"match": "m", "dimensions": ["n"]}])
    slices = [Series("m", {"n": n}) for n in "abc"]
    a, b, c = (series.key.decode().replace('"', '\\"') for series in slices)
    past = ", ".join([f'{{"values": {{"{a}": 1, "{b}": 10, "{c}": 100}}, "divisors": {{}}}}'] * 3)
    load(
        timeline,
        b"a/" + Series("m", {}).key,
        f'[{{"is_ratio": false, "step_ms": {STEP}, "start_ms": {START}, "heard_ms": 5,'
        f' "expected": 3, "open": {{"values": {{"{a}": 2}}, "divisors": {{}}}}, "odd": [],'
        f' "stood_in": [], "past": [{past}]}}]',
    )
    assert [group.arrived_ms for group in timeline.engine.state.aggregates.groups.values()] == [5]
    timeline.take(readings([20], series=slices[1]), readings([200], series=slices[2]))
    assert timeline.values(Series("m", {})) == [(0, 222)]


def test_an_open_window_keeps_its_clock():
    timeline, series = Timeline(defaults={"window": "1m"}), Series("m", {})
    timeline.take(readings([1], series=series))
    load(
        timeline,
        b"w/" + series.key,
        f'[{{"closed_ms": null, "newest_ms": {START}, "heard_ms": {START}, "counter": false,'
        f' "totals": {{"{START}": [7.0, 2]}}}}]',
    )
    timeline.tick(MINUTE + 10_000)
    assert timeline.values(series) == [(0, 7)]
