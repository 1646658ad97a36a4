"""Overrides and their preview, and the Health view, in the API and in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from stream_detector.core.batch import Reading
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.rejects import rejection
from tests.support.parts import wait_for
from tests.support.timeline import DAY, START, STEP, wave
from tests.web.client import Api, query
from tests.web.local import LocalWorker
from tests.web.scene import MARKUP

HOSTS = [Series("load", {"host": f"h{n}"}) for n in range(4)]
SPIKES = {3 * DAY: 2.2, 3 * DAY + 60 * STEP: 30, 3 * DAY + 120 * STEP: 0.3}
COUNTS = ("matched", "alerts_before", "alerts_after")


@pytest.fixture
def noisy(tmp_path):
    """Four series, each with a small spike, a huge one and a dip."""
    with LocalWorker(tmp_path) as worker:
        for series in HOSTS:
            worker.take(
                [
                    one._replace(value=one.value * SPIKES.get(one.time_ms - START, 1))
                    for one in wave(0, 4 * DAY, series)
                ]
            )
        yield Api(worker)


@pytest.mark.parametrize(
    ("change", "alerts"),
    [
        ({"ignore": True}, 0),
        ({"sensitivity": 0.1}, 3),
        ({"direction": "up"}, 6),
        ({"for": "9m"}, 0),
    ],
)
def test_a_preview_counts_what_would_have_fired_and_changes_nothing(noisy, change, alerts):
    override = {"match": 'load{host!="h0"}', **change}
    found = noisy.post("overrides/preview", {"override": override, "limit": 2, "points": 50})
    assert [found[name] for name in COUNTS] == [3, 9, alerts]
    assert [sum(p["was_anomaly"] for p in one["history"]) for one in found["series"]] == [3, 3]
    assert noisy.worker.changes == []


def test_an_override_is_listed_replaced_applied_and_deleted(noisy):
    noisy.post("overrides", {"match": 'load{host="h0"}', "sensitivity": 0.5})
    identity = noisy.post("overrides", {"match": 'load{host="h0"}', "ignore": True})["id"]
    [known] = noisy.get("overrides")["overrides"]
    assert (known["id"], known["selector"]) == (identity, 'load{host="h0"}')
    assert [one["ignored"] for one in noisy.get("series")["series"]] == [True, False, False, False]
    noisy.delete(f"overrides/{identity}")
    assert not noisy.get("models", **HOSTS[0]._asdict())["ignored"]
    wrong = noisy.call("POST", "overrides", {"match": "load", "for": 5})
    assert (wrong.status, wrong.body["field"]) == (400, "for")


def test_the_slider_previews_and_the_form_saves_and_edits(page, noisy):
    page.goto(f"{noisy.worker.url}/#/series{query(**HOSTS[0]._asdict(), range='week')}")
    curve = page.locator("series-curve")
    expect(curve).to_have_attribute("data-anomalies", "3")
    page.get_by_role("slider").press("Home")
    expect(page.get_by_text("Preview: 1 alert instead of 3")).to_be_visible()
    page.reload()
    for chart in (curve, page.locator("anomaly-bars")):
        expect(chart).to_have_attribute("data-anomalies", "1")
    page.get_by_role("link", name="Keep this").click()
    preview = page.get_by_role("region", name="Preview")
    expect(preview).to_contain_text("1 alert instead of 3")
    page.locator("[name=match]").fill("load")
    expect(preview).to_contain_text(re.compile("4 alerts instead of 12.*4 series"))
    assert noisy.worker.changes == []
    page.get_by_role("button", name="Save override").click()
    wait_for(lambda: noisy.get("models", **HOSTS[3]._asdict())["sensitivity"] == 0.1, "the change")

    page.get_by_role("link", name="Rules").click()
    page.get_by_role("link", name="Change").click()
    page.get_by_label("Must last for").fill("10m")
    page.get_by_role("button", name="Save override").click()
    row = page.get_by_role("region", name="Overrides").locator("tbody tr")
    expect(row).to_contain_text("Sensitivity 0.1 · Must last 10m")
    row.get_by_role("button", name="Delete").click()
    expect(row).to_have_count(0)


def test_problems_and_unused_input_are_shown(page, noisy):
    worker = noisy.worker
    assert noisy.send("GET", "/healthz").body == {"status": "ok"}
    worker.take([Reading(series, START + 1, 7.0) for series in HOSTS])
    worker.publish(rejection(Partition("metrics.x", 0), 5, "unreadable", "bad", MARKUP.encode()))
    PROBLEMS.report("input_blocked", "metrics.secret", "metrics.secret cannot be read")
    [skipped] = noisy.get("unused-input")["skipped"]
    assert (skipped["cause"], skipped["count"], skipped["sample"]["value"]) == ("late", 4, 7)
    assert noisy.send("GET", "/healthz").body["problems"] == {"input_blocked": "error"}

    page.set_viewport_size({"width": 340, "height": 700})
    page.goto(f"{worker.url}/#/health")
    expect(page.locator("#banner")).to_have_text("metrics.secret cannot be read.")
    for title, text in {
        "Problems": "metrics.secret cannot be read",
        "Rejected records": f"offset 5: bad{MARKUP}",
        "Skipped values": "load Late 4",
    }.items():
        expect(page.get_by_role("region", name=title)).to_contain_text(text)
    assert page.evaluate("document.documentElement.scrollWidth") <= 340

    PROBLEMS.report("stalled", "detect", "secret words", "stuck")
    health = noisy.send("GET", "/healthz")
    assert (health.status, health.body["error"]) == (503, "the worker has stopped working: stalled")
