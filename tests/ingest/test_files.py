import gzip
import io
import json
import os
import zipfile
from datetime import datetime, time
from pathlib import Path

import click
import openpyxl
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_detector.cli.files import file_options, load
from stream_detector.config.inputs import InputSettings
from stream_detector.config.root import Config
from stream_detector.core.errors import InputError
from stream_detector.ingest.files.reader import read_files
from tests.support.ingest import NOON_MS, damaged, plain

SAMPLES = Path(__file__).with_name("samples")
EXPECTED = json.loads((SAMPLES / "expected.json").read_bytes())
VALUES = [{"timestamp": NOON_MS + n, "labels": {"a": ",]"}, "value": n} for n in range(3)]
LINES = [json.dumps(value) for value in VALUES]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("name", EXPECTED)
def test_every_producers_sample(read, name, packed):
    content = (SAMPLES / name).read_bytes()
    data = read(gzip.compress(content), f"{name}.gz") if packed else read(content, name)
    rows = [[m, labels, ms / 1000, value] for m, labels, ms, value, _ in plain(data.batch) if value]
    assert sorted(rows, key=lambda row: (row[0], row[2])) == EXPECTED[name]
    assert not any(problem.line for problem in data.problems)


@pytest.mark.parametrize(
    "content",
    [
        "\r\n\r\n".join(LINES).encode("utf-16"),
        "// saved today\n" + "\n".join(reversed(LINES)),
        ",\n".join(LINES),
        "[\n" + ",\n".join(LINES) + ",\n]",
        json.dumps(VALUES),
        json.dumps(VALUES, indent=2),
        "".join(json.dumps(value, indent=2) for value in VALUES),
        "\n".join(f"[{line}]" for line in LINES),
    ],
)
def test_json_in_any_layout(read, content):
    data = read(content, "Orders.v2.JSON")
    assert plain(data.batch) == [
        ("Orders.v2", {"a": ",]"}, NOON_MS + n, n, False) for n in range(3)
    ]
    assert data.problems == []


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        (f'{LINES[0][9:]}\n{LINES[0]}\n\n{{"value": 1}}\n{LINES[1]}\n{LINES[2][:-3]}', [1, 4, 6]),
        (
            f"{LINES[0]}\n".encode()
            + b'{"metric": "\x81\x82\x83", "value": 1}\n'
            + LINES[1].encode(),
            [2],
        ),
        (f'[\n{LINES[0]},\n{{\n"value": "x"}},\n{LINES[1]}', [3, 5]),
        (f'a f=0,s="x\ny" {NOON_MS}\nnonsense\n# remark\na f=1 {NOON_MS + 1}', [3]),
    ],
)
def test_bad_records_are_reported_by_line(read, content, lines):
    data = read(content)
    assert data.batch.value.tolist() == [0, 1]
    assert [problem.line for problem in data.problems if problem.line] == lines


@pytest.mark.parametrize("content", ["5\n6.5\n", "[5, 6.5]", '{"value": 5}\n{"value": 6.5}'])
def test_values_without_times_end_when_the_file_was_saved(tmp_path, content):
    (tmp_path / "depth").write_text(content)
    os.utime(tmp_path / "depth", (0, NOON_MS / 1000))
    data = read_files([tmp_path / "depth"])
    assert [row[2:4] for row in plain(data.batch)] == [(NOON_MS - 60_000, 5), (NOON_MS, 6.5)]
    assert "a minute apart" in data.problems[0].text


def test_other_json_is_read_by_flags_or_by_configuration(read):
    content = '{"at": "2026-03-15 13:00", "r": {"ms": 7, "host": "a"}}'
    with pytest.raises(InputError, match="--value-column"):
        read(content)
    flags = {"value_columns": ("r.ms",), "label_columns": ("r.host",), "time_columns": ("at",)}
    paths = {"value": "r.ms", "labels": "r.host", "time": "at"}
    configured = InputSettings(topics=[{"match": "ord*", "paths": paths, "timezone": "CET"}])
    wanted = [("orders", {"host": "a"}, NOON_MS, 7, False)]
    assert plain(read(content, timezone="CET", **flags).batch) == wanted
    assert plain(read(content, settings=configured).batch) == wanted


def test_flat_json_says_which_keys_could_be_labels(read):
    content = f'{{"metric": "m", "time": {NOON_MS}, "host": "a", "value": 7}}'
    assert "['host']; see --label-column" in read(content).problems[0].text
    assert plain(read(content, label_columns=("host",)).batch) == [
        ("m", {"host": "a"}, NOON_MS, 7, False)
    ]


def test_pairs_are_not_mistaken_for_values(read):
    content = f"[[{NOON_MS}, 7]]"
    with pytest.raises(InputError, match="needs paths"):
        read(content)
    data = read(content, time_columns=("0",), value_columns=("1",))
    assert plain(data.batch) == [("orders", {}, NOON_MS, 7, False)]


def workbook(*rows):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def rewritten(content, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return saved.getvalue()


BOOK = workbook(
    ["Orders in March"],
    [],
    ["Date", "Time", "City", "Orders", "Refunds"],
    [datetime(2026, 3, 15), time(12), 'A "B"', 1.234],
    ["Total", None, None, 1.234, 0],
)


def test_a_workbook(read):
    data = read(BOOK, "book.xlsx")
    assert plain(data.batch) == [
        ("Orders", {"City": 'A "B"'}, NOON_MS, 1.234, False),
        ("Refunds", {"City": 'A "B"'}, NOON_MS, None, False),
    ]
    assert [problem.line for problem in data.problems] == [None, 5]
    with pytest.raises(InputError, match=r"no sheet is called 'x'.*'Data'"):
        read(BOOK, sheet="x")


def entity_bomb():
    entities = b"".join(b'<!ENTITY e%d "%s">' % (n + 1, b"&e%d;" % n * 10) for n in range(9))
    head = b'<!DOCTYPE x [<!ENTITY e0 "boom">' + entities + b"]><worksheet"
    return rewritten(rewritten(BOOK, b"<worksheet", head), b"<v>1.234", b"<v>&e9;")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(b"\n" * 2**22) * 2000, "decompression bomb"),
        (
            lambda: rewritten(BOOK, b"</sheetData>", b" " * 2**25 + b"</sheetData>"),
            "decompression bomb",
        ),
        (lambda: rewritten(BOOK, b'<row r="5"', b'<row r="99999999999"'), "spans over"),
        (entity_bomb, "not a readable xlsx"),
        (lambda: BOOK[:-40], "not a readable xlsx"),
        (lambda: gzip.compress(b"time,value\n" * 99)[:-9], "gzip data is damaged"),
        (lambda: b"\xd0\xcf\x11\xe0", "save it as xlsx"),
        (lambda: b"[\n" * 10_000, "max_depth"),
        (lambda: b"", "empty"),
        (lambda: b"time,value\n", "no rows"),
        (lambda: b"time,a,a\n1773576000,1,2\n", "two columns are called 'a'"),
    ],
)
def test_bombs_and_unreadable_files_are_refused(read, make, message):
    with pytest.raises(InputError, match=rf"orders\.csv: .*{message}"):
        read(make())


def test_a_file_past_the_size_limit_is_refused_packed_or_not(read):
    for content in (b"1\n" * 100, gzip.compress(b"1\n" * 100)):
        with pytest.raises(InputError, match="max_file_bytes"):
            read(content, settings=InputSettings(max_file_bytes=199))


@settings(max_examples=400)
@given(
    st.binary()
    | damaged(st.sampled_from([*((SAMPLES / name).read_bytes() for name in EXPECTED), BOOK])),
    st.sampled_from([None, "Europe/Berlin"]),
)
def test_no_bytes_crash_a_reader(read, content, timezone):
    try:
        data = read(content, timezone=timezone)
    except InputError as error:
        causes = [str(error)]
    else:
        causes = list(map(str, data.problems))
        assert plain(data.batch)
    assert not any(b": unexpected " in cause.encode() for cause in causes)


@click.command()
@file_options
def count(file_options):
    click.echo(plain(load(["-"], file_options, Config()).batch)[0])


def test_commands_read_standard_input_and_list_every_skipped_line():
    content = "time:value\n" + "2026-03-15:5\n" * 30 + "2026-03-16:x\n" * 24 + "\n2026-03-16:x\n"
    flags = ["--separator", ":", "--metric", "depth", "--timezone", "Etc/GMT+12"]
    result = CliRunner().invoke(count, flags, input=content)
    assert result.stdout == f"('depth', {{}}, {NOON_MS}, 5.0, False)\n"
    assert result.stderr.startswith("skipped: standard input, line 32: 'x' in the column 'value'")
    assert result.stderr.endswith("skipped: standard input: 5 more, on lines 52-55, 57\n")
