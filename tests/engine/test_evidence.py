"""From values, through the engine's evidence, to pages."""

import numpy as np
import pytest

from stream_detector.config.root import Config
from stream_detector.controls import parse_change
from stream_detector.core.series import Series
from stream_detector.core.store import MemoryStore
from stream_detector.core.times import MINUTE_MS as MINUTE
from stream_detector.correlate.evidence import decode_report
from stream_detector.engine.engine import Engine
from stream_detector.engine.evidence.surprise import BASELINE
from stream_detector.engine.replay import Timed
from tests.support.evidence import START, fleet, minute_of
from tests.support.fleets import Fleet

DAY = 1440
AT = 4 * DAY + 600


def servers(hosts=12, days=5, **options):
    return Fleet(fleet(hosts), days, **options)


def test_each_fault_of_a_noisy_fleet_pages_once_in_its_place():
    made = servers(24, 6, blips_a_week=1)
    made.scale(3 * DAY, 40, 3, "latency", "errors", zone="b")
    made.scale(4 * DAY, 60, 0.3, "requests", service="s2")
    made.scale(4 * DAY, 60, 2, "cpu", "load", "memory", host="h0")
    made.scale(4 * DAY + 600, 120, np.nan, host="h7")
    made.scale(5 * DAY, 180, 2, "memory", host="h9")
    pages = made.pages(silence=True)
    starts = [3 * DAY, 4 * DAY, 4 * DAY, 4 * DAY + 600, 5 * DAY]
    assert [minute_of(page, "started_at") for page in pages] == starts
    assert all(minute_of(page) <= start + 20 for page, start in zip(pages, starts, strict=True))
    assert [page["labels"].get("host") or page["labels"] for page in pages] == [
        {"zone": "b"},
        {"service": "s2"},
        "h0",
        "h7",
        "h9",
    ]
    member = pages[0]["members"][0]
    assert member["incident"]
    assert member["reason"]


def slightly_off(**options):
    return servers(48, **options).scale(AT, 5, 1.085, "cpu", "load", "memory", "errors", zone="a")


def test_a_shift_that_most_series_hide_in_their_band_pages():
    (page,) = slightly_off().pages()
    assert page["labels"] == {"zone": "a"}
    assert sum(member["incident"] is None for member in page["members"]) > len(page["members"]) / 2


@pytest.mark.parametrize(
    "defaults",
    [{"direction": "down"}, {"min_relative_deviation": 0.2}, {"sensitivity": 0.5}, {"for": "20m"}],
)
def test_what_the_user_has_quietened_gives_no_evidence(defaults):
    assert slightly_off().pages(defaults=defaults) == []


@pytest.mark.parametrize("effect", ["suppress", "widen"])
def test_events_quieten_evidence(effect):
    event = parse_change({"kind": "test", "effect": effect, "start": START + AT * MINUTE})
    assert slightly_off().pages([Timed(event)]) == []


def test_series_that_often_misbehave_say_little():
    made = servers().scale(AT, 5, 1.6, host="h1")
    assert len(made.pages()) == 1
    rng = np.random.default_rng(0)
    for series in made.series[6:12]:
        for minute in rng.choice(np.arange(0, AT - 60, 5), 40, replace=False):
            made.scale(minute, 5, 1.6, series.metric, host="h1")
    assert [page for page in made.pages() if minute_of(page) > DAY] == []


@pytest.mark.parametrize(("minute", "pages"), [(60, 0), (2 * DAY, 1)])
def test_young_series_count_for_less(minute, pages):
    made = servers(4, 3, step=1).scale(minute, 1, 2, "cpu", "load", "memory", host="h1")
    assert len(made.pages()) == pages


def test_copies_of_one_quantity_are_one_witness():
    made = servers().scale(AT, 5, 2, host="h1")
    made.values[:, 7:12] = made.values[:, 6:7] * np.arange(2, 7)
    assert made.pages() == []


@pytest.mark.parametrize(("factor", "pages"), [(1.15, 0), (2, 1)])
def test_a_lone_series_pages_only_if_it_is_far_off(factor, pages):
    assert len(servers().scale(AT, 40, factor, "cpu", host="h1").pages()) == pages


def test_a_series_that_has_been_off_before_must_stay_off_for_longer():
    made = servers(days=8).scale(4 * DAY, 90, 3, "cpu", host="h1")
    first, second = made.scale(7 * DAY + 400, 90, 3, "cpu", host="h1").pages()
    assert minute_of(second) - (7 * DAY + 400) > minute_of(first) - 4 * DAY


def test_a_rule_and_feedback_on_its_situation_go_all_the_way():
    made = servers().scale(AT, 300, 3, "cpu", host="h1")
    rules = [{"name": "hot", "match": "cpu", "severity": "critical", "condition": {"above": 160}}]
    (page,) = made.pages(rules=rules)
    assert (minute_of(page), page["severity"], page["rules"]) == (AT, "critical", ["hot"])
    given = {"type": "situation_feedback", "situation": page["situation"], "verdict": "false_alarm"}
    messages = made.messages([Timed(parse_change(given), START + (AT + 60) * MINUTE)], rules=rules)
    ends = [b for topic, b in messages if b.get("status") == "resolved" and minute_of(b) <= AT + 60]
    assert [body.get("rule", "the situation") for body in ends] == ["the situation", "hot"]


@pytest.mark.parametrize("factor", [np.nan, 3])
def test_a_fault_that_outlasts_the_maintenance_added_to_it_pages_again(factor):
    made = servers().scale(AT, 300, factor, host="h1")
    start, end = (START + (AT + minutes) * MINUTE for minutes in (60, 120))
    event = parse_change({"kind": "maintenance", "start": start, "end": end})
    messages = made.messages([Timed(event, start)], silence=True)
    changes = [
        (body["status"], (minute_of(body) - AT + 5) // 60)
        for topic, body in messages
        if topic == "situations" and body["status"] != "updated"
    ]
    assert changes == [("firing", 0), ("resolved", 1), ("firing", 2), ("resolved", 6)]


def test_cuts_and_restarts_change_no_evidence():
    batch = servers(2, 3, blips_a_week=20).scale(2 * DAY, 60, 3, host="h1").batch()

    def evidence(cuts):
        store, found = MemoryStore(), []
        for first, last in zip([0, *cuts], [*cuts, len(batch)], strict=True):
            engine = Engine(Config(), store)
            engine.take(batch.take(slice(first, last)))
            found += [e for r in engine.drain_evidence() for e in decode_report(r.data).evidence]
            store.write(engine.save())
        return found

    cuts = sorted(np.random.default_rng(0).choice(len(batch), 20, replace=False).tolist())
    assert evidence(cuts) == evidence([]) != []


@pytest.mark.parametrize("extreme", [1e308, -1e308, 5e-324, 0.0])
def test_extreme_values_give_evidence_that_can_be_written(extreme):
    made = Fleet([Series("x", {}), Series("y", {})], 2)
    made.values[300::7], made.values[301::7] = extreme, -extreme
    assert all(np.isfinite(page["score"]) for page in made.pages())


def test_a_series_baseline_fits_its_share_of_the_state():
    assert BASELINE.dtype.itemsize <= 320
