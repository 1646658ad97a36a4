from importlib.resources import files
from itertools import pairwise

import numpy as np
import pytest

from stream_detector.config.root import load_config
from stream_detector.core.times import DAY_MS, MINUTE_MS, parse_time
from stream_detector.demo.shop import DEPLOY_TITLE, FAULTY_HOST, FAULTY_REGION, Shop
from stream_detector.engine.replay import Replay, Timed
from stream_detector.ingest.decoder import Decoder

CONFIG = load_config(files("stream_detector.demo") / "demo.toml")


def outputs(shop, config=CONFIG):
    payloads = [record.payload for record in shop.records(None, shop.start_ms + 80_000)]
    batch = Decoder(config.input).decode("", payloads, np.zeros(len(payloads), np.int64)).batch
    replay = Replay(config, batch, [Timed(shop.deploy(shop.start_ms + MINUTE_MS))])
    return [message for outcome in replay for message in outcome.messages]


@pytest.mark.parametrize(
    "start",
    [
        "2026-01-01T00:00:01Z",  # on a holiday, and the day after a 31st
        "2026-05-24T23:59:50Z",  # furthest from the last holiday, and across midnight
        "2027-07-31T03:48:51.466Z",
        "2028-03-01T02:30:00Z",  # after a leap day
        "2029-11-24T17:12:34Z",
    ],
)
def test_the_story_is_the_same_on_any_date(start):
    shop = Shop(parse_time(start))
    messages = outputs(shop)
    alerts = [m.body for m in messages if m.topic == "alerts"]
    past, live = alerts[:6], alerts[6:]
    assert [(alert["metric"], alert["status"]) for alert in past] == [
        ("database_load", "firing"),
        ("database_load", "resolved"),
    ] * 3
    assert parse_time(past[-1]["timestamp"]) < shop.job_ms
    assert len(live) >= 24
    assert 0 < parse_time(live[0]["timestamp"]) - shop.start_ms <= 10_000
    [total] = [alert for alert in live if alert["labels"].get("region") != FAULTY_REGION]
    assert [cause["slice"] for cause in total["causes"]] == [{"region": FAULTY_REGION}]
    assert [m.body["kind"] for m in messages if m.topic == "notices"] == ["special_model_created"]
    assert [m.body["target"] for m in messages if m.topic == "commands"] == [FAULTY_HOST]

    situations = [m.body for m in messages if m.topic == "situations"]
    course = [one for one in situations if parse_time(one["timestamp"]) > shop.start_ms]
    assert [one["status"] for one in course if one["status"] != "updated"] == ["firing"]
    assert (course[-1]["labels"], course[-1]["severity"]) == ({"region": FAULTY_REGION}, "critical")
    assert course[-1]["series"] >= 20
    assert [event["title"] for event in course[0]["events"]] == [DEPLOY_TITLE]


def test_without_the_calendar_the_holiday_is_an_alert():
    shop = Shop(parse_time("2026-06-01T12:00:00Z"))
    assert shop.holiday_name == "Memorial Day"
    days = {
        parse_time(message.body["timestamp"]) // DAY_MS * DAY_MS
        for message in outputs(shop, load_config())
        if message.body.get("metric") == "support_tickets"
    }
    assert shop.holiday_ms in days


def test_values_do_not_depend_on_when_they_are_asked_for():
    shop = Shop(start_ms := parse_time("2026-06-01T12:00:00Z"))
    cuts = [start_ms, start_ms + 1, start_ms + 2000, start_ms + 7777, start_ms + 11 * MINUTE_MS]
    in_parts = [r for span in pairwise(cuts) for r in shop.records(*span)]
    assert in_parts == shop.records(cuts[0], cuts[-1])
