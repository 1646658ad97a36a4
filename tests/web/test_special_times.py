from stream_detector.config.metrics import MetricSettings
from stream_detector.core.times import parse_time
from stream_detector.web.special_times import special_times

NOVEMBER = parse_time("2026-11-15T00:00:00Z"), parse_time("2026-12-01T00:00:00Z")


def test_holidays_and_schedules_fall_in_the_metrics_own_zone():
    settings = MetricSettings(holidays="US", timezone="America/New_York")
    models = [
        {"name": "20th of the month 02:00-04:00", "origin": "learned"},
        {"name": "Thanksgiving Day", "origin": "special_day"},
    ]
    assert [tuple(span.values()) for span in special_times(settings, models, *NOVEMBER)] == [
        ("20th of the month 02:00-04:00", "2026-11-20T07:00:00Z", "2026-11-20T09:00:00Z"),
        ("Thanksgiving Day", "2026-11-26T05:00:00Z", "2026-11-27T05:00:00Z"),
    ]


def test_a_frequent_schedule_gives_a_bounded_answer():
    models = [{"name": "every day 02:00-03:00", "origin": "operator"}]
    assert len(special_times(MetricSettings(), models, 0, NOVEMBER[1])) == 100
