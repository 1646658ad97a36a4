import gzip
import json

import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main
from stream_detector.core.times import DAY_MS as DAY
from stream_detector.core.times import HOUR_MS as HOUR
from stream_detector.core.times import format_time
from tests.support.parts import cli
from tests.support.timeline import STEP, at, wave

SPIKE = 6 * DAY
ROWS = [
    *wave(0, SPIKE),
    *wave(SPIKE, SPIKE + STEP, change=lambda value: 900),
    *wave(SPIKE + STEP, SPIKE + 5 * HOUR),
    *wave(SPIKE + 8 * HOUR, 7 * DAY),
]
CSV = "timestamp,value\n" + "".join(f"{format_time(r.time_ms)},{r.value}\n" for r in ROWS)


@pytest.fixture
def replay(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "orders.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    return lambda *flags: CliRunner().invoke(main, ["replay", "orders.csv.gz", *flags])


def lines(result):
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def test_anomalies_go_to_standard_output_and_a_summary_to_standard_error(replay):
    [anomaly] = lines(result := replay())
    assert (anomaly["metric"], anomaly["timestamp"], anomaly["value"]) == ("orders", at(SPIKE), 900)
    assert f"values: {len(ROWS):,}, series: 1, anomalies: 1, alerts fired: 1" in result.stderr


def test_there_is_a_verdict_for_every_value(replay):
    verdicts = lines(replay("--emit", "verdicts"))
    assert [verdict["value"] for verdict in verdicts] == [row.value for row in ROWS]
    assert verdicts[0] == {
        "metric": "orders",
        "labels": {},
        "timestamp": at(0),
        "value": ROWS[0].value,
        "anomaly": False,
        **dict.fromkeys(["expected", "lower", "upper", "score", "threshold"]),
    }
    assert verdicts[-1]["lower"] < verdicts[-1]["value"] < verdicts[-1]["upper"]


def test_events_and_rules_come_from_a_file(replay, tmp_path):
    action = {"action": "stop", "target": "web", "process": "shop"}
    changes = [{"type": "add_rule", "rule": {"name": "any", "actions": [action]}}]
    maintenance = {"kind": "maintenance", "start": at(SPIKE)}
    for more, commands in (([], 1), ([maintenance], 0), ([{**maintenance, "at": at(7 * DAY)}], 1)):
        (tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, changes + more)))
        assert len(lines(replay("--events", "events.jsonl", "--emit", "commands"))) == commands


def test_a_gap_is_silence_only_when_asked_for(replay):
    alerts = lines(replay("--silence", "--emit", "alerts"))
    assert [(alert["rule"], alert["ended_at"]) for alert in alerts[2:]] == [
        ("silence", None),
        ("silence", at(SPIKE + 8 * HOUR)),
    ]
    assert lines(replay("--emit", "alerts")) == alerts[:2]


def test_a_report_shows_the_series(replay, tmp_path):
    assert len(lines(replay("--report", "out.html"))) == 1
    assert "orders" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["absent.csv"], "absent.csv"),
        (["--config", "absent.toml"], "absent.toml: No such file"),
        (["--timezone", "Europe/Berln"], "Europe/Berlin"),
        (["--holidays", "Atlantis"], "Atlantis"),
        (["--events", "events.jsonl"], 'events.jsonl, line 2: reset_series needs "at"'),
    ],
)
def test_a_wrong_call_exits_with_2_and_says_why(replay, tmp_path, flags, said):
    (tmp_path / "events.jsonl").write_text('\n{"type": "reset_series", "metric": "orders"}')
    result = replay(*flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert said in result.stderr


def test_the_executable_reads_standard_input():
    done = cli("replay", "-", input=CSV.replace("value", "orders"))
    assert [json.loads(line)["value"] for line in done.stdout.splitlines()] == [900]
