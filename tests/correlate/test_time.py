"""Shards at different speeds, late sources, history and wrong clocks."""

import pytest

from stream_detector.core.errors import RunError
from stream_detector.core.times import DAY_MS, SECOND_MS
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.correlate import sequencer
from stream_detector.correlate.correlator import Correlator
from stream_detector.correlate.evidence import Report
from tests.support.evidence import START, Stage, deviation, minute_of

NOW = START + 10 * MINUTE


def fault(stage, minute, zone="a"):
    return [deviation(series, minute) for series in stage.where("latency", zone=zone)]


def tick(stage, at_ms, shards=(0, 1)):
    for shard in shards:
        stage.send(Report(tick_ms=at_ms), shard, at_ms)


def test_a_fast_shard_does_not_decide_alone():
    stage, late_ms = Stage(shards=2), NOW + DAY_MS
    evidence = fault(stage, 10)
    stage.send(Report(evidence[:10], data_ms=NOW + 30 * MINUTE), 0, late_ms)
    tick(stage, late_ms + MINUTE, shards=[0])
    assert stage.pages == []
    stage.send(Report(evidence[10:], data_ms=NOW + MINUTE), 1, late_ms + MINUTE)
    assert [(minute_of(page), page["series"]) for page in stage.pages] == [(10, 20)]


def test_live_evidence_waits_only_for_the_next_ticks():
    stage = Stage(shards=2)
    stage.send(Report(fault(stage, 10), data_ms=NOW, tick_ms=NOW), 0, NOW)
    tick(stage, NOW + 500)
    assert stage.pages == []
    tick(stage, NOW + SECOND_MS)
    assert len(stage.pages) == 1


def test_a_shard_that_has_stalled_does_not_hold_up_live_pages():
    stage = Stage(shards=2)
    tick(stage, NOW - MINUTE)
    stage.send(Report(fault(stage, 10), data_ms=NOW), 0, NOW)
    tick(stage, NOW + SECOND_MS, shards=[0])
    assert len(stage.pages) == 1


@pytest.mark.parametrize(("age_ms", "waits_ms"), [(0, 10 * SECOND_MS), (DAY_MS, 10 * MINUTE)])
def test_without_any_tick_evidence_waits_for_a_limited_time(age_ms, waits_ms):
    stage = Stage(shards=2)
    stage.send(Report(fault(stage, 10), data_ms=NOW), 0, NOW + age_ms)
    for after_ms, pages in ((waits_ms - 1, 0), (waits_ms, 1)):
        stage.send(Report(data_ms=START), 0, NOW + age_ms + after_ms)
        assert len(stage.pages) == pages


def test_the_evidence_that_waits_is_bounded(monkeypatch):
    monkeypatch.setattr(sequencer, "MOST_WAITING", 30)
    stage = Stage(shards=2)
    stage.send(Report(fault(stage, 10) + fault(stage, 500), data_ms=NOW), 0, NOW + DAY_MS)
    assert [minute_of(page) for page in stage.pages] == [10]


def test_a_source_that_runs_minutes_late_pages_at_once():
    stage = Stage()
    stage.until(20)
    stage.take(fault(stage, 10))
    assert [minute_of(page) for page in stage.pages] == [10]


def test_the_blips_of_a_shard_that_catches_up_are_not_taken_to_coincide():
    stage = Stage()
    stage.until(40)
    stage.take(deviation(series, 5 * n) for n, series in enumerate(stage.where(host="h1")))
    assert stage.pages == []


def test_the_late_part_of_a_fault_joins_its_situation():
    stage = Stage()
    early, late = stage.where("latency", zone="a")[::2], stage.where("latency", zone="a")[1::2]
    stage.stay_off(early, 10, 30)
    stage.stay_off(late, 10, 30)
    stage.until(200)
    assert [body["series"] for body in stage.latest] == [20]


def test_a_fault_that_began_in_a_backlog_and_goes_on_live_pages_once():
    stage = Stage()
    stage.until(40)
    stage.stay_off(stage.where("latency", zone="a"), 10, 60)
    assert len(stage.pages) == 1


def test_history_beside_live_data_makes_its_own_situations():
    stage = Stage(shards=2)
    stage.send(Report(fault(stage, 10), data_ms=NOW), 0, NOW)
    tick(stage, NOW + SECOND_MS)
    first, second = fault(stage, -5000), fault(stage, -3000)
    stage.send(Report(first[:10] + second[:10]), 0, NOW + 2 * SECOND_MS)
    stage.send(Report(first[10:] + second[10:]), 1, NOW + 3 * SECOND_MS)
    tick(stage, NOW + 20 * SECOND_MS)
    assert [(minute_of(body), body["status"], body["series"]) for body in stage.latest] == [
        (10, "firing", 20),
        (-4940, "resolved", 20),
        (-3000, "firing", 20),
    ]
    tick(stage, NOW + 62 * MINUTE)
    assert {body["status"] for body in stage.latest} == {"resolved"}


def test_a_clock_that_runs_ahead_resolves_nothing():
    stage = Stage()
    stage.send(Report(fault(stage, 10), data_ms=NOW + SECOND_MS), 0, NOW + SECOND_MS)
    ahead = deviation(stage.series[0], 1000)
    stage.send(Report([ahead], data_ms=ahead.time_ms), 0, NOW + 2 * SECOND_MS)
    tick(stage, NOW + 5 * SECOND_MS, shards=[0])
    assert [body["status"] for body in stage.latest] == ["firing"]


def test_the_heartbeat_needs_a_tick_of_every_shard():
    stage = Stage(shards=2, report={"heartbeat_every": "1m"})
    for second in range(0, 300, 10):
        tick(stage, NOW + second * SECOND_MS, shards=[0, 1] if second < 150 else [0])
    assert [minute_of(notice) for notice in stage.on("notices")] == [10, 11, 12]


def test_it_goes_on_with_another_number_of_shards():
    stage = Stage(shards=2)
    stage.send(Report(fault(stage, 10), data_ms=NOW), 1)
    stage.correlator, stage.shards = Correlator(stage.config, stage.store, 1), 1
    stage.until(11)
    assert len(stage.pages) == 1


def test_a_damaged_record_is_set_aside_and_a_later_format_is_refused(caplog):
    correlator = Stage().correlator
    assert correlator.take(0, b"{") == correlator.take(0, b"[]") == []
    assert correlator.counts["unreadable"] == 2
    assert "set aside" in caplog.text
    with pytest.raises(RunError, match="format 2"):
        correlator.take(0, b'{"format": 2}')
