import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, from_datetime
from stream_detector.schedule.patterns import find_recurrence
from stream_detector.schedule.recurrence import parse_recurrence

UTC, BERLIN = ZoneInfo("UTC"), ZoneInfo("Europe/Berlin")
FIVE_MINUTES_MS = 5 * MINUTE_MS


def at(text, zone=UTC):
    return from_datetime(datetime.fromisoformat(text).replace(tzinfo=zone))


def occurrences(schedule, count, zone=UTC, start="2026-01-20"):
    recurrence, spans = parse_recurrence(schedule), [(0, at(start))]
    while len(spans) <= count:
        spans.append(recurrence.next_span(spans[-1][1], zone))
    return spans[1:]


def found(spans, step_ms, zone=UTC):
    pattern = find_recurrence(spans, zone, step_ms, spans[0][0] - 21 * DAY_MS)
    return pattern and str(pattern.recurrence)


DAYS = [
    "every Saturday{}",
    "1st of the month{}",
    "15th of the month{}",
    "2nd Tuesday of the month{}",
    "last Friday of the month{}",
    "last day of the month{}",
    "last working day of the month{}",
    "last day of the quarter{}",
    "4th Thursday of November{}",
    "last Monday of May{}",
    "every 25 December{}",
    "2 days before Easter{}",
    "every 2 weeks, Friday{}, counted from 2026-01-23",
    "every 6 weeks, Sunday{}, counted from 2026-01-25",
    "every 4 months, 10th{}, counted from 2026-02",
]


@pytest.mark.parametrize("days", DAYS)
@pytest.mark.parametrize(
    ("hours", "step_ms"),
    [("", DAY_MS), (" 10:00-14:00", HOUR_MS), (" 23:30-00:45", FIVE_MINUTES_MS)],
)
def test_three_occurrences_are_enough_and_two_are_not(days, hours, step_ms):
    schedule = days.format(hours)
    spans = occurrences(schedule, 3, BERLIN, "2026-03-10")
    assert parse_recurrence(found(spans, step_ms, BERLIN)) == parse_recurrence(schedule)
    assert found(spans[:2], step_ms, BERLIN) is None


@pytest.mark.parametrize(
    "schedule",
    [
        "every day 06:00-06:15",
        "every 3 days 06:00-06:15, counted from 2026-03-28",
        "every 6 hours for 10m, counted from 01:00",
        "every 5 hours for 10m, counted from 2026-03-28 21:00 UTC",
    ],
)
def test_short_periods_across_a_clock_change(schedule):
    spans = occurrences(schedule, 3, BERLIN, "2026-03-28 18:00")
    assert parse_recurrence(found(spans, FIVE_MINUTES_MS, BERLIN)) == parse_recurrence(schedule)


def test_a_weekend_without_anomalies_tells_weekdays_from_every_day():
    spans = occurrences("every weekday 09:00-09:30", 6)
    assert found(spans[:3], FIVE_MINUTES_MS) == "every day 09:00-09:30"
    assert found(spans, FIVE_MINUTES_MS) == "every weekday 09:00-09:30"


def test_the_calendar_wins_a_tie_and_later_evidence_overturns_it():
    spans = occurrences("every 4 weeks 02:00-03:00 from 2026-02-06", 4)
    assert found(spans[:3], HOUR_MS) == "1st Friday of the month 02:00-03:00"
    spans = occurrences("every 4 weeks 02:00-03:00 from 2026-02-06", 5)
    assert found(spans, HOUR_MS) == "every 4 weeks, Friday 02:00-03:00, counted from 2026-02-06"


def test_unrelated_anomalies_do_not_hide_a_pattern():
    rng, wanted = random.Random(1), occurrences("1st of the month 02:00-05:00", 3)
    starts = rng.sample(range(wanted[0][0] + DAY_MS, wanted[-1][0] - DAY_MS, HOUR_MS), 10)
    spans = sorted(wanted + [(start, start + 2 * HOUR_MS) for start in starts])
    pattern = find_recurrence(spans, UTC, HOUR_MS, spans[0][0] - 21 * DAY_MS)
    assert str(pattern.recurrence) == "1st of the month 02:00-05:00"
    assert [spans[n] for n in pattern.members] == wanted


@pytest.mark.parametrize("missed", [1, 2])
def test_an_occurrence_may_be_missed(missed):
    schedule = "every 6 weeks, Sunday 10:00-14:00, counted from 2026-01-25"
    spans = occurrences(schedule, 4)
    del spans[missed]
    assert found(spans, HOUR_MS) == schedule


def test_jitter_around_midnight_is_covered():
    starts = [at("2026-02-01 00:05"), at("2026-03-01 00:00"), at("2026-03-31 23:55")]
    name = found([(start, start + HOUR_MS) for start in starts], FIVE_MINUTES_MS)
    recurrence = parse_recurrence(name)
    assert recurrence.next_span(at("2026-04-02"), UTC) == (
        at("2026-04-30 23:50"),
        at("2026-05-01 01:10"),
    )


def test_daily_data_keeps_the_days_that_most_occurrences_share():
    days = [
        ("2023-12-24", "2023-12-27"),
        ("2024-12-24", "2024-12-26"),
        ("2025-12-23", "2025-12-26"),
    ]
    spans = [(at(first), at(end)) for first, end in days]
    assert found(spans, DAY_MS) == "every 24 December for 2d"


def test_weekly_data_is_not_on_a_weekly_schedule():
    spans = [(at("2026-01-05") + n * 7 * DAY_MS,) * 2 for n in range(6)]
    assert found(spans, 7 * DAY_MS) is None


@pytest.mark.parametrize(
    ("step_ms", "mean_gap_steps", "most"),
    [(DAY_MS, 30, 0.01), (HOUR_MS, 100, 0.003), (FIVE_MINUTES_MS, 100, 0.003)],
)
def test_random_anomalies_seldom_make_a_pattern(step_ms, mean_gap_steps, most):
    rng, patterns = random.Random(2), 0
    for _ in range(50):
        spans, time_ms = [], at("2026-01-01")
        for _ in range(30):
            time_ms += (2 + int(rng.expovariate(1 / mean_gap_steps))) * step_ms
            spans.append((time_ms, time_ms + step_ms))
            patterns += find_recurrence(spans, BERLIN, step_ms, at("2026-01-01")) is not None
    assert patterns / (50 * 30) <= most
