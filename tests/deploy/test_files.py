"""The deployment files, held against their own tools' schemas and checks."""

import configparser
import re
import shlex
import tomllib

import pytest
import yaml

from tests.deploy.outside import DEPLOY, ROOT, Container, image_variables, passes, script
from tests.support.parts import CLI, free_port, program, wait_for
from tests.support.receivers import get_json

KUBERNETES = DEPLOY / "kubernetes"


def test_the_compose_file_fits_its_schema_and_publishes_only_on_loopback():
    schema = ("--builtin-schema", "vendor.compose-spec")
    passes(script("check-jsonschema"), *schema, "docker-compose.yml")
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    hosts = {port.split(":")[0] for service in services for port in service.get("ports", [])}
    assert hosts == {"127.0.0.1"}
    mounts = [mount.split(":")[0] for service in services for mount in service.get("volumes", [])]
    assert all((ROOT / mount).is_file() for mount in mounts if mount.startswith("."))


def test_the_image_is_not_run_as_root_and_is_built_from_files_that_reach_the_builder():
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert int(re.findall(r"^USER (\d+)", dockerfile, re.M)[-1]) > 0
    copied = " ".join(re.findall(r"^COPY (?!--from)(.+) \S+$", dockerfile, re.M)).split()
    assert sorted(copied) == sorted(re.findall(r"!(.+)", (ROOT / ".dockerignore").read_text()))
    assert all((ROOT / path).exists() for path in copied)


def test_every_health_rule_has_a_test_that_passes():
    passes(program("promtool"), "test", "rules", DEPLOY / "prometheus/rules_test.yml")
    rules = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/rules.yml").read_text())
    tested = re.findall(r"alertname: (\w+)", (DEPLOY / "prometheus/rules_test.yml").read_text())
    assert set(rules) == set(tested)


@pytest.mark.parametrize(
    ("alert", "receiver"), [("situation", "on-call"), ("heartbeat", "dead-mans-switch")]
)
def test_alertmanagers_configuration_pages_for_situations_but_not_heartbeats(alert, receiver):
    file = f"--config.file={DEPLOY / 'compose/alertmanager.yml'}"
    routed = passes(program("amtool"), "config", "routes", "test", file, f"alertname={alert}")
    assert routed.split()[0] == receiver


def test_the_kubernetes_manifests_fit_the_api():
    kustomization = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())
    paths = [KUBERNETES / name for name in kustomization["resources"]]
    output = passes(script("kubernetes-validate"), "--strict", "-k", "1.30", *paths)
    documents = sum(len(list(yaml.safe_load_all(path.read_text()))) for path in paths)
    assert output.count("passed for resource") == documents
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert kustomization["images"][0]["newTag"] == version


def test_a_pods_command_starts_and_answers_its_probes(kafka, name, tmp_path):
    workers = next(yaml.safe_load_all((KUBERNETES / "workers.yaml").read_text()))
    (spec,) = workers["spec"]["template"]["spec"]["containers"]
    mounts = {mount["name"]: mount["mountPath"] for mount in spec["volumeMounts"]}
    port, address = spec["ports"][0]["containerPort"], f"127.0.0.1:{free_port()}"
    pod = Container(
        tmp_path,
        {
            "kafka:9092": kafka.address,
            "alertmanager:9093": f"127.0.0.1:{free_port()}",
            f"0.0.0.0:{port}": address,
            f"$(POD_NAME).{workers['spec']['serviceName']}:{port}": address,
            mounts["state"]: tmp_path / "state",
        },
    )
    settings = (KUBERNETES / "worker.toml").read_text()
    pod.mount(
        {
            f"{mounts['settings']}/worker.toml": re.sub("(?m)^#.*", "", settings),
            f"{mounts['secrets']}/token": "a-token",
        }
    )
    variables = {each["name"]: each["value"] for each in spec["env"] if "value" in each}
    own = ["--name", name, "--topics", f"^{name}-in"]
    with pod.start(spec["args"] + own, image_variables() | variables):
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            url = f"http://{address}{spec[probe]['httpGet']['path']}"
            wait_for(lambda url=url: pod.process.poll() or get_json(url), probe, 240)
        assert get_json(f"http://{address}/api/v1/series") is None, "the API must need the token"
        pod.stop()


@pytest.mark.parametrize("unit", ["stream-detector.service", "stream-detector-act.service"])
def test_systemd_accepts_a_unit_and_the_product_its_command(unit, tmp_path):
    text = (DEPLOY / "systemd" / unit).read_text()
    text = text.replace("/opt/stream-detector/bin/stream-detector", shlex.join(CLI))
    (tmp_path / unit).write_text(text)
    complaints = passes(program("systemd-analyze"), "verify", tmp_path / unit)
    assert unit not in complaints
    parsed = configparser.ConfigParser(strict=False, interpolation=None)
    parsed.read_string(text)
    assert "Usage:" in passes(*shlex.split(parsed["Service"]["ExecStart"]), "--help")
