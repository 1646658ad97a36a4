"""`pull` against the real Prometheus, and against a stand-in for the ways that servers fail."""

import base64
import itertools
import json
import math
import ssl
import time

import pytest
import trustme
from click.testing import CliRunner

from stream_detector.cli.main import main
from stream_detector.core.times import parse_time
from stream_detector.sources.metrics import client, puller
from tests.support.parts import free_port
from tests.support.prometheus import Prometheus, answer, stand_in

NOW = int(time.time()) // 60 * 60
# It reaches into the future, so that "up to now" has values however late a test runs.
MINUTES = range(NOW - 9 * 86400, NOW + 7200, 60)


def wave(second):
    return round(100 + 30 * math.sin(second / 86400 * 2 * math.pi), 3)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    history = {
        'orders{region="eu"}': [(t, wave(t)) for t in MINUTES],
        'orders{region="us"}': [(t, 2 * wave(t)) for t in MINUTES],
        'sent_total{region="eu"}': [(t, t - MINUTES[0]) for t in MINUTES[-600:]],
        'up{instance="old"}': [(t, 1) for t in range(NOW - 7200, NOW - 3600, 60)],
    }
    flags = ["--query.max-samples=20000"]
    with Prometheus(tmp_path_factory.mktemp("prometheus"), history=history, flags=flags) as server:
        yield server


def pull(url, *arguments, env=None):
    return CliRunner().invoke(main, ["pull", "--url", url, *map(str, arguments)], env=env)


def values(result):
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def seconds(rows):
    return [parse_time(row["timestamp"]) // 1000 for row in rows]


def test_more_points_than_one_answer_holds_come_once_each_and_in_time_order(prometheus):
    rows = values(pull(prometheus.url, "--query", "orders", "--since", "8d", "--step", "1m"))
    assert seconds(rows) == sorted(seconds(rows))
    europe = [row for row in rows if row["labels"] == {"region": "eu"}]
    times = seconds(europe)
    assert times == list(range(times[-1] - 8 * 86400, times[-1] + 1, 60))
    assert times[-1] >= NOW
    assert len(rows) == 2 * len(europe) > 2 * 11_000
    assert [row["value"] for row in europe] == [wave(t) for t in times]
    assert {row["metric"] for row in rows} == {"orders"}


def test_a_window_that_is_too_much_for_the_server_is_split(prometheus):
    heavy = "avg(avg_over_time(orders[10m]) + on(region) orders)"
    rows = values(pull(prometheus.url, "--query", heavy, "--since", "4h", "--step", "1s"))
    assert seconds(rows) == list(range(seconds(rows)[0], seconds(rows)[0] + 4 * 3600 + 1))


def test_a_large_history_gets_a_longer_step_and_says_so(prometheus, monkeypatch):
    monkeypatch.setattr(puller, "_HISTORY_VALUES", 1000)
    result = pull(prometheus.url, "--query", 'orders{region="eu"}', "--since", "3d")
    times = seconds(values(result))
    gaps = [later - earlier for earlier, later in itertools.pairwise(times)]
    assert gaps == sorted(gaps, reverse=True)
    assert set(gaps) == {300, 60}
    assert 360 <= gaps.count(60) < 365
    assert "1m for the last 6 hours and of 5m before" in result.stderr


def test_queries_are_merged_and_a_rate_is_no_counter_whatever_its_name(prometheus):
    queries = ["--query", "rate(sent_total[5m])", "--query", "sum(orders)"]
    names = ["--metric", "sent_total", "--metric", "all_orders"]
    rows = values(pull(prometheus.url + "/graph", *queries, *names, "--since", "3m"))
    assert [row["metric"] for row in rows] == ["sent_total", "all_orders"] * 4
    assert (rows[0]["value"], rows[0]["counter"]) == (pytest.approx(1), False)


def test_values_that_are_not_numbers_are_counted_and_left_out(prometheus):
    result = pull(prometheus.url, "--query", "sum(orders) / 0", "--since", "2m")
    assert values(result) == []
    assert "3 were NaN or infinite" in result.stderr


def test_without_a_query_the_presets_are_asked_and_a_target_that_leaves_ends(prometheus):
    *rows, end = values(pull(prometheus.url, "--since", "3h"))
    assert {(row["metric"], row["value"]) for row in rows} == {("up", 1)}
    assert (end["value"], seconds([end])) == (None, [seconds(rows)[-1] + 60])


def test_with_a_broker_the_values_are_published_after_a_request_to_relearn(
    prometheus, kafka, name, monkeypatch
):
    monkeypatch.setenv("STREAM_DETECTOR_NAME", name)
    kafka.create(f"{name}.events")
    query = ["--query", "orders", "--metric", name, "--since", "9m"]
    assert values(pull(prometheus.url, *query, "--broker", kafka.address, "--relearn")) == []
    [change] = kafka.read(f"{name}.events")
    assert (change["type"], change["match"]["metric"]) == ("relearn", name)
    assert len(kafka.read(f"metrics.{name}")) == 20


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--query", "sum(orders"], "parse error"),
        (["--query", '{region="eu"}', "--metric", "m"], "two of its series would both be"),
        (["--query", "up", "--since", "soon"], "--since: 'soon' is not a duration"),
        (["--query", "up", "--step", "0s"], "--step: a step is a whole number of seconds"),
        (["--query", "up", "--token-file", "/no/such"], "/no/such: No such file"),
        (["--query", "up", "--header", "X-A: b\nc"], "line break"),
        (["--preset", "nod"], "did you mean 'node'?"),
    ],
)
def test_a_wrong_call_is_refused_with_its_cause(prometheus, arguments, said):
    result = pull(prometheus.url, *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert said in result.stderr


ONE_STEP = ("--query", "vector(1)", "--since", "0s")


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(client, "_FIRST_PAUSE_S", 0.001)


@pytest.mark.parametrize("retry_after", ["1", "Mon, 05 Jan 2026 12:00:01 GMT"])
def test_passing_faults_are_waited_out_and_remarks_are_shown_once(retry_after):
    headers = {"Retry-After": retry_after, "Date": "Mon, 05 Jan 2026 12:00:00 GMT"}
    busy, limited = (503, {}, "starting"), (429, headers, "")
    warning = answer(warnings=["store \x1b[2Ja is away"])
    with stand_in(busy, limited, answer(isPartial=True), warning) as (url, _):
        began = time.monotonic()
        result = pull(url, *ONE_STEP)
    assert time.monotonic() - began >= 1
    assert [row["value"] for row in values(result)] == [1]
    assert "HTTP 503: starting; trying again" in result.stderr
    assert "only a part of the data" in result.stderr
    assert result.stderr.count("the server warns: store [2Ja is away") == 1


@pytest.mark.parametrize(
    ("reply", "asked", "said"),
    [
        ((401, {}, "no org id"), 1, "HTTP 401 (check the token or login): no org id"),
        ((200, {}, "<html>Grafana</html>"), 1, "this is not Prometheus's API"),
        ((302, {"Location": "/login?s=hush"}, ""), 1, "a redirect to /login, which is not"),
        ((502, {}, "<html>"), 6, "HTTP 502"),
    ],
)
def test_a_server_that_keeps_failing_is_named_without_its_secrets(reply, asked, said):
    with stand_in(reply) as (url, requests):
        result = pull(url.replace("//", "//me:hush@") + "?key=hush", *ONE_STEP)
    assert (result.exit_code, len(requests)) == (1, asked)
    assert f"{url}: " in result.stderr
    assert said in result.stderr
    assert "hush" not in result.stderr


def test_an_absent_server_is_a_failure_at_run_time():
    result = pull(f"127.0.0.1:{free_port()}", *ONE_STEP)
    assert result.exit_code == 1
    assert "cannot connect: Connection refused" in result.stderr


def test_logins_headers_and_a_ca_reach_the_server(tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "token").write_text("from-file\n")
    trusting = (*ONE_STEP, "--ca-file", tmp_path / "ca.pem", "--header", "X-Scope-OrgID: shop")
    logins = {
        "Bearer from-file": ["--token-file", tmp_path / "token"],
        "Bearer from-variable": [],
        "Basic " + base64.b64encode(b"me:p:w").decode(): ["--username", "me", "--password", "p:w"],
    }
    with stand_in(answer(), tls=tls) as (url, requests):
        assert "TLS failed" in pull(url, *ONE_STEP).stderr
        for sent, flags in logins.items():
            env = {"PROMETHEUS_TOKEN": "from-variable"}
            assert values(pull(url + "/prometheus/", *trusting, *flags, env=env))
            assert requests[-1].headers["Authorization"] == sent
    assert requests[-1].headers["X-Scope-OrgID"] == "shop"
    assert requests[-1].path.startswith("/prometheus/api/v1/query_range?")


def test_a_query_too_long_for_an_address_goes_in_the_body():
    with stand_in(answer()) as (url, requests):
        assert values(pull(url, "--query", "1+" * 3000 + "1", "--since", "0s"))
    assert {request.command for request in requests} == {"POST"}
