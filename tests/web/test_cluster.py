"""Workers as they come and go, behind a token."""

import re

from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from tests.support.parts import free_port, wait_for
from tests.web import scene
from tests.web.client import Api

TOKEN = "open sesame"
HOSTS = [f"h{number}" for number in range(8)]


def gauged_hosts(worker):
    return {
        sample.labels["host"]
        for family in text_string_to_metric_families(worker.get("/metrics"))
        for sample in family.samples
        if sample.name == "stream_detector_series_expected"
    }


def test_two_workers_answer_for_the_cluster_and_say_when_a_shard_is_missing(workers, page):
    # The group must not notice the kill while the test looks at what is missing.
    workers.variables |= {"KAFKA__SESSION_TIMEOUT": "2m", "KAFKA__SHARDS": 2}
    workers.variables |= {"HTTP__TOKEN": TOKEN, "HTTP__PUBLIC_METRICS": "true"}
    workers.settings = "[defaults]\nsilence = false"
    first = Api(workers.start().wait_ready(), TOKEN)

    check_token(first)
    page.goto(f"{first.worker.url}/#/events")
    sign_in(page)
    expect(page.get_by_text("No events")).to_be_visible()
    page.get_by_role("link", name="Situations").click()
    expect(page.get_by_text("No series yet")).to_be_visible()
    expect(page.get_by_text("No open situations", exact=True)).to_be_visible()

    times = scene.TIMES[-300:]
    first.post("values", [v for h in HOSTS for v in scene.wave("load", {"host": h}, 9, {}, times)])
    workers.settle()
    assert gauged_hosts(first.worker) == set(HOSTS)

    second = Api(workers.start("other disk").wait_ready(), TOKEN)
    wait_for(lambda: [w.metric("owned_shards") for w in workers.running] == [1, 1], "a shard each")
    for api in (first, second):
        wait_for(lambda api=api: api.get("series")["total"] == len(HOSTS), "all series")
    stayed, moved = gauged_hosts(first.worker), gauged_hosts(second.worker)
    assert stayed
    assert moved == set(HOSTS) - stayed != set()
    assert first.pages("series", limit=3) == second.pages("series", limit=5)
    for route in ("models", "history", "forecast"):
        for host in (min(stayed), min(moved)):
            series = {"metric": "load", "labels": {"host": host}}
            assert first.get(route, **series) == second.get(route, **series)

    second.worker.kill()
    partial = first.get("series")
    assert {one["labels"]["host"] for one in partial["series"]} == stayed
    [missing] = partial["missing_shards"]
    assert first.get("incidents")["missing_shards"] == [missing]
    lost = first.call("GET", "forecast", metric="load", labels={"host": min(moved)})
    assert (lost.status, lost.body["missing_shards"]) == (503, [missing])
    expect(page.locator("#banner")).to_contain_text(f"No answer from shard {missing}")
    expect(page.get_by_text("No open situations are known")).to_be_visible()

    first.worker.kill()
    expect(page.locator("#pulse")).to_have_text("Offline")
    expect(page.get_by_role("link", name=f"load host={min(stayed)}")).to_be_visible()


def check_token(api):
    for path, operations in api.document["paths"].items():
        for method in operations:
            is_open = path in ("/healthz", "/readyz", "/metrics")
            for given in (None, "Bearer wrong"):
                target, headers = re.sub("[{}]", "", path), {"Authorization": given}
                answer = api.send(method.upper(), target, None, headers)
                assert answer.status == (200 if is_open else 401), path
    for path in ("/", "/openapi.json", "/static/js/main.js", "/internal/1/ask"):
        assert api.send("GET", path, None, {"Authorization": None}).status == 401


def sign_in(page):
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_text("That is not the token")).to_be_visible()
    page.get_by_label("Token").fill(TOKEN)
    page.keyboard.press("Enter")


def test_without_kafka_nothing_is_accepted_and_nothing_is_called_quiet(workers, page):
    worker = workers.start(BROKER=f"127.0.0.1:{free_port()}", HTTP__TOKEN=TOKEN)
    api = Api(worker, TOKEN)
    assert api.send("GET", "/readyz").status == 503
    assert api.send("GET", "/metrics", None, {"Authorization": None}).status == 401
    assert b"stream_detector_ready 0" in api.send("GET", "/metrics").body
    refused = api.call("POST", "values", {"metric": "orders", "value": 1})
    assert (refused.status, refused.headers["Retry-After"]) == (503, "2")
    assert api.get("series")["missing_shards"] == [0, 1]

    page.goto(worker.url)
    sign_in(page)
    expect(page.locator("#pulse")).to_have_text("Not watching")
    page.get_by_role("link", name="Rules").click()
    expect(page.get_by_text("This cannot be shown").first).to_be_visible()
    assert TOKEN not in worker.log
