import uuid

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.parts import program, wait_for
from tests.support.worker import Workers
from tests.web import scene
from tests.web.client import Api
from tests.web.fleet import lay_out
from tests.web.local import LocalWorker

_CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_PATIENCE_MS = 60_000


@pytest.fixture(scope="session")
def watching(kafka, tmp_path_factory):
    """One worker that has judged the scene. A test that changes a series makes its own."""
    cluster = Workers(kafka, f"web{uuid.uuid4().hex[:8]}", tmp_path_factory.mktemp("web"))
    cluster.settings = scene.SETTINGS
    try:
        worker = cluster.start(HTTP__MAX_SERIES_GAUGES=scene.MOST_GAUGES).wait_ready()
        kafka.create(cluster.prefix)
        kafka.send(cluster.prefix, scene.values())
        cluster.settle()
        api = Api(worker)
        for topic in ("anomalies", "alerts", "commands", "notices"):
            published = len(cluster.read(topic))
            wait_for(lambda t=topic, n=published: len(api.pages(t)) >= n, f"the log's {topic}")
        yield cluster
    finally:
        cluster.close()


@pytest.fixture(scope="session")
def api(watching):
    return Api(watching.running[0])


@pytest.fixture(scope="session")
def fleet(tmp_path_factory):
    """The API of a worker that has 600 open incidents."""
    with LocalWorker(tmp_path_factory.mktemp("fleet")) as worker:
        lay_out(worker)
        yield Api(worker)


@pytest.fixture(scope="module")  # while it lives, Playwright keeps an event loop running
def browser():
    path = program("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_CHROMIUM_FLAGS)


@pytest.fixture
def page(browser):
    """A tab, which fails its test on any script error or breach of the security policy."""
    context = browser.new_context(viewport={"width": 1280, "height": 900}, timezone_id="Asia/Tokyo")
    context.set_default_timeout(_PATIENCE_MS)
    tab, faults = context.new_page(), []
    tab.on("pageerror", lambda error: faults.append(error.stack))
    tab.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
    tab.on("dialog", lambda dialog: dialog.accept())
    yield tab
    context.close()
    assert faults == []
