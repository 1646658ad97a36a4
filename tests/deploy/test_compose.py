"""docker-compose.yml with its own commands and files, each container as a process. No Grafana."""

import contextlib
import json
import re
import subprocess
import tomllib
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
import yaml

from tests.deploy.outside import DEPLOY, ROOT, Container, image_variables
from tests.support.kafka import Broker
from tests.support.parts import free_port, program, wait_for
from tests.support.receivers import Alertmanager, get_json

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DASHBOARD = json.loads((DEPLOY / "grafana/stream-detector.json").read_text())
# Metrics that have series only while something is wrong.
OCCASIONAL = re.compile(r"stream_detector_(problem_since|situation)_\w+")
WORKERS = ("worker-1", "worker-2")


def mounted(service):
    """The text of each file that a service mounts, by its path in the container."""
    pairs = [mount.split(":")[:2] for mount in SERVICES[service].get("volumes", [])]
    return {inside: (ROOT / source).read_text() for source, inside in pairs if source[0] == "."}


def kafka_broker(folder, inside):
    """The image turns KAFKA_A_B into the property a.b."""
    outside, controller = (f"127.0.0.1:{free_port()}" for _ in range(2))
    moved = {"kafka:19092": inside, "127.0.0.1:9092": outside, "kafka:19093": controller}
    moved |= {"//:19092": f"//{inside}", "//:9092": f"//{outside}", "//:19093": f"//{controller}"}
    container = Container(folder, moved | {"/var/lib/kafka/data": folder / "data"})
    properties = [
        f"{key.removeprefix('KAFKA_').lower().replace('_', '.')}={container.translate(value)}"
        for key, value in SERVICES["kafka"]["environment"].items()
    ]
    return Broker(folder, *properties, port=int(outside.rpartition(":")[2]))


def product(service, folder, addresses):
    own = {"/var/lib/stream-detector": folder / service / "state"}
    own["0.0.0.0:6066"] = addresses.get(f"{service}:6066", "127.0.0.1:0")
    container = Container(folder / service, addresses | own)
    container.mount(mounted(service))
    variables = image_variables() | SERVICES[service].get("environment", {})
    return container.start(SERVICES[service]["command"], variables)


@contextlib.contextmanager
def prometheus(folder, addresses):
    container = Container(folder, addresses | {"=/prometheus": f"={folder / 'data'}"})
    container.mount(mounted("prometheus"))
    command = [
        program("prometheus"),
        *map(container.translate, SERVICES["prometheus"]["command"]),
        container.translate("--web.listen-address=prometheus:9090"),
        "--log.level=error",
    ]
    with subprocess.Popen(command) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compose")
    names = ("kafka:19092", "worker-1:6066", "worker-2:6066", "prometheus:9090")
    addresses = {name: f"127.0.0.1:{free_port()}" for name in names}
    alertmanager = Alertmanager(folder / "alertmanager", config=DEPLOY / "compose/alertmanager.yml")
    addresses["alertmanager:9093"] = alertmanager.address
    with contextlib.ExitStack() as running:
        running.enter_context(kafka_broker(folder / "kafka", addresses["kafka:19092"]))
        running.enter_context(alertmanager)
        running.enter_context(prometheus(folder / "prometheus", addresses))
        products = [
            running.enter_context(product(service, folder, addresses))
            for service in (*WORKERS, "producer")
        ]

        def get(service, path, **query):
            assert [each.process.poll() for each in products] == [None] * 3
            return get_json(f"http://{addresses[service]}{path}?{urlencode(query)}")

        def ask(expression):
            answer = get("prometheus:9090", "/api/v1/query", query=expression)
            return answer and answer["data"]["result"]

        def declares(metric):
            def metadata():
                return get("prometheus:9090", "/api/v1/metadata", metric=metric)["data"]

            return wait_for(metadata, metric)

        yield SimpleNamespace(get=get, ask=ask, declares=declares, alertmanager=alertmanager)
        for each in products:
            each.stop()


def test_the_sample_producers_outage_reaches_alertmanager_and_both_workers(stack):
    def shown(**labels):
        every = [alert["labels"] for alert in stack.alertmanager.alerts()]
        return [each for each in every if labels.items() <= each.items()]

    outage = wait_for(lambda: shown(alertname="situation", severity="critical"), "the outage", 280)
    path = f"/api/v1/situations/{outage[0]['situation']}"
    for worker in WORKERS:
        wait_for(lambda w=worker: stack.get(f"{w}:6066", path), worker)
    assert shown(alertname="anomaly") == []
    wait_for(lambda: shown(alertname="heartbeat"), "a heartbeat", 180)
    wait_for(lambda: stack.ask("count(stream_detector_owned_shards == 4) == 2"), "shared shards")


def test_every_query_of_the_dashboard_answers(stack):
    def filled(expression):
        for name, value in values.items():
            expression = expression.replace(f"${name}", value)
        return expression

    values = {"__rate_interval": "1m", "__range": "1h", "labels": ""}
    for variable in [v for v in DASHBOARD["templating"]["list"] if v["type"] == "query"]:
        selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        found = wait_for(lambda s=selector: stack.ask(filled(s)), selector)
        values[variable["name"]] = found[0]["metric"][label]
    queries = [each["expr"] for panel in DASHBOARD["panels"] for each in panel.get("targets", [])]
    assert queries
    for query in queries:
        if occasional := OCCASIONAL.search(query):
            assert stack.ask(filled(query)) is not None
            assert stack.declares(occasional[0])
        else:
            found = wait_for(lambda q=query: stack.ask(filled(q)), query)
            assert len(found) == 1 or "topk(1," not in query


def test_the_health_rules_read_metrics_that_exist_and_none_fires(stack):
    (group,) = wait_for(lambda: stack.get("prometheus:9090", "/api/v1/rules"), "rules")["data"][
        "groups"
    ]
    text = " ".join(rule["query"] for rule in group["rules"])
    for selector in set(re.findall(r"(?:stream_detector_|process_|up\b)\w*(?:{[^}]*})?", text)):
        if occasional := OCCASIONAL.search(selector):
            assert stack.declares(occasional[0])
        else:
            wait_for(lambda s=selector: stack.ask(s), selector)
    assert stack.ask('ALERTS{alertstate="firing"}') == []


def test_grafana_is_pointed_at_prometheus_and_at_the_dashboard():
    files = mounted("grafana")
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert json.loads(files.pop(home)) == DASHBOARD
    provisioned = {path.split("/")[-2]: yaml.safe_load(text) for path, text in files.items()}
    assert provisioned["datasources"]["datasources"][0]["url"] == "http://prometheus:9090"
    assert home.startswith(provisioned["dashboards"]["providers"][0]["options"]["path"] + "/")


def test_the_workers_know_the_sample_metrics_as_the_demos_worker_does():
    ours = tomllib.loads((DEPLOY / "compose/worker.toml").read_text())
    demos = tomllib.loads((ROOT / "stream_detector/demo/demo.toml").read_text())
    assert (ours["metrics"], ours["rules"]) == (demos["metrics"], demos["rules"])
