"""Files as dashboards, databases and data frames export them."""

import io
import json
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.cli.main import main
from stream_detector.config.inputs import InputSettings
from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, HOUR_MS, parse_time
from tests.support.ingest import NOON_MS, damaged, kinds, plain, seeded

SAMPLES = Path(__file__).with_name("samples") / "exports"
EXPECTED = json.loads((SAMPLES / "expected.json").read_bytes())
MIDNIGHT_MS = NOON_MS - 12 * HOUR_MS
HOST = {"host": "a"}


def rows(data):
    assert [problem for problem in data.problems if problem.line] == []
    return [row[:4] for row in plain(data.batch)]


def column(name, cells):
    return f"time;{name}\n" + "".join(f"{NOON_MS + n};{cell}\n" for n, cell in enumerate(cells))


@pytest.mark.parametrize("name", EXPECTED)
def test_every_sample_through_replay(name):
    result = CliRunner().invoke(main, ["replay", str(SAMPLES / name), "--emit", "verdicts"])
    verdicts = map(json.loads, result.stdout.splitlines())
    got = [
        [v["metric"], v["labels"], parse_time(v["timestamp"]) / 1000, v["value"]] for v in verdicts
    ]
    assert sorted(got, key=str) == sorted(
        json.loads(json.dumps(EXPECTED[name]), parse_int=float), key=str
    )


noise = np.random.default_rng(0).normal(size=200)
climb = np.arange(200) * 60.0


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (200 + noise, "level"),
        (200 + 50 * np.sin(climb / 300), "level"),
        ([5, 1, 7, 0, 9, 2, 4, 0, 8, 1, 3], "level"),
        ([1000, 1060, 1180, 20, 80], "counter?"),
        (climb % 1000, "counter?"),
        (climb - 90 * (noise > 1.5), "counter?"),
        (10**5 + climb + 5000 * (np.arange(200) % 2), "counter?"),
    ],
    ids=["noise", "wave", "few", "reset", "resets", "dips", "two counters"],
)
def test_a_files_values_correct_a_guessed_counter(read, values, kind):
    data = read(column("x_total", values))
    assert kinds(data.batch) == {"x_total": kind}
    assert any("read as a level" in problem.text for problem in data.problems) == (kind == "level")


def test_a_declared_counter_stays_one(read):
    lines = [f"a counter={value} {NOON_MS + n}" for n, value in enumerate([9, 8, 9, 8, 9, 8])]
    assert kinds(read("\n".join(lines)).batch) == {"a_counter": "counter"}


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["850 ms", "1.1 s", "900 ms", "1.5 mins", "500 µs"], [850, 1100, 900, 90_000, 0.5]),
        (["1.5 s", "850 ms", "2 s"], [1.5, 0.85, 2]),
        (["850ms", "1.5s"], [850, 1500]),
        (["900 MiB", "1.25 GiB", "950 MiB"], [900, 1280, 950]),
        (["900 kB/s", "1.25 MB/s", "0 B/s", "950 kB/s"], [900, 1250, 0, 950]),
        (["900 Mb/s", "1.2 Gb/s"], [900, 1200]),
        (["980", "1.2 K", "3.5 Mil", "1.25K"], [980, 1200, 3_500_000, 1250]),
        (["12K ops/s", "1.5M ops/s", "7 ops/s"], [12_000, 1_500_000, 7]),
        (["$1.25K", "$980"], [1250, 980]),
        (["00:05:12", "26:00:00.5"], [312, 93_600.5]),
    ],
)
def test_scaled_units_are_converted_to_the_commonest(read, cells, values):
    assert [row[3] for row in rows(read(column("x", cells)))] == values


def test_kelvins_are_not_thousands(read):
    assert rows(read(column("Temperature", ["293.1 K"])))[0][3] == 293.1


@pytest.mark.parametrize(
    ("header", "first", "second", "times"),
    [
        ("date,avg_call", "2026-03-15,00:05:12", "2026-03-16,00:04:10", (0, DAY_MS)),
        ("date,lap", "2026-03-15,00:05:12", "2026-03-16,00:04:10", (0, DAY_MS)),
        ("date,time", "2026-03-15,01:00", "2026-03-16,01:00", (HOUR_MS, DAY_MS + HOUR_MS)),
        ("date,at", "2026-03-15,01:00", "2026-03-15,02:00", (HOUR_MS, 2 * HOUR_MS)),
        (
            "timestamp,sold",
            "2026-04-01 09:30,2026-03-15",
            "2026-04-01 09:30,2026-03-16",
            (0, DAY_MS),
        ),
        (
            "synced_at,sold",
            "2026-04-01 09:30,2026-03-15",
            "2026-04-01 09:31,2026-03-16",
            (0, DAY_MS),
        ),
        ("etl_ts,order_date", "1775000000,20260315", "1775000000,20260316", (0, DAY_MS)),
    ],
)
def test_the_time_is_the_datas_own(read, header, first, second, times):
    data = read(f"{header},orders\n{first},41\n{second},43\n")
    assert rows(data) == [
        ("orders", {}, MIDNIGHT_MS + t, x) for t, x in zip(times, (41, 43), strict=True)
    ]


def test_merged_cells_hold_for_every_row_that_they_span(read):
    book = openpyxl.Workbook()
    for row in [["Orders"], ["Date", "Shop", "Sold"]]:
        book.active.append(row)
    for day, shop, sold in [(15, "a", 1), (None, "b", 2), (16, None, 3), (None, "a", 4)]:
        book.active.append([day and datetime(2026, 3, day), shop, sold])
    for cells in ("A1:C1", "A3:A4", "A5:A6", "B4:B5"):
        book.active.merge_cells(cells)
    book.save(saved := io.BytesIO())
    assert [(row[1]["Shop"], row[2] - MIDNIGHT_MS) for row in rows(read(saved.getvalue()))] == [
        *[("a", 0), ("b", 0), ("b", DAY_MS), ("a", DAY_MS)]
    ]


def test_labels_are_filled_down_only_where_that_tells_the_rows_apart(read):
    lines = ["north,a,15", ",,16", ",b,15", ",,16", "south,a,15", ",,16"]
    table = "region,shop,day,orders\n" + "".join(
        f"{line[:-2]}2026-03-{line[-2:]},1\n" for line in lines
    )
    assert sorted("/".join(row[1].values()) for row in rows(read(table))) == [
        *["north/a", "north/a", "north/b", "north/b", "south/a", "south/a"]
    ]
    optional = "day,zone,orders\n2026-03-15,a,1\n2026-03-15,,2\n2026-03-16,a,1\n2026-03-16,,2\n"
    assert [row[1] for row in rows(read(optional))] == [{"zone": "a"}, {}] * 2


def test_compact_dates_as_floats_and_small_times(read):
    for content in ("date,value\n20260315.0,1\n", '{"date": 20260315.0, "value": 1}'):
        assert rows(read(content))[0][2] == MIDNIGHT_MS
    assert "seconds in 1970" in read("time,value\n0,1\n60,2\n").problems[0].text


FLUX = """#group,false,false,true,true,false,false,true,true,true
#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string,string
#default,_result,,,,,,,,
,result,table,_start,_stop,_time,_value,_field,_measurement,host
,,0,2026-03-15T00:00:00Z,2026-03-16T00:00:00Z,2026-03-15T12:00:00Z,41.5,idle,cpu,a
,,1,2026-03-15T00:00:00Z,2026-03-16T00:00:00Z,2026-03-15T12:00:00Z,43,idle,cpu,b

#datatype,string,long,dateTime:RFC3339,string,string,long,long
,result,table,_time,_measurement,disk,total,used
,_result,2,2026-03-15T12:00:00Z,disk,1,100,7
"""


def test_flux_tables_are_named_as_influx_lines_are(read):
    lines = "cpu,host=a idle=41.5 T\ncpu,host=b idle=43 T\ndisk,disk=1 total=100i,used=7i T"
    wanted = plain(read(lines.replace("T", str(NOON_MS))).batch)
    for content in (FLUX.replace("\n", "\r\n"), "Export\n" + FLUX.replace(",", ";")):
        assert plain(read(content).batch) == wanted


def test_prometheus_text_reports_bad_lines_by_number(read):
    data = read(f"\n# TYPE a_count gauge\na_count 1 {NOON_MS}\nnonsense\na_count 2 {NOON_MS + 1}\n")
    assert (kinds(data.batch), len(data.batch)) == ({"a_count": "level"}, 2)
    assert [problem.line for problem in data.problems] == [4]


def test_several_framed_json_records(read):
    record = b'\0\0\0\0\n{"timestamp": %d, "value": 1}\n'
    assert len(rows(read(record % NOON_MS + record % (NOON_MS + 1)))) == 2
    with pytest.raises(InputError, match="schema_registry"):
        read(b"\0\0\0\0\7\x0adepth")


def test_a_label_flag_keeps_the_name_and_the_tags(read):
    record = {
        "name": "x",
        "tags": ["dc:b"],
        "host": "a",
        "pod": {"id": 7},
        "ts": NOON_MS,
        "value": 1,
    }
    for path, label in [("host", HOST), ("pod.id", {"id": "7"})]:
        data = read(json.dumps(record), label_columns=(path,))
        assert rows(data) == [("x", {"dc": "b"} | label, NOON_MS, 1)]
    problems = read(json.dumps(record), label_columns=("hots",)).problems
    assert "'hots'; did you mean 'host'?" in problems[0].text


def test_values_that_collide_in_a_file_are_noted(read):
    lines = [json.dumps({"ts": NOON_MS + n, "host": x, "value": 1}) for x in "ab" for n in range(2)]
    assert "differ in the ignored key 'host'" in read("\n".join(lines)).problems[0].text


FRAME = pd.DataFrame(
    {
        "time": pd.to_datetime([NOON_MS, NOON_MS + 1000], unit="ms"),
        "host": "a",
        "depth": [1.234, 43],
    }
)
FRAME_ROWS = [("depth", HOST, NOON_MS, 1.234), ("depth", HOST, NOON_MS + 1000, 43)]


@pytest.mark.filterwarnings("ignore:.*epoch")
@pytest.mark.parametrize("date_format", ["epoch", "iso"])
@pytest.mark.parametrize("orient", ["records", "split", "index", "columns"])
def test_pandas_json(read, orient, date_format):
    for frame in [FRAME] + [FRAME.set_index("time")] * (orient != "records"):
        assert rows(read(frame.to_json(orient=orient, date_format=date_format))) == FRAME_ROWS


def test_other_shapes_of_a_data_frame(read):
    assert rows(read(FRAME.to_json(orient="table"))) == FRAME_ROWS
    assert rows(read(FRAME.to_json(orient="records", lines=True, date_format="iso"))) == FRAME_ROWS
    assert rows(read(json.dumps(FRAME.to_dict("list"), default=str))) == FRAME_ROWS
    series = FRAME.set_index("time")["depth"].to_json(date_format="iso")
    assert rows(read(series, "depth.json")) == [(m, {}, *rest) for m, _, *rest in FRAME_ROWS]
    assert rows(read('{"day": "2026-03-15", "value": 5}')) == [("orders", {}, MIDNIGHT_MS, 5)]


def test_parquet(read):
    assert rows(read(FRAME.set_index(pd.Index([7, 3])).to_parquet())) == FRAME_ROWS
    zoned = FRAME.assign(time=FRAME["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"))
    assert rows(read(zoned.set_index("time").to_parquet(), timezone="CET")) == FRAME_ROWS


def test_parquet_cannot_unpack_past_the_limit(read):
    content = pd.DataFrame({"time": NOON_MS, "note": ["x" * 1000] * 5000, "value": 1}).to_parquet()
    with pytest.raises(InputError, match="max_file_bytes"):
        read(content, settings=InputSettings(max_file_bytes=10**6))


ORIGINALS = [
    *((SAMPLES / name).read_bytes() for name in EXPECTED),
    *(
        FRAME.to_json(orient=way, date_format="iso").encode()
        for way in ("split", "index", "columns")
    ),
    FRAME.to_parquet(),
    FLUX.encode(),
]


@seeded(400)
@given(damaged(st.sampled_from(ORIGINALS)))
def test_no_damage_crashes_a_reader(read, content):
    try:
        causes = list(map(str, read(content).problems))
    except InputError as error:
        causes = [str(error)]
    assert not any(": unexpected " in cause for cause in causes)
