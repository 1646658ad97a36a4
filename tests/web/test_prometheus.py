"""/metrics and remote-write, with the real Prometheus."""

import json
import re
import subprocess
import urllib.request
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.web.prometheus import exported_labels
from tests.support.parts import free_port, program, wait_for
from tests.web import scene


@pytest.fixture
def prometheus(api, tmp_path):
    """Scrapes the worker, and writes one of the scraped series back to it. Answers queries."""
    config = {
        "global": {"scrape_interval": "1s"},
        "scrape_configs": [
            {"job_name": "own", "static_configs": [{"targets": [api.worker.listen]}]}
        ],
        "remote_write": [
            {
                "url": f"{api.worker.url}/api/v1/write",
                "queue_config": {"batch_send_deadline": "200ms"},
                "write_relabel_configs": [
                    {
                        "source_labels": ["__name__"],
                        "regex": "stream_detector_shards",
                        "action": "keep",
                    }
                ],
            }
        ],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    listen = f"127.0.0.1:{free_port()}"
    command = [program("prometheus"), f"--web.listen-address={listen}"]
    command += [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(query):
        try:
            with direct.open(f"http://{listen}/api/v1/query?query={quote(query)}") as answer:
                return json.load(answer)["data"]["result"]
        except OSError:
            return []

    with subprocess.Popen(command) as process:
        yield ask
        process.kill()


def test_prometheus_scrapes_the_worker_and_writes_to_it(api, prometheus):
    query = 'stream_detector_series_anomalous{metric="latency"}'
    [anomalous] = wait_for(lambda: prometheus(query), "a scrape")
    assert (anomalous["metric"]["host"], anomalous["value"][1]) == (scene.MARKUP, "1")

    def written():
        return api.get("series", metric="stream_detector_shards")["series"]

    [series] = wait_for(written, "a remote write")
    assert (series["labels"], series["value"]) == ({"instance": api.worker.listen, "job": "own"}, 2)


def test_promtool_finds_no_fault(api):
    text = api.worker.get("/metrics")
    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_gauges_are_the_latest_verdict_and_stay_under_the_cap(api, watching, name):
    state = api.get("models", **scene.EU_ORDERS)
    for figure in ("value", "expected", "lower", "upper", "score", "threshold"):
        assert api.worker.metric(f"series_{figure}", metric="orders", region="eu") == state[figure]
    for host in range(scene.MOST_GAUGES):
        api.post("values", scene.wave(name, {"host": str(host)}, 9, times=scene.TIMES[-300:]))
    watching.settle()
    text = api.worker.get("/metrics")
    assert text.count("stream_detector_series_score{") == scene.MOST_GAUGES
    assert api.worker.metric("series_anomalous", metric="orders", region="eu") == 1


def test_skipped_values_are_counted_by_cause(api):
    metric = api.new_series()

    def counts():
        return [api.worker.metric("skipped_values_total", cause=cause) for cause in causes]

    causes = {"duplicate": (scene.NOW, 1), "late": (scene.NOW - 86_399, 1)}
    causes["missing"] = (scene.NOW + 1, None)
    before = counts()
    api.post("values", [{"metric": metric, "timestamp": t, "value": v} for t, v in causes.values()])
    wait_for(lambda: counts() == [count + 1 for count in before], "one of each cause")


@given(st.dictionaries(st.text("a_.1ü", max_size=3) | st.just("metric"), st.text(min_size=1)))
def test_any_labels_are_exported_under_legal_names_and_none_is_lost(labels):
    exported = exported_labels({"metric": "orders"}, labels)
    assert exported.pop("metric") == "orders"
    assert all(re.fullmatch(r"(?!__)[a-zA-Z_][a-zA-Z0-9_]*", name) for name in exported)
    assert sorted(exported.values()) == sorted(labels.values())
