import json

import numpy as np
import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main
from stream_detector.core.times import format_time
from tests.support.analysis import cube, times, write_csv

DAYS = list(map(format_time, times(70)))
STEADY = 100 + np.random.default_rng(0).normal(0, 1, 70).round(2)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def answer(*arguments):
    done = run(*arguments, "--json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.fixture
def orders(tmp_path):
    values = STEADY + 50 * (np.arange(70) == 60)
    return write_csv(tmp_path / "orders.csv", "timestamp value", zip(DAYS, values, strict=True))


@pytest.fixture
def stalls(tmp_path):
    random, rows = np.random.default_rng(0), []
    for step, day in enumerate(DAYS):
        for leaf in cube(cdn=4, isp=3):
            rate = 0.3 if step == 65 and leaf["cdn"] == "2" else 0.02
            viewers = random.poisson(2000)
            rows.append(
                [day, leaf["cdn"], f"isp{leaf['isp']}", random.binomial(viewers, rate), viewers]
            )
    return write_csv(tmp_path / "stalls.csv", "timestamp cdn isp stalled viewers", rows)


@pytest.mark.parametrize("method", ["gesd", "select", "structural", "vote"])
def test_json_of_each_method(orders, method):
    found = answer("analyze", orders, "--method", method, "--sigma", 5, "--forecast", 2)
    [anomaly] = found["anomalies"]
    assert (anomaly["timestamp"], anomaly["value"]) == (DAYS[60], STEADY[60] + 50)
    assert anomaly["lower"] < anomaly["expected"] < anomaly["upper"] < 115
    assert [set(one) for one in found["forecast"]] == [
        {"timestamp", "expected", "lower", "upper"}
    ] * 2


def test_the_table_goes_to_standard_output_and_notes_do_not(orders):
    done = run("analyze", orders, "--sigma", 5)
    assert done.stdout.startswith("orders: 1 anomaly in 70 values at a step of 1d (vote")
    assert "\n2024-03-01  " in done.stdout
    assert "The method is vote" in done.stderr


def test_an_event_explains_its_day(orders):
    found = answer(
        "analyze", orders, "--event", "sale=2024-03-01", "--sigma", 5, "--iterations", 50
    )
    assert found["anomalies"] == []
    assert found["model"]["holidays"][0]["name"] == "sale"


def test_a_counter_is_analyzed_as_a_rate(tmp_path):
    totals = np.cumsum(STEADY + 50 * (np.arange(70) == 60)) * 86_400
    totals[30:] -= totals[30]  # a restart
    path = write_csv(tmp_path / "x.csv", "timestamp hits_total", zip(DAYS, totals, strict=True))
    anomalies = answer("analyze", path, "--sigma", 5)["anomalies"]
    assert [one["value"] for one in anomalies] == pytest.approx([STEADY[60] + 50])


def test_a_ratio_with_dimensions(stalls):
    dimensions = ["--label-column", "cdn", "--label-column", "isp"]
    found = answer("analyze", stalls, *dimensions, "--per", "viewers", "--sigma", 5)
    [anomaly] = found["anomalies"]
    assert anomaly["timestamp"] == DAYS[65]
    assert [cause["slice"] for cause in anomaly["causes"]] == [{"cdn": "2"}]
    assert [match["slice"] for match in found["matches"]] == [{"cdn": "2"}]


def test_explain_takes_numeric_columns_as_dimensions(stalls):
    flags = ["--value", "stalled", "--per", "viewers"]
    found = answer("explain", stalls, "--at", DAYS[65], *flags)
    [cause] = found["causes"]
    assert cause["slice"] == {"cdn": "2"}
    assert (cause["actual"], cause["share"]) == pytest.approx((0.3, 1), abs=0.03)
    assert found["candidates"]
    assert "\ncdn=2  " in run("explain", stalls, "--at", DAYS[65], *flags).stdout
    assert "No slice moved" in run("explain", stalls, "--at", DAYS[50], *flags).stdout


def test_explain_warns_of_a_measure_taken_for_a_dimension(stalls):
    assert "'viewers' has" in run("explain", stalls, "--at", DAYS[65], "--value", "stalled").stderr


def test_control_characters_in_a_label_do_not_reach_the_terminal(tmp_path):
    rows = [
        [day, host, 0 if day == DAYS[9] and host != "a" else 100]
        for day in DAYS[:10]
        for host in ("a", "b\x1b]0;title\x07")
    ]
    path = write_csv(tmp_path / "x.csv", "timestamp host up", rows)
    assert (
        r"host=b\x1b]0;title\x07" in run("explain", path, "--at", DAYS[9], "--value", "up").stdout
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["analyze"], "pick one with --metric"),
        (["analyze", "--metric", "staled"], "did you mean 'stalled'"),
        (["analyze", "--metric", "stalled", "--end", "2024-01-04"], "too short"),
        (["analyze", "--metric", "stalled", "--report", "no/such/x.html"], "cannot write"),
        (["analyze", "--event", "2024-01-01"], "not NAME=DAYS"),
        (["explain", "--at", "noon", "--value", "stalled"], "not an RFC 3339"),
        (["explain", "--at", DAYS[9], "--value", "staled"], "did you mean 'stalled'"),
    ],
)
def test_a_wrong_call_exits_with_2(stalls, arguments, message):
    done = run(arguments[0], stalls, *arguments[1:])
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
