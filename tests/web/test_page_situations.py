"""The web UI's views of situations in Chromium, with 600 open incidents."""

import re

import pytest
from playwright.sync_api import expect

from stream_detector.controls import SituationFeedback
from stream_detector.core.times import format_time
from tests.web.client import query
from tests.web.fleet import DRIFT_AT, METRICS, MINUTE, NOW
from tests.web.scene import MARKUP

HOUR = {"start": format_time(NOW - 60 * MINUTE), "end": format_time(NOW)}


@pytest.fixture
def visit(page, fleet):
    return lambda path, **given: page.goto(f"{fleet.worker.url}/#{path}{query(**given)}")


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def drag(chart, start, end):
    """Drag between two shares of a chart's width."""
    area = chart.locator(".u-over")
    ends = [{"x": share * area.bounding_box()["width"], "y": 9} for share in (start, end)]
    area.drag_to(area, source_position=ends[0], target_position=ends[1])


def test_it_opens_on_one_situation_whose_members_are_in_order_of_onset(page, visit, fleet):
    visit("/")
    only = card(page, "Open situations").get_by_role("article")
    expect(only).to_contain_text("Critical 600 series in zone=b")
    expect(only.locator("series-curve[data-points]")).to_have_count(3)
    only.click()
    rows = card(page, "In the order in which they went wrong").locator("ol > li")
    expect(rows).to_have_count(12)
    page.get_by_role("button", name="Show 38 more").click()
    expect(rows).to_have_count(50)
    order = [METRICS.index(name) for name in rows.locator(".metric").all_text_contents()]
    assert order == sorted(order) != [order[0]] * 50
    spans = rows.locator("series-curve").evaluate_all("all => all.map(one => `${one.span}`)")
    assert len(set(spans)) == 1
    expect(card(page, "Events just before")).to_contain_text(f"{MARKUP} Deploy2 min before")

    page.get_by_role("button", name="False alarm").click()
    expect(page.locator("#toast")).to_contain_text("false alarm")
    assert fleet.worker.changes[-1] == SituationFeedback(situation="zone-b", verdict="false_alarm")
    drag(rows.first, 0.7, 0.9)
    expect(card(page, "What changed here?").locator("ol > li").first).to_contain_text("zone=b")
    card(page, "Similar situations").get_by_role("link").click()
    expect(page.get_by_role("button", name="Real")).to_have_attribute("aria-pressed", "true")
    expect(page.get_by_text("No longer kept").first).to_be_visible()


def test_a_drag_over_the_lanes_finds_a_change_that_raised_no_anomaly(page, visit):
    visit("/explore", **HOUR)
    lanes = page.locator("swim-lanes")
    expect(lanes).to_have_attribute("data-lanes", "2")
    start = (DRIFT_AT - NOW) / (60 * MINUTE) + 1
    drag(lanes, start - 0.005, start + 0.1)
    for _ in ("as it is dragged", "as the URL has it"):
        first = card(page, "What changed here?").locator("ol > li").first
        expect(first).to_contain_text(re.compile("latency_seconds host=h-060.*within its range"))
        page.reload()
    page.get_by_label("Lanes by").select_option("host")
    expect(lanes).to_have_attribute("data-lanes", "16")
    page.locator(".lane-names").get_by_role("link").first.click()
    expect(page.get_by_role("searchbox")).to_have_value(re.compile(r'^\{host="h-0\d\d"\}$'))


def test_incidents_are_searched_and_grouped_beyond_the_rows_shown(page, visit):
    visit("/")
    page.get_by_role("searchbox").fill("errors*")
    page.get_by_role("link", name="120 open incidents found").click()
    groups = card(page, "Groups").locator("tbody tr")
    expect(groups).to_have_text([re.compile("zone=b120")])
    page.get_by_label("Group by").select_option(label="Metric")
    groups.get_by_role("link", name="errors_5xx").click()
    expect(card(page, "Incidents")).to_contain_text("60 open incidents")
    card(page, "Incidents").get_by_role("link").first.click()
    page.get_by_role("link", name="What changed here?").click()
    expect(card(page, "What changed here?").locator("ol > li")).to_have_count(10)


def test_a_finger_drags_too(page, visit):
    visit("/explore", **HOUR)
    expect(page.locator("swim-lanes")).to_have_attribute("data-lanes", "2")
    box = page.locator("swim-lanes .u-over").bounding_box()
    browser = page.context.new_cdp_session(page)
    for kind, shares in [("Start", [0.7]), ("Move", [0.8]), ("Move", [0.9]), ("End", [])]:
        points = [{"x": box["x"] + share * box["width"], "y": box["y"] + 9} for share in shares]
        browser.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    expect(card(page, "What changed here?").locator("ol > li").first).to_contain_text(METRICS[0])


def test_these_views_fit_a_phone(page, visit):
    page.set_viewport_size({"width": 340, "height": 700})
    period = "/".join(HOUR.values())
    for path, parameters, text in [
        ("/", {}, MARKUP),
        ("/situations/zone-b", {}, "12 of 600 series"),
        ("/explore", HOUR | {"period": period, "by": "__name__"}, "the most unusual"),
        ("/incidents", {}, "600 open incidents"),
        ("/incidents", {"q": '{a=~"(b+)+"}'}, "=~ takes text"),
    ]:
        visit(path, **parameters)
        expect(page.get_by_role("main")).to_contain_text(text)
        expect(page.get_by_text("Loading…")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 340, path
        assert page.locator("main img").count() == 0
