import json
import time
from typing import get_args
from zoneinfo import ZoneInfo

import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main
from stream_detector.controls import Change, decode_change
from stream_detector.core.times import DAY_MS, HOUR_MS, parse_time, to_datetime
from tests.support.parts import wait_for

RULES = '[[rules]]\nname = "a"\ncondition = {above = 5}\n[[rules]]\nname = "b"\n'


def send(*arguments, stdin=None):
    return CliRunner().invoke(main, ["send", *arguments], input=stdin)


def event(*options):
    result = send("event", "maintenance", "--dry-run", *options)
    assert result.exit_code == 0, result.output
    return decode_change(result.stdout_bytes)


def test_every_kind_of_change_reaches_kafka_as_it_is_printed(kafka, name):
    kafka.create(f"{name}.events")
    calls = [
        ["event", "deploy", "v2", "--metric", "orders*", "--label", "a=b=c", "--for", "2h"],
        ["delete-event", "e1"],
        ["feedback", "i1", "false-alarm"],
        ["add-rule", "-"],
        ["delete-rule", "a"],
        ["add-special-model", "orders", "sundays 10:00-14:00", "--label", "region=eu"],
        ["delete-special-model", "orders", "every Sunday"],
        ["reset", "orders"],
        ["delete-feedback", "i1"],
        ["situation-feedback", "s1", "new-normal"],
        ["relearn", "orders"],
        ["override", 'up{job="a"}', "--for", "5m", "--sensitivity", "0.5", "--watch"],
        ["delete-override", 'up{job="a"}'],
    ]
    results = [send(*c, "--broker", kafka.address, "--name", name, stdin=RULES) for c in calls]
    assert [result.exit_code for result in results] == [0] * len(calls)
    records = [record.value() for record in kafka.records(f"{name}.events")]
    assert records == b"".join(result.stdout_bytes for result in results).splitlines()
    changes = [decode_change(record) for record in records]
    assert {type(change) for change in changes} == set(get_args(Change))
    assert (changes[0].match.labels, changes[0].end - changes[0].start) == (
        {"a": "b=c"},
        2 * HOUR_MS,
    )
    assert changes[0].id
    assert changes[-2].changes() == {"for_": 300_000, "sensitivity": 0.5, "ignore": False}
    assert changes[-1].id == changes[-2].id
    assert changes[2].verdict == "false_alarm"
    assert changes[6].schedule == "every Sunday 10:00-14:00"


def test_a_mistyped_name_fails_and_makes_no_topic(kafka, name):
    result = send("reset", "orders", "--broker", kafka.address, "--name", name)
    assert (result.exit_code, result.stdout) == (1, "")
    assert f"has a worker named '{name}'" in result.stderr
    assert kafka.partitions(f"{name}.events") == []


def test_a_worker_takes_changes_and_lists_special_models(kafka, workers, tmp_path, monkeypatch):
    log = tmp_path / "deploy.log"
    workers.settings = f"""
        [[sources.logs]]
        path = "{log}"
        patterns = [{{ kind = "deploy", pattern = "^deploying" }}]
    """
    kafka.create(workers.prefix)
    kafka.send(workers.prefix, [{"metric": "a&b", "labels": {"é": '"'}, "value": 1}])
    worker = workers.start(HTTP__TOKEN="sesame").wait_ready()
    series = ["a&b", "--label", 'é="']
    listing = ["special-models", *series, "--url", worker.listen]
    assert "needs its token" in send(*listing).stderr
    monkeypatch.setenv("STREAM_DETECTOR_HTTP__TOKEN", "sesame")
    monkeypatch.setenv("STREAM_DETECTOR_BROKER", kafka.address)
    monkeypatch.setenv("STREAM_DETECTOR_NAME", workers.name)
    wait_for(lambda: "no special models" in send(*listing).stderr, "the series")

    send("add-special-model", *series, "sundays")
    model = json.loads(wait_for(lambda: send(*listing).stdout, "the special model"))
    assert (model["name"], model["origin"]) == ("every Sunday", "operator")
    send("delete-special-model", *series, model["name"])
    wait_for(lambda: "no special models" in send(*listing).stderr, "its deletion")
    assert send("special-models", "unknown", "--url", worker.url).exit_code == 2

    wait_for(lambda: "deploy.log" in worker.log, "the worker to look for the log file")
    log.write_text("deploying v2\n")
    wait_for(lambda: workers.read("events")[-1].get("title") == "deploying v2", "the event")
    worker.stop()
    gone = send(*listing)
    assert (gone.exit_code, "no worker answers" in gone.stderr) == (1, True)


def test_times_relative_to_now():
    before_ms = int(time.time()) * 1000
    sent = event("--start", "-1h", "--end", "+1d")
    assert before_ms <= sent.start + HOUR_MS == sent.end - DAY_MS <= time.time() * 1000


def test_a_time_of_day_is_the_next_one_in_the_zone():
    sent = event("--start", "2026-03-28 22:00", "--end", "6:00", "--timezone", "Europe/Berlin")
    assert (sent.start, sent.end) == (parse_time("2026-03-28T21Z"), parse_time("2026-03-29T04Z"))
    now_ms = time.time() * 1000
    start_ms = event("--start", "02:00", "--timezone", "Asia/Tokyo").start
    assert now_ms - 61_000 <= start_ms <= time.time() * 1000 + DAY_MS
    assert to_datetime(start_ms, ZoneInfo("Asia/Tokyo")).hour == 2
    both = event("--start", "yesterday 02:00", "--end", "tomorrow 03:00")
    assert both.end - both.start == 49 * HOUR_MS


def test_rules_in_json_and_a_file_of_changes():
    added = send("add-rule", "-", "--dry-run", stdin='[{"name": "a"}, {"name": "b"}]').stdout
    assert [json.loads(line)["rule"]["name"] for line in added.splitlines()] == ["a", "b"]
    assert send("file", "-", "--dry-run", stdin=f"\ufeff{added}\n").stdout == added


@pytest.mark.parametrize(
    ("call", "stdin", "problem"),
    [
        ("event deploy --for 2", "", "not a duration"),
        ("event deploy --for 1h --end now", "", "not both"),
        ("event deploy --end -1h", "", "end is before the start"),
        ("event deploy --start 25:00", "", "25:00"),
        ("event deploy --for 99999999w", "", "outside the years"),
        ("event deploy --start +99999999w --end 10:00", "", "outside the years"),
        ("event deploy --timezone Europe/Berln", "", "Europe/Berlin"),
        ("reset orders --label eu", "", "NAME=VALUE"),
        ("reset \udcff", "", "UTF-8"),
        ("feedback i1 flase-alarm", "", "did you mean 'false_alarm'"),
        ("add-special-model orders Sundy", "", "did you mean 'Sunday'"),
        ("add-rule -", RULES + 'severity = "bad"', "rule 2: severity"),
        ("add-rule -", "[[rules", "-: Expected"),
        ("add-rule absent.toml", "", "absent.toml: No such file"),
        ("file -", '{"type": "reset_series", "metric": "a"}\n{"kind": "x"}', ":2: start"),
    ],
)
def test_wrong_calls(call, stdin, problem):
    result = send(*call.split(), "--dry-run", stdin=stdin)
    assert (result.exit_code, result.stdout) == (2, "")
    assert problem in result.stderr
