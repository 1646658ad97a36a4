import itertools
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from dateutil import rrule
from hypothesis import given
from hypothesis import strategies as st

from stream_detector.core.errors import InputError
from stream_detector.core.times import format_time, parse_time, to_datetime
from stream_detector.schedule.recurrence import parse_recurrence
from stream_detector.schedule.zones import offset_ms, transitions

UTC, BERLIN = ZoneInfo("UTC"), ZoneInfo("Europe/Berlin")
ZONES = ["UTC", "Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu"]
TIMES = st.integers(parse_time("1971-01-01"), parse_time("2099-01-01"))

# Each name, with the iCalendar rule for its starts from Thursday 1 January 2026.
RULES = {
    "every day": "DAILY",
    "every Saturday": "WEEKLY;BYDAY=SA",
    "every weekday 09:00-17:00": "WEEKLY;BYDAY=MO,TU,WE,TH,FR;BYHOUR=9",
    "every weekend": "WEEKLY;BYDAY=SA,SU",
    "every Monday, Tuesday and Friday 22:00-02:00": "WEEKLY;BYDAY=MO,TU,FR;BYHOUR=22",
    "every Friday 18:00 for 2d12h": "WEEKLY;BYDAY=FR;BYHOUR=18",
    "every 6 weeks, Sunday 10:00-14:00, counted from 2026-02-15": (
        "WEEKLY;INTERVAL=6;BYDAY=SU;BYHOUR=10"
    ),
    "every 10 days 23:00-24:00, counted from 2026-01-01": "DAILY;INTERVAL=10;BYHOUR=23",
    "1st of the month 02:00-05:00": "MONTHLY;BYMONTHDAY=1;BYHOUR=2",
    "31st of the month": "MONTHLY;BYMONTHDAY=31",
    "2nd last day of the month": "MONTHLY;BYMONTHDAY=-2",
    "last Friday of the month": "MONTHLY;BYDAY=-1FR",
    "5th Monday of the month": "MONTHLY;BYDAY=5MO",
    "last working day of the month": "MONTHLY;BYDAY=MO,TU,WE,TH,FR;BYSETPOS=-1",
    "last day of the quarter": "YEARLY;BYMONTH=3,6,9,12;BYMONTHDAY=-1",
    "1st Monday of the quarter": "MONTHLY;INTERVAL=3;BYDAY=1MO",
    "every 4 months, 12th, counted from 2026-05": "MONTHLY;INTERVAL=4;BYMONTHDAY=12",
    "4th Thursday of November": "YEARLY;BYMONTH=11;BYDAY=4TH",
    "day after 4th Thursday of November": (
        "YEARLY;BYMONTH=11;BYDAY=FR;BYMONTHDAY=23,24,25,26,27,28,29"
    ),
    "every 24 December for 3d": "YEARLY;BYMONTH=12;BYMONTHDAY=24",
    "every 29 February": "YEARLY;BYMONTH=2;BYMONTHDAY=29",
    "2 days before Easter": "YEARLY;BYEASTER=-2",
    "every 6 hours for 30m, counted from 02:00": "DAILY;BYHOUR=2,8,14,20",
    "every hour for 5m, counted from 00:10": "HOURLY;BYMINUTE=10",
    "every 5 hours for 1h, counted from 2026-01-01 00:00 UTC": "HOURLY;INTERVAL=5",
}


@pytest.mark.parametrize("name", RULES)
def test_names_read_back_and_start_when_dateutil_says(name):
    recurrence = parse_recurrence(name)
    assert str(recurrence) == name
    end_ms = parse_time("2026-01-01")
    rule = rrule.rrulestr(f"FREQ={RULES[name]}", dtstart=datetime(2026, 1, 1))
    for start in itertools.islice(rule, 15):
        start_ms, end_ms = recurrence.next_span(end_ms, UTC)
        assert start_ms == parse_time(start)


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("Saturdays", "every Saturday"),
        ("  EVERY sat, sun ", "every weekend"),
        ("weekdays 9:00 – 17:30", "every weekday 09:00-17:30"),
        ("weekdays from 9:00 to 17:30", "every weekday 09:00-17:30"),
        ("every day at 02:00 for 90 minutes", "every day 02:00-03:30"),
        ("every second Friday from 2026-01-02", "every 2 weeks, Friday, counted from 2026-01-02"),
        ("every second Friday of the month", "2nd Friday of the month"),
        ("every four months on the 3rd from 2026-02", "every 4 months, 3rd, counted from 2026-02"),
        ("first day of every month", "1st of the month"),
        ("last business day of the year", "last working day of December"),
        ("every December 25th", "every 25 December"),
        ("every 7 days from 2026-01-02", "every Friday"),
    ],
)
def test_other_spellings(written, name):
    assert str(parse_recurrence(written)) == name


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("", "expected days such as"),
        ("every Saterday", "did you mean 'Saturday'"),
        ("every 6 weeks, Sunday", "counted from 2026-01-25"),
        ("every 6 weeks, Sunday from 2026-01-26", "is a Monday"),
        ("every 2 weeks from 2026-02-30", "not a date"),
        ("every Sunday from 2026-01-25", "takes no 'from 2026-01-25'"),
        ("every 30 February", "no such day"),
        ("6th Friday of the month", "no such day"),
        ("every 0 days from 2026-01-01", "at least 1"),
        ("every day 25:00-26:00", "25:00 is not a time of day"),
        ("every day 10:00-10:00", "same time"),
        ("every day 10:00", "expected a length"),
        ("every 2 hours for 3h", "shorter than"),
        ("every day for 10s", "whole minutes"),
        ("every day " * 30, "200 characters"),
    ],
)
def test_errors_name_the_cause(text, problem):
    with pytest.raises(InputError, match=problem):
        parse_recurrence(text)


@pytest.mark.parametrize(
    ("name", "after", "start", "end"),
    [
        ("every Sunday", "03-28T12:00", "03-28T23:00", "03-29T22:00"),
        ("every day 09:00-17:00", "03-29T00:00", "03-29T07:00", "03-29T15:00"),
        ("every day 02:15-02:45", "03-29T00:00", "03-29T01:15", "03-29T01:45"),
        ("every day 02:30-03:15", "03-29T00:00", "03-29T01:30", "03-29T02:15"),
        ("every day 02:15-02:45", "10-25T00:00", "10-25T00:15", "10-25T01:45"),
        ("every day 01:00-02:00", "10-24T12:00", "10-24T23:00", "10-25T00:00"),
        ("every Saturday 22:00-06:00", "10-25T04:30", "10-24T20:00", "10-25T05:00"),
        ("every hour for 5m", "10-25T00:30", "10-25T01:00", "10-25T01:05"),
    ],
)
def test_clock_changes_in_berlin(name, after, start, end):
    span = parse_recurrence(name).next_span(parse_time(f"2026-{after}"), BERLIN)
    assert [format_time(time_ms) for time_ms in span] == [f"2026-{t}:00Z" for t in (start, end)]


@given(st.sampled_from(list(RULES)), st.sampled_from(ZONES), TIMES)
def test_a_span_is_covered_from_its_start_to_just_before_its_end(name, zone_name, time_ms):
    recurrence, zone = parse_recurrence(name), ZoneInfo(zone_name)
    start_ms, end_ms = recurrence.next_span(time_ms, zone)
    assert end_ms > max(start_ms, time_ms)
    assert recurrence.covers(start_ms, zone)
    assert recurrence.next_span(end_ms - 1, zone) == (start_ms, end_ms)
    assert recurrence.next_span(end_ms, zone)[0] >= end_ms


@given(st.sampled_from(ZONES), TIMES)
def test_a_weekday_is_the_local_one(zone_name, time_ms):
    zone = ZoneInfo(zone_name)
    is_sunday = to_datetime(time_ms, zone).weekday() == 6
    assert parse_recurrence("every Sunday").covers(time_ms, zone) == is_sunday


WORDS = sorted({word for name in RULES for word in name.split()} | {"0", "²", "00th", "0000-00"})


@given(st.sampled_from(list(RULES)), st.integers(0, 9), st.sampled_from(WORDS) | st.text())
def test_any_text_is_refused_or_reads_back(name, place, word):
    words = name.split()
    words[place % len(words)] = word
    try:
        recurrence = parse_recurrence(" ".join(words))
    except InputError:
        return
    assert parse_recurrence(str(recurrence)) == recurrence


@given(st.sampled_from([*ZONES, "Africa/Casablanca", "Pacific/Apia"]), TIMES)
def test_transitions_agree_with_the_zone(zone_name, time_ms):
    starts, offsets = transitions(zone_name)
    index = np.searchsorted(starts, time_ms, "right") - 1
    edge_ms = int(starts[index]) if index else time_ms
    zone = ZoneInfo(zone_name)
    assert offsets[index] == offset_ms(time_ms, zone) == offset_ms(edge_ms, zone)
    assert offsets[max(index - 1, 0)] == offset_ms(edge_ms - 1, zone)
