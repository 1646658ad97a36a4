from datetime import date

import pytest

from stream_detector.core.errors import InputError
from stream_detector.schedule.days import day_of
from stream_detector.schedule.special_days import check_holidays, own_days, special_days


def names(days, *dates):
    return [days.name_of(day_of(date.fromisoformat(text))) for text in dates]


def calendar(folder, *events):
    body = "".join(
        f"BEGIN:VEVENT\nUID:{n}\n{event}\nEND:VEVENT\n" for n, event in enumerate(events)
    )
    path = folder / "days.ics"
    path.write_text(f"\ufeffBEGIN:VCALENDAR\nVERSION:2.0\n{body}END:VCALENDAR\n", newline="\r\n")
    return path


def test_an_observed_day_has_its_holidays_name():
    assert names(special_days("US"), "2026-07-03", "2026-07-04", "2026-07-05", "1975-11-27") == [
        "Independence Day",
        "Independence Day",
        None,
        "Thanksgiving Day",
    ]


def test_a_region_adds_its_days_and_names_ignore_the_locale(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    assert names(special_days("DE"), "2026-01-06") == [None]
    assert names(special_days("de-by"), "2026-01-06") == ["Epiphany"]


@pytest.mark.parametrize(
    ("place", "hint"), [("Germny", "mean 'DE'"), ("US-Californa", "mean 'California'"), ("", "US")]
)
def test_a_wrong_place_gets_the_nearest_right_one(place, hint):
    with pytest.raises(InputError, match=hint):
        check_holidays(place)


def test_own_days_come_before_holidays():
    own = (("sale", ("2026-07-04..2026-07-05", "2026-09-09", "every 11 November for 2d")),)
    dates = "2026-07-03", "2026-07-04", "2026-07-05", "2026-09-09", "2031-11-12", "2031-11-13"
    assert names(special_days("US", own), *dates) == ["Independence Day", *["sale"] * 4, None]


@pytest.mark.parametrize(
    ("entry", "problem"),
    [
        ("2026-02-30", "not a date"),
        ("2026-03-02..2026-03-01", "forwards"),
        ("every day 10:00-11:00", "whole days"),
        ("Chrismas", "not a schedule"),
    ],
)
def test_wrong_own_days(entry, problem):
    with pytest.raises(InputError, match=problem):
        own_days(entry)


def test_a_calendar_with_rules_exceptions_and_zones(tmp_path):
    path = calendar(
        tmp_path,
        "SUMMARY:Stocktake\nDTSTART;VALUE=DATE:20260302\nDTEND;VALUE=DATE:20260304\n"
        "RRULE:FREQ=YEARLY\nEXDATE;VALUE=DATE:20270302",
        "SUMMARY:Launch\\, Asia\nDTSTART:20260510T200000Z\nDURATION:PT1H",
        "SUMMARY:Off\nSTATUS:CANCELLED\nDTSTART;VALUE=DATE:20260601",
        "SUMMARY:One day\nDTSTART;VALUE=DATE:20260701",
    )
    days = special_days(calendar=path, zone="Asia/Tokyo")
    assert names(days, "2026-03-03", "2026-03-04", "2027-03-02", "2099-03-02") == [
        "Stocktake",
        None,
        None,
        "Stocktake",
    ]
    assert names(days, "2026-05-10", "2026-05-11", "2026-06-01") == [None, "Launch, Asia", None]
    assert names(days, "2026-07-01", "2026-07-02") == ["One day", None]


@pytest.mark.parametrize(
    "event",
    [
        "SUMMARY:No start",
        "DTSTART:soon",
        "DTSTART:20260510T200000Z\nRRULE:FREQ=SECONDLY",
        "DTSTART:20260510T200000Z\nRRULE:FREQ=DAILY;INTERVAL=0",
        "DTSTART:20260510T200000Z\nRRULE:nonsense",
        "DTSTART;VALUE=DATE:20260101\nDTEND;VALUE=DATE:90000101",
    ],
)
def test_an_unusable_event_names_the_file(tmp_path, event):
    with pytest.raises(InputError, match=r"days\.ics"):
        special_days(calendar=calendar(tmp_path, event))


@pytest.mark.parametrize("content", [None, b"", b"\xff\x00junk", b"BEGIN:VCALENDAR\n"])
def test_an_unusable_file_is_named(tmp_path, content):
    path = tmp_path / "days.ics"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=r"days\.ics"):
        special_days(calendar=path)
