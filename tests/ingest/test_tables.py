import csv
import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, HOUR_MS, format_time, from_datetime
from stream_detector.ingest.files.reader import read_table
from stream_detector.ingest.tables.cells import Grid
from tests.support.ingest import NOON_MS, finite, plain

T0, T1 = "2026-03-15T12:00:00Z", "2026-03-15T12:01:00Z"
CLEAN = f"time,city,value\n{T0},Köln,1041.5\n{T1},Köln,-2\n"


def column(header, cells, separator=","):
    rows = (
        f'{format_time(NOON_MS + 1000 * n)}{separator}"{cell}"\n' for n, cell in enumerate(cells)
    )
    return f"time{separator}{header}\n" + "".join(rows)


def dated(cells):
    return "time\tvalue\n" + "".join(f"{cell}\t{n}\n" for n, cell in enumerate(cells))


def times(data):
    """In file order, for a table whose values count its rows."""
    return [row[2] for row in sorted(plain(data.batch), key=lambda row: row[3])]


def series(data):
    return sorted({str(data.batch[row].series) for row in range(len(data.batch))})


def skipped(data):
    return [problem.line for problem in data.problems if problem.line]


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n  \n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ", "   ")),
        CLEAN.replace("ö", "o\u0308", 1),
        CLEAN.encode().replace("ö".encode(), b"\xf6", 1),
        CLEAN.rstrip(),
        CLEAN.replace("time", "TIME ").replace("value", "Value"),
        CLEAN.replace("time", "when"),
        CLEAN.replace(",", ";").replace("1041.5", "1.041,5"),
        "Sales, by city\n\n" + CLEAN,
        "Exported,2026-03-16 09:00,\nRows,2,\nPeriod,daily,\n" + CLEAN,
        ",Where,How much\n" + CLEAN,
        "sep=:\n" + CLEAN.replace(",", ":").replace(T0, f'"{T0}"').replace(T1, f'"{T1}"'),
        f"```csv\n{CLEAN}```\n",
        f'"value","city","time"\n"-2","Köln","{T1}"\n"1,041.5","Köln","{T0}"\n',
        "date,time,city,value\n15.03.2026,12:00,Köln,1041.5\n15.03.2026,12:01,Köln,-2\n",
        f",time,city,value,note\n0,{T0},Köln,1041.5,fine\n1,{T1},Köln,-2,\n",
    ],
)
def test_an_ordinary_file_reads_like_a_clean_one(read, content):
    data = read(content)
    assert plain(data.batch) == [
        ("orders", {"city": "Köln"}, NOON_MS, 1041.5, False),
        ("orders", {"city": "Köln"}, NOON_MS + 60_000, -2, False),
    ]
    assert skipped(data) == []


cells = st.text('a,;"\n\t é', max_size=5).map(lambda text: text.strip(" \t"))


@given(
    st.lists(st.lists(cells, min_size=1, max_size=4).filter(any), max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_cells_round_trip(rows, separator, quoting):
    text, lines = io.StringIO(), []
    for row in rows:
        lines.append(text.getvalue().count("\n") + 1)
        csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n").writerow(row)
    grid = Grid.split(text.getvalue().encode(), separator)
    assert [grid.row(n) for n in range(len(grid))] == rows
    assert grid.lines.tolist() == lines


@given(st.text('a, "\n\t\0'), st.sampled_from(", \t"))
def test_the_splitter_stays_within_its_arrays(text, separator):
    grid = Grid.split(text.encode(), separator)
    assert grid.first_cells[-1] < len(grid.bounds)
    assert all(any(grid.row(n)) for n in range(len(grid)))


@given(
    st.lists(finite, min_size=1, max_size=5),
    st.sampled_from(["{!r}", "{:.17E}", "{:,}"]),
    st.sampled_from(".,"),
)
def test_numbers_round_trip_exactly(read, values, spelling, mark):
    swap = str.maketrans(".,", ",." if mark == "," else ".,")
    texts = [spelling.format(value).translate(swap) for value in [*values, 0.5]]
    assert read(column("value", texts, ";")).batch.value.tolist() == [*values, 0.5]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *(
            (cell, -1234.5)
            for cell in ("−1234.5", "(1,234.5)", "1234,5-", "-1\xa0234,5", "-1'234.5", "-$1,234.50")
        ),
        *((cell, 12) for cell in ("１２", "12%", "12 €", "12 ms", "12ms", "+012.", "1.2e1")),
        ("12,34,567", 1234567),
        ("0,125", 0.125),
        *((cell, None) for cell in ("", "-", "n/a", "NULL", "NaN", "-inf", "#DIV/0!", "1e999")),
    ],
)
def test_number_spellings(read, cell, value):
    data = read(column("value", [cell, cell, "1" if value is None else cell]))
    assert (plain(data.batch)[0][3], data.problems) == (value, [])


def test_another_column_settles_the_decimal_mark(read):
    assert read(f"time;a;b\n{T0};1.234;0,5\n").batch.value.tolist() == [1234, 0.5]


@pytest.mark.parametrize(("separator", "value"), [(",", 1234), (";", 1.234)])
def test_the_separator_suggests_the_decimal_mark_and_a_note_says_so(read, separator, value):
    data = read(column("value", ["1,234"], separator))
    assert data.batch.value.tolist() == [value]
    assert "--decimal" in data.problems[0].text


@pytest.mark.parametrize(
    ("content", "message", "flags", "wanted"),
    [
        (
            column("value", ["1.234"], ";"),
            "line 2: '1.234'.*--decimal",
            {"decimal": ","},
            (NOON_MS, 1234),
        ),
        (
            column("value", ["1,234"], "\t"),
            "line 2: '1,234'.*--decimal",
            {"decimal": ","},
            (NOON_MS, 1.234),
        ),
        (
            dated(["03/04/2026 12:00"]),
            "line 2: '03/04/2026 12:00'.*--date-order dmy or --date-order mdy",
            {"date_order": "dmy"},
            (NOON_MS + 19 * DAY_MS, 0),
        ),
        (dated(["26-03-15 12:00"]), "--date-order ymd", {"date_order": "ymd"}, (NOON_MS, 0)),
        (
            dated(["03/15/2026 12:00", "16/03/2026 12:00"]),
            "--date-order",
            {"date_order": "mdy"},
            (NOON_MS, 0),
        ),
        (
            column("Заказы", ["5"]).encode("cp1251"),
            "line 1 is not UTF-8.*--encoding",
            {"encoding": "cp1251"},
            (NOON_MS, 5),
        ),
        ("n,x\n1,7\n", "--time-column", {"time_columns": ("N",)}, (1000, 7)),
        (column("up", ["1", "a", "b"]), "--value-column", {"value_columns": ("up",)}, (NOON_MS, 1)),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, message, flags, wanted):
    with pytest.raises(InputError, match=message):
        read(content)
    assert plain(read(content, **flags).batch)[0][2:4] == wanted


@given(
    st.lists(st.datetimes(datetime(1975, 1, 1), datetime(2068, 1, 1)), max_size=4),
    st.sampled_from(
        [
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y/%m/%d %H:%M:%S.000",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d.%m.%Y, %H.%M.%S",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%A, %B %d, %Y at %I:%M:%S%p",
            "%d-%b-%y %H:%M:%S",
            "%d/%b/%Y:%H:%M:%S +0000",
            "%a %b %d %H:%M:%S UTC %Y",
            "%Y%m%dT%H%M%SZ",
            "%Y%m%d%H%M%S",
            "%Y年%m月%d日 %H:%M:%S",
        ]
    ),
)
def test_dates_round_trip(read, moments, spelling):
    moments = [m.replace(microsecond=0, tzinfo=UTC) for m in [*moments, datetime(2026, 3, 15)]]
    assert times(read(dated(m.strftime(spelling) for m in moments))) == list(
        map(from_datetime, moments)
    )


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-15T17:30:00+05:30",
        "2026-03-15 07:00:00.000000-0500",
        "2026-03-15 13:00:00 +0100 CET",
        "2026-03-15 13:00 CET",
        "2026-03-15 14:00:00+02",
        "15. März 2026 12:00",
        "March 15th, 2026 12 pm",
        "46096.5",
        "46096,5",
        "1773576000",
        "1773576000.0",
        "1.773576E+09",
        "1773576000000",
        "1773576000000000000",
    ],
)
def test_time_spellings(read, cell):
    assert times(read(dated([cell]))) == [NOON_MS]


@pytest.mark.parametrize("cell", ["2026-03-01", "2026-03", "Mar 2026", "20260301", "1.3.2026"])
def test_a_date_alone_starts_in_the_given_zone(read, cell):
    assert times(read(dated([cell]), timezone="Asia/Tokyo")) == [
        NOON_MS - 14 * DAY_MS - 21 * HOUR_MS
    ]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Nuuk"])
def test_the_hour_that_comes_twice_is_told_by_row_order(read, newest_first, minutes, zone):
    moments = [
        datetime(2026, 10, 24, 21, tzinfo=UTC) + n * timedelta(minutes=minutes) for n in range(30)
    ]
    rows = [
        f"{m.astimezone(ZoneInfo(zone)):%F %R},{host},{n}\n"
        for n, m in enumerate(moments)
        for host in "ab"
    ]
    data = read("time,host,value\n" + "".join(rows[:: -1 if newest_first else 1]), timezone=zone)
    assert times(data) == [from_datetime(moment) for moment in moments for _ in "ab"]


def test_a_time_that_the_clock_skipped_is_reported(read):
    data = read(
        dated(["2026-03-29 01:30", "2026-03-29 02:30", "2026-03-29 02:30Z"]),
        timezone="Europe/Berlin",
    )
    assert [format_time(time_ms)[11:16] for time_ms in times(data)] == ["00:30", "02:30"]
    assert skipped(data) == [3]


def test_bad_rows_are_reported_by_line_and_the_rest_is_read(read):
    good = [f"{format_time(NOON_MS + n * 1000)},a,{n} ms" for n in range(9)]
    bad = [
        f"{T1},a,about 5",
        f"{T1},a,1,5",
        f"{T1},5",
        "2026-02-30,a,5 ms",
        "42,a,5 ms",
        f"{T1},a,5 kg",
        f'{T1},a,"5',
        "Total,,99 ms",
    ]
    data = read("\n".join(['"A\ntitle"', "time,host,value", good[0], "", *bad, *good[1:]]))
    assert data.batch.value.tolist() == list(range(9))
    assert skipped(data) == list(range(6, 14))


@pytest.mark.parametrize(
    ("header", "rows", "wanted"),
    [
        ("a,b", ["1,2"], ["a", "b"]),
        ("host,a,200", ["x,1,2"], ["200{host=x}", "a{host=x}"]),
        ("value,count", ["1.5,2"], ["count", "orders"]),
        ("metric,host,value", ["a,x,1", "b,,2"], ["a{host=x}", "b"]),
        ("metric,min,max", ["a,1,2"], ["a_max", "a_min"]),
        ("metric,port,value", ["a,80,1"], ["a{port=80}"]),
        ("status,value", ["200,9", "500,1"], ["orders{status=200}", "orders{status=500}"]),
        ("shop_id,sales", ["7,9", "8,1"], ["sales{shop_id=7}", "sales{shop_id=8}"]),
        ("region,value", ["NA,1", "EU,2"], ["orders{region=EU}", "orders{region=NA}"]),
        ("up,n", ["true,1"], ["n", "up"]),
        ("cached,n", ["true,1", "false,2"], ["n{cached=false}", "n{cached=true}"]),
        ("a,Label", ["1,0"], ["a"]),
    ],
)
def test_layouts(read, header, rows, wanted):
    assert series(read(f"time,{header}\n" + "".join(f"{T0},{row}\n" for row in rows))) == wanted


@pytest.mark.parametrize(
    ("header", "cells", "flags"),
    [
        ("Date,Hour", "2026-03-15,12", ()),
        ("hr,day", "12:00,20260315", ()),
        ("year,month,date_of_month,day_of_week,hour,minute", "2026,3,15,7,12,0", ()),
        ("Month,Day,Year,Hour", "Mar,15,2026,12", ()),
        ("a,b", "12,15.3.2026", ("b", "a")),
    ],
)
def test_a_time_may_be_spread_over_columns(read, header, cells, flags):
    data = read(f"{header},value\n{cells},5\n", time_columns=flags)
    assert plain(data.batch) == [("orders", {}, NOON_MS, 5, False)]


def test_a_cell_in_a_unit_that_does_not_convert_is_skipped(read):
    assert skipped(read(column("value", ["980", "1.2 kg", "990"]))) == [3]
    assert skipped(read(column("value", ["$5", "0", "$7", "€7"]))) == [5]


def test_a_table_needs_no_header(read):
    assert plain(read(f"{T0},5\n").batch) == [("orders", {}, NOON_MS, 5, False)]


def test_columns_that_remark_on_rows_split_no_series(read):
    rows = [f"{NOON_MS + n * 1000},r{n},{'deploy' * (n == 5)},1\n" for n in range(30)]
    data = read("time,request,event,value\n" + "".join(rows))
    assert series(data) == ["orders"]
    assert "['request', 'event']" in data.problems[0].text


def test_flags_name_the_columns(read):
    flags = {"metric_column": "what", "label_columns": ("cdn",), "value_columns": ("n",)}
    content = f"time,what,cdn,isp,n,m\n{T0},plays,7,x,1,2\n"
    assert series(read(content, **flags)) == ["plays{cdn=7}"]
    with pytest.raises(InputError, match="did you mean 'cdn'"):
        read(content, label_columns=("cnd",))


def test_names_typed_in_two_ways_are_pointed_out(read):
    data = read(f"time,metric,value\n{T0},orders,1\n{T1},Orders,2\n")
    assert "'orders' and 'Orders'" in data.problems[0].text


@pytest.mark.parametrize(
    ("yes", "no"), [("1", "0"), ("1.0", ""), ("True", "False"), ("anomaly", "normal")]
)
def test_the_label_column_marks_incidents_in_time_order(read, yes, no):
    data = read(f"time,value,label\n{T1},2,{yes}\n{T0},1,{no}\n")
    assert (series(data), data.labels.tolist()) == (["orders"], [False, True])


def test_a_table_gives_its_columns_to_the_caller(tmp_path):
    (tmp_path / "t.csv").write_text(f"Time,cdn,Plays\n{T0},7,1.5\nsoon,8,\n{T1},7,x\n")
    table = read_table(tmp_path / "t.csv")
    assert (table.header, table.time_names) == (["Time", "cdn", "Plays"], ("Time",))
    assert table.times().usable.tolist() == [True, False, True]
    assert table.numbers("plays").usable.tolist() == [True, True, False]
    codes, texts = table.texts("cdn")
    assert (codes.tolist(), texts) == ([0, 1, 0], ["7", "8"])
    assert [problem.line for problem in table.problems] == [3, 4]
