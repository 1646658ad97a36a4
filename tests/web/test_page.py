"""The web UI in Chromium, against a real worker. The browser's time zone is Tokyo's."""

import re
from urllib.parse import parse_qs

import pytest
from playwright.sync_api import expect

from stream_detector.core.times import parse_time
from tests.support.parts import wait_for
from tests.web import scene
from tests.web.client import query
from tests.web.scene import BIG_SPIKE, EU_ORDERS, MARKUP, NOW, STEP, stamp


@pytest.fixture
def visit(page, api):
    def go(path, **parameters):
        page.goto(f"{api.worker.url}/#{path}{query(**parameters)}")

    return go


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def address(page):
    return {name: value for name, [value] in parse_qs(page.url.partition("?")[2]).items()}


def test_the_worst_incident_comes_first_and_leads_to_its_story(page, visit):
    visit("/")
    worst = card(page, "Open incidents").get_by_role("listitem").first
    expect(worst).to_contain_text(re.compile(r"orders region=eu.*% below"))
    worst.get_by_role("link").click()
    expect(page.locator("series-curve")).to_have_attribute("data-anomalies", "4")
    expect(card(page, "Why it fired")).to_contain_text(re.compile("Predicted.*Daily"))
    expect(card(page, "Commands")).to_contain_text(re.compile("restart checkout.*eu-shop"))
    assert "#/incidents/" in page.url


def test_search_and_its_pages_work_by_keyboard_and_are_in_the_url(page, visit):
    visit("/")
    expect(card(page, "Series").get_by_role("table")).to_be_visible()
    page.keyboard.press("/")
    page.keyboard.type("disk host=db")
    expect(card(page, "Series")).to_contain_text(f"{scene.FILLERS} series found")
    card(page, "Series").get_by_role("button", name="Next page").press("Enter")
    expect(card(page, "Series")).to_contain_text("host=db08")
    page.reload()
    expect(card(page, "Series")).to_contain_text("host=db08")
    page.get_by_role("searchbox").press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.get_by_role("heading", level=1)).to_have_text("disk host=db08")
    expect(page.get_by_text("Warming up: 3 values so far")).to_be_visible()
    page.go_back()
    page.get_by_role("searchbox").fill("no such thing")
    expect(page.get_by_text("No series fits this search")).to_be_visible()


def test_the_slider_redraws_the_curve_the_histogram_and_the_list(page, visit):
    visit("/series", **EU_ORDERS, range="week")
    curve, bars = page.locator("series-curve"), page.locator("anomaly-bars")
    rows = card(page, "Automatic anomalies").locator("tbody tr")
    expect(curve).to_have_attribute("data-anomalies", "6")
    expect(bars).to_have_attribute("data-anomalies", "7")
    expect(rows).to_have_count(6)
    page.get_by_role("slider").press("Home")
    for _ in ("as it is set", "as the URL has it"):
        expect(curve).to_have_attribute("data-anomalies", "1")
        expect(bars).to_have_attribute("data-anomalies", "2")  # a rule's passes at any setting
        expect(rows).to_have_count(1)
        page.reload()


def test_a_bar_lists_its_period_in_groups_and_a_slice_can_be_saved(page, visit):
    visit("/anomalies", metric="orders", start=stamp(BIG_SPIKE - 1800), end=stamp(BIG_SPIKE + 1800))
    bars = page.locator("anomaly-bars")
    expect(bars).to_have_attribute("data-anomalies", "3")
    bars.locator(".u-over").click()
    expect(page.get_by_role("heading", name="Anomalies, ")).to_be_visible()
    expect(card(page, "Rule-based anomalies")).to_contain_text("too many orders")
    automatic = card(page, "Automatic anomalies")
    expect(automatic).to_contain_text(re.compile(r"Value.*Expected range.*Change.*Significance"))
    page.get_by_label("Group by").select_option(label="region")
    groups = card(page, "Groups").locator("tbody tr")
    expect(groups).to_have_count(2)
    page.get_by_label("Group by").select_option(label="Metric")
    expect(groups.get_by_role("cell")).to_contain_text(["orders", "2", "3"])

    button(page, "Clear").click()
    bars.press("Home")
    bars.press("Enter")
    assert address(page)["bar"].startswith(stamp(BIG_SPIKE))

    row = automatic.get_by_role("row").filter(has_text="region=us")
    row.get_by_role("button", name="Save view").click()
    row.get_by_role("link", name="orders").click()
    expect(page.locator("series-curve")).to_have_attribute("data-anomalies", "1")
    visit("/")
    page.get_by_role("group", name="Saved views").get_by_role("link").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("orders region=us")


def test_ranges_zoom_and_back(page, visit):
    visit("/series", **EU_ORDERS)
    curve = page.locator("series-curve")
    expect(curve).to_have_attribute("data-points", "97")
    expect(card(page, "Values").get_by_text("Forecast", exact=True)).to_be_visible()
    button(page, "Month").click()
    expect(page.get_by_text("Hourly means")).to_be_visible()
    button(page, "Week").click()
    expect(curve).to_have_attribute("data-points", "673")
    area = curve.locator(".u-over")
    area.drag_to(area, source_position={"x": 100, "y": 50}, target_position={"x": 300, "y": 50})
    expect(curve).to_have_attribute("data-points", re.compile(r"^1[34]\d$"))
    assert {"start", "end"} <= set(address(page))
    page.go_back()
    expect(page.locator("series-curve")).to_have_attribute("data-points", "673")
    page.locator("series-curve").press("Home")
    expect(page.locator("series-curve .tip")).to_contain_text("Expected")


def test_an_aggregate_shows_its_cause_and_suggests_a_slice(page, visit):
    visit("/series", metric="revenue")
    expect(card(page, "Values")).to_contain_text("Drill-down suggestion")
    page.get_by_role("link", name="Look at country=mt platform=web").click()
    expect(page.get_by_role("heading", level=1)).to_have_text("revenue country=mt platform=web")
    page.get_by_role("link", name="revenue", exact=True).click()
    page.get_by_role("link", name="Open incident").click()
    expect(card(page, "Which slices caused it")).to_contain_text("country=de platform=ios")


def test_it_updates_live_and_takes_feedback(page, visit, api):
    metric = api.new_series(times=scene.TIMES[-700:-4])
    visit("/series", metric=metric)
    expect(card(page, "Incidents")).to_contain_text("No incidents so far")
    api.post("values", scene.wave(metric, {}, 300, times=range(scene.OUTAGE, NOW + 1, STEP)))
    expect(page.locator("series-curve")).to_have_attribute("data-anomalies", "4")
    card(page, "Incidents").get_by_role("link").click()
    for verdict in ("Real", "False alarm"):
        button(page, verdict).click()
        expect(button(page, verdict)).to_have_attribute("aria-pressed", "true")
        expect(button(page, verdict)).to_be_focused()
    expect(page.get_by_text("Resolved", exact=True)).to_be_visible()
    button(page, "Undo").click()
    expect(button(page, "False alarm")).to_have_attribute("aria-pressed", "false")

    visit(f"/incidents/{api.new_incident()['id']}")
    button(page, "New normal").click()
    expect(card(page, "Timeline")).to_contain_text("accepted as the new normal")


def test_the_maintenance_form(page, visit, api):
    metric = api.new_series()
    visit("/series", metric=metric)
    page.get_by_role("link", name="Add maintenance").click()
    page.get_by_label("Title").fill(MARKUP)
    page.get_by_label("Start (").fill("2030-01-01T09:00")
    button(page, "Add window").click()
    expect(page.get_by_label("End (")).to_have_attribute("aria-invalid", "true")
    page.get_by_label("End (").fill("2030-01-01T10:00")
    button(page, "Add window").click()
    [event] = wait_for(lambda: api.get("events", metric=metric)["events"], "the event")
    assert parse_time(event["start"]) == parse_time("2030-01-01T09:00:00+09:00")
    expect(page.get_by_role("heading", level=1)).to_have_text(metric)

    visit("/events")
    row = page.get_by_role("row").filter(has_text=metric)
    expect(row).to_contain_text(f"{MARKUP} maintenanceUpcoming1 Jan 2030 09:00 – 10:00")
    page.locator("#zone").click()
    expect(row).to_contain_text("00:00 – 01:00")
    row.get_by_role("button", name="Delete").click()
    expect(row).to_have_count(0)


def test_the_rule_form(page, visit, api, name):
    visit("/rules/new")
    page.get_by_label("Name").fill(name)
    page.get_by_label("Metric").fill(f"{name}*")
    page.get_by_label("Alert when").select_option("change")
    page.get_by_role("combobox", name="Direction").select_option("down")
    page.get_by_label("By more than").fill("10")
    page.get_by_label("Compared with").select_option("week")
    page.get_by_label("Schedule").fill("every Saturday")
    page.get_by_label("Action").fill("restart")
    page.get_by_label("Process").fill("shop")
    button(page, "Add rule").click()
    expect(page.get_by_label("Host")).to_be_focused()
    page.keyboard.type("web1\n")
    row = page.get_by_role("row").filter(has_text=name)
    expect(row).to_contain_text("over 10% below a week earlierevery Saturdayrestart shop on web1")
    row.get_by_role("button", name="Delete").click()
    expect(row).to_have_count(0)


def test_the_special_model_form(page, visit, api):
    visit("/series", metric=api.new_series())
    page.get_by_role("link", name="Add special model").click()
    page.get_by_label("Schedule").fill("every Sunady")
    page.keyboard.press("Enter")
    expect(page.get_by_text("did you mean 'Sunday'")).to_be_visible()
    page.get_by_label("Schedule").fill("every Sunday 10:00-14:00")
    page.keyboard.press("Enter")
    expect(card(page, "Special models")).to_contain_text("Sunday 10:00-14:00")
    button(page, "Week").click()
    expect(card(page, "Values")).to_contain_text("Special time")
    card(page, "Special models").get_by_role("button", name="Delete").click()
    expect(card(page, "Special models")).to_contain_text("None.")


def test_looking_back(page, visit):
    visit("/series", **EU_ORDERS)
    page.get_by_label("Method").select_option("vote")
    button(page, "Analyze").click()
    expect(card(page, "Look back")).to_contain_text("by the method vote")
    expect(card(page, "Look back").locator("canvas")).to_be_visible()


def test_every_view_fits_a_phone_in_the_dark_and_shows_markup_as_text(page, visit, api):
    page.set_viewport_size({"width": 340, "height": 700})
    page.emulate_media(color_scheme="dark")
    series = {"metric": "latency", "labels": {"host": MARKUP}}
    views = [
        ("/", {"q": "latency"}, MARKUP),
        ("/series", series, "Automatic"),
        (f"/incidents/{api.open_incident(**series)['id']}", {}, MARKUP),
        ("/anomalies", series | {"group": "label:host"}, "Highest significance"),
        ("/rules", {}, "orders are down"),
        ("/rules/new", series, "Add a rule"),
        ("/events/new", series, "Add a maintenance window"),
        ("/special-models/new", series, MARKUP),
        ("/series", {"metric": "revenue"}, "Drill-down suggestions"),
        ("/series", {"metric": "disk"}, f"{scene.FILLERS} series found"),
        ("/series", {"metric": MARKUP}, f"There is no series {MARKUP}"),
        ("/series", {"metric": "orders", "labels": "{"}, "are not JSON"),
        ("/incidents/unheard-of", {}, "The log has no incident"),
        ("/nowhere", {}, "There is no such view"),
    ]
    for path, parameters, text in views:
        visit(path, **parameters)
        expect(page.get_by_role("main")).to_contain_text(text)
        expect(page.get_by_text("Loading…")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 340, path
        assert page.locator("main img").count() == 0
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 18, 24)")
