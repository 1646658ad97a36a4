"""A worker beside a real Prometheus, which scrapes a real node_exporter.

Starting a worker is slow, so one story covers reloading, bands, an outage and a takeover.
"""

import json
import signal
import time
from collections import defaultdict

import pytest

from stream_detector.core.times import parse_time
from tests.support.parts import wait_for
from tests.support.prometheus import Prometheus, node_exporter

METRICS = {f"m{n}" for n in range(8)}  # enough to fall on both shards
SETTINGS = """
    rules = [{{ name = "positive", match = "m*", condition = {{ above = 0 }} }}]
    limits.max_series = 1000

    [[sources.prometheus]]
    url = "{url}"
    step = "1s"
    delay = "1s"
    history = "10m"
    labels = {{ site = "a" }}
    queries = [
        {{ query = "vector(100 + time() % 2)", metric = "steady" }},
        "node_memory_MemTotal_bytes",
        "sum(",
    ]

    [bands]
    url = "{url}/api/v1/write"
    match = "steady"
    interval = "1s"

    [[metrics]]
    match = "steady"
    silence_after = "10s"
"""


@pytest.fixture
def prometheus(tmp_path):
    with (
        node_exporter(tmp_path / "node") as node,
        Prometheus(tmp_path / "prometheus", {"node": node.address}) as server,
    ):
        yield server


def pulled(workers):
    """The seconds of each metric's values, in the order in which they were written."""
    seconds = defaultdict(list)
    records = workers.kafka.records(f"{workers.name}.submitted")
    for value in (json.loads(line) for record in records for line in record.value().splitlines()):
        seconds[value["metric"]].append(parse_time(value["timestamp"]) // 1000)
    return seconds


def wait_until_current(workers):
    moment = time.time()
    wait_for(lambda: max(pulled(workers)["steady"], default=0) > moment, "the latest step")


def alerted(workers, rule, status="firing"):
    found = workers.read("alerts")
    return {
        alert["metric"] for alert in found if (alert["rule"], alert["status"]) == (rule, status)
    }


def reload(workers, text):
    workers.settings = text
    workers.environment()
    workers.running[0].process.send_signal(signal.SIGHUP)


def check_bands(prometheus):
    bands = wait_for(lambda: prometheus.query('{__name__=~"stream_detector_band_.*"}'), "bands")
    figures = {band["metric"].pop("__name__"): float(band["value"][1]) for band in bands}
    assert [band["metric"] for band in bands] == [{"metric": "steady", "site": "a"}] * 5
    lower, expected, upper, value, significance = (
        figures[f"stream_detector_band_{name}"]
        for name in ("lower", "expected", "upper", "value", "significance")
    )
    assert lower < expected < upper
    assert value in (100, 101)
    assert 0 <= significance < 1


def check_bad_files_change_nothing(workers, worker):
    reload(workers, "[[rules]]\nnam = 'a'")
    wait_for(lambda: "rules[0].nam: unknown key; did you mean 'name'?" in worker.log, "the cause")
    reload(workers, 'presets = ["node"]')
    wait_for(lambda: "needs a restart" in worker.log, "the refusal")
    workers.kafka.send(workers.prefix, [{"metric": name, "value": 1} for name in METRICS])
    wait_for(lambda: alerted(workers, "positive") == METRICS, "the rule to hold on both shards")


def test_a_reloaded_source_gives_each_step_once_through_an_outage_and_a_takeover(
    workers, prometheus
):
    workers.kafka.create(workers.prefix)
    worker = workers.start().wait_ready()
    began, settings = time.time(), SETTINGS.format(url=prometheus.url)
    reload(workers, settings)
    wait_until_current(workers)
    check_bands(prometheus)
    assert "The change to 'limits' takes effect only at a restart" in worker.log
    assert "The query sum( fails at prometheus" in worker.log

    # A server that hangs is the harder outage: no request fails for a whole minute.
    prometheus.freeze()
    frozen = time.time()
    wait_for(lambda: alerted(workers, "source unreachable"), "the outage's alert")
    assert f"The source prometheus ({prometheus.url}) cannot be read" in worker.log
    page = wait_for(lambda: workers.read("situations"), "the outage's page")[0]
    assert page["rules"] == ["source unreachable"]
    check_bad_files_change_nothing(workers, worker)
    time.sleep(max(0, frozen + 12 - time.time()))
    prometheus.resume()
    wait_for(lambda: alerted(workers, "source unreachable", "resolved"), "the outage's end")
    assert not alerted(workers, "silence")
    assert "set aside" not in worker.log

    # The new owner has an empty disk, so it finds its place in Kafka alone. Its file lacks the
    # rule, and counts for more than what was reloaded before.
    worker.kill()
    workers.settings = settings.replace("rules = ", "# ")
    workers.start(disk="other").wait_ready()
    wait_until_current(workers)
    wait_for(lambda: alerted(workers, "positive", "resolved") == METRICS, "the rule to go")
    seconds = pulled(workers)
    assert began - 602 <= seconds["steady"][0] < frozen - 600
    for metric in ("steady", "node_memory_MemTotal_bytes"):
        assert seconds[metric] == list(range(seconds[metric][0], seconds[metric][-1] + 1))
