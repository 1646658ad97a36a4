import json
import re
import uuid

import pytest
from click.testing import CliRunner

from stream_detector.cli.main import main
from tests.support.ingest import NOON_MS
from tests.support.registry import FakeRegistry


def inspect(*arguments):
    return CliRunner().invoke(main, ["inspect", *map(str, arguments)])


def lines_of(result):
    return [re.sub(" +", " ", line) for line in result.stdout.splitlines()]


def saved(folder, records, name="shop.jsonl"):
    (folder / name).write_text("\n".join(map(json.dumps, records)))
    return folder / name


def test_a_topic(kafka, name):
    kafka.create(name, partitions=2)
    flat = [{"metric": "cpu\x1b[2J", "host": host, "ts": NOON_MS, "value": 21} for host in "ab"]
    kafka.send(name, [*flat, b"jobs counter=5 1773576060", None, b"oops"], lambda _: 0)
    result = inspect(name, "--broker", kafka.address)
    lines = lines_of(result)
    assert result.exit_code == 0
    assert lines[:8] == [
        "format: influx, native",
        "values: 3 of 2 series, in 4 records",
        "times: 2026-03-15T12:00:00Z to 2026-03-15T12:01:00Z",
        "ignored: host (label_keys makes keys labels)",
        "",
        "type values first time first value series",
        "level (guessed) 2 2026-03-15T12:00:00Z 21 cpu\\x1b[2J",
        "counter (declared) 1 2026-03-15T12:01:00Z 5 jobs_counter",
    ]
    assert "differ in the ignored key 'host'" in lines[9]
    assert lines[-1].startswith("unusable: record 4: 'oops' is not JSON")
    latest = inspect(name, "--broker", kafka.address, "--latest", "--records", 6)
    assert lines_of(latest)[1] == "values: 1 of 1 series, in 2 records"
    misspelt = inspect(f"{name}x", "--broker", kafka.address)
    assert (misspelt.exit_code, f"did you mean '{name}'" in misspelt.stderr) == (2, True)


def test_a_topic_in_avro(kafka, name, tmp_path):
    kafka.create(name)
    schema = {"type": "record", "name": "Sale", "fields": [{"name": "eur", "type": "double"}]}
    with FakeRegistry() as registry:
        kafka.send(name, registry.avro([{"eur": 9.5}], schema))
        assert (
            "set url in [input.schema_registry]" in inspect(name, "--broker", kafka.address).stdout
        )
        config = tmp_path / "config.toml"
        config.write_text(f'[input.schema_registry]\nurl = "{registry.url}"\n')
        first = inspect(name, "--broker", kafka.address, "--config", config)
        assert first.exit_code == 2
        config.write_text(config.read_text() + first.stdout.partition("configuration:")[2])
        lines = lines_of(inspect(name, "--broker", kafka.address, "--config", config))
    assert lines[2].endswith("those of the Kafka records")
    assert lines[-1].endswith(f"9.5 {name}")


@pytest.mark.parametrize(
    ("record", "series"),
    [
        (
            lambda n: {"shop": {"id": 7}, "n": 1, "orders": [{"at": NOON_MS + n, "eur": 9.5}]},
            ["shop{id=7}"],
        ),
        (
            lambda n: {"name": "x", "host": {"name": "a"}, "points": [[NOON_MS + n, "9.5"]]},
            ["x{name=a}"],
        ),
        (
            lambda n: {
                "meta": {"loaded": NOON_MS, "time": NOON_MS + n, "trace": f"t{n}"},
                "read": {"ms": 1},
                "write": {"ms": 2},
            },
            ["shop_read_ms", "shop_write_ms"],
        ),
    ],
)
def test_the_suggested_paths_read_the_file(tmp_path, record, series):
    path, config = saved(tmp_path, map(record, range(12))), tmp_path / "config.toml"
    config.write_text(inspect(path).stdout.partition("configuration:")[2])
    lines = lines_of(inspect(path, "--config", config))
    assert lines[2] == "times: 2026-03-15T12:00:00Z to 2026-03-15T12:00:00.011Z"
    assert [line.rpartition(" ")[2] for line in lines[5:]] == series


@pytest.mark.parametrize(
    ("label", "text", "step_ms", "runs_away"),
    [
        ("key", lambda n: str(uuid.UUID(int=n)), 1, True),
        ("user_id", str, 1, True),
        ("path", "/item/{}".format, 60_000, True),
        ("host", "web-{}".format, 1, False),
        ("host", lambda n: f"web-{n % 25}", 60_000, False),
    ],
)
def test_labels_with_runaway_cardinality(tmp_path, label, text, step_ms, runs_away):
    values = [
        {"labels": {label: text(n)}, "ts": NOON_MS + n * step_ms, "value": 1} for n in range(50)
    ]
    shown = inspect(saved(tmp_path, values)).stdout
    assert (f"the label {label!r} of shop has 50 different texts" in shown) == runs_away
    assert ("warning" in shown) == runs_away


def test_a_setting_decides_the_type(tmp_path):
    (tmp_path / "config.toml").write_text('[[metrics]]\nmatch = "sent"\ncounter = true')
    (tmp_path / "net.csv").write_text("time,sent\n2026-03-15,5\n2026-03-16,x\n2026-03-17,7\n")
    lines = lines_of(inspect(tmp_path / "net.csv", "--config", tmp_path / "config.toml"))
    assert (lines[0], lines[5]) == ("format: csv", "counter (set) 2 2026-03-15T00:00:00Z 5 sent")
    assert lines[-1].startswith("unusable: line 3: 'x'")
