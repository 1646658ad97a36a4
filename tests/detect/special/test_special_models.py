"""Special models: captured, given by an operator, for special days and for named events."""

import numpy as np
import pytest

from stream_detector.core.errors import InputError
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, WEEK_MS
from tests.support.models import Watcher, assert_only_faults, flat, office, since_start, wave


def months(first, count, every=1, day=0):
    starts = np.datetime64(first, "M") + every * np.arange(count)
    return [since_start(start.astype("datetime64[D]") + day) for start in starts]


def on(*dates):
    return [since_start(date) for date in dates]


SCHEDULES = {
    "1st of the month": months("2026-03", 6),
    "last day of the month": months("2026-04", 6, day=-1),
    "last day of the quarter": months("2026-04", 6, every=3, day=-1),
    "2nd Tuesday of the month": on("2026-03-10", "2026-04-14", "2026-05-12", "2026-06-09"),
    "every 11 November": months("2026-11", 5, every=12, day=10),
    "every 2 weeks, Friday": [(60 + 14 * n) * DAY_MS for n in range(6)],
    "every 6 weeks, Sunday": [(62 + 42 * n) * DAY_MS for n in range(6)],
    "every 4 months, 15th": months("2026-03", 6, every=4, day=14),
}


@pytest.mark.parametrize("step_ms", [HOUR_MS, DAY_MS])
@pytest.mark.parametrize("name", SCHEDULES)
def test_three_occurrences_make_a_special_model(name, step_ms):
    starts = [start + (2 * HOUR_MS if step_ms < DAY_MS else 0) for start in SCHEDULES[name]]
    curve, watcher = wave(starts[-1] / DAY_MS + 12, step_ms), Watcher()
    for start in starts[:3]:
        curve.fault(start, 3 * HOUR_MS, lambda y: y + 200)
    for start in starts[3:]:
        curve.change(start, 3 * HOUR_MS, lambda y: y + 200)
    verdicts = watcher.show(curve.fault(starts[-1] + 9 * DAY_MS, 3 * HOUR_MS, lambda y: y + 200))
    assert_only_faults(curve, verdicts.rows["anomaly"])
    (learned,) = watcher.special_models()
    assert learned.startswith(name + (" 02:00-05:00" if step_ms < DAY_MS else ""))
    (notice,) = verdicts.notices
    assert (notice.kind, learned in notice.text) == ("special_model_created", True)


def with_job(days, job_days):
    """A job adds 300 at 06:00 on each of `job_days`."""
    curve = wave(days)
    for day in job_days:
        curve.change(day * DAY_MS + 6 * HOUR_MS, 15 * MINUTE_MS, lambda y: y + 300)
    return curve


@pytest.mark.parametrize("change", [lambda y: y + 900, lambda y: y - 200, lambda y: 0])
def test_a_special_model_excuses_only_values_like_those_it_learned(change):
    curve = with_job(16, range(7, 16)).fault(15.25 * DAY_MS, 15 * MINUTE_MS, change)
    verdicts = Watcher().show(curve)
    assert_only_faults(curve, verdicts.rows["anomaly"], free=curve.span(7 * DAY_MS, 3 * DAY_MS))
    last = verdicts.explanations[max(verdicts.explanations)]
    assert "every day 06:00-06:15" in [model.name for model in last.models]


def test_a_special_model_retires_when_its_pattern_stops():
    curve, watcher = with_job(27, range(7, 13)), Watcher()
    verdicts = watcher.show(curve.fault(26.25 * DAY_MS, 15 * MINUTE_MS, lambda y: y + 300))
    assert_only_faults(curve, verdicts.rows["anomaly"], free=curve.span(7 * DAY_MS, 9 * DAY_MS))
    kinds = [notice.kind for notice in verdicts.notices]
    assert kinds == ["special_model_created", "special_model_retired"]
    assert watcher.special_models() == []


def test_a_wrong_first_guess_gives_way():
    curve, watcher = wave(170, HOUR_MS), Watcher()
    for n in range(6):  # the first three are also fourth Sundays
        curve.change((20 + 28 * n) * DAY_MS + 10 * HOUR_MS, 4 * HOUR_MS, lambda y: 0)
    assert not watcher.flags(curve)[curve.span(110 * DAY_MS)].any()
    assert [name[:13] for name in watcher.special_models()] == ["every 4 weeks"]


def test_incidents_at_random_times_make_no_special_model():
    curve, watcher = wave(200, HOUR_MS), Watcher()
    for row in np.random.default_rng(0).choice(np.arange(400, len(curve.times)), 15):
        curve.fault(curve.times[row], HOUR_MS, lambda y: y + 100)
    assert_only_faults(curve, watcher.flags(curve))
    assert watcher.special_models() == []


def test_capture_can_be_turned_off():
    watcher = Watcher(capture_patterns=False)
    watcher.show(with_job(12, range(7, 12)))
    assert watcher.special_models() == []


def test_an_operator_adds_and_deletes_a_special_model():
    curve, watcher = wave(50, HOUR_MS), Watcher(capture_patterns=False)
    for sunday in (20, 27):
        curve.change(sunday * DAY_MS + 10 * HOUR_MS, 4 * HOUR_MS, lambda y: 0)
    curve.fault(34 * DAY_MS + 10 * HOUR_MS, 4 * HOUR_MS, lambda y: y * 3)
    curve.fault(48 * DAY_MS + 10 * HOUR_MS, 4 * HOUR_MS, lambda y: 0)
    name = watcher.bank.add_special(0, "every sunday 10:00-14:00")
    assert watcher.bank.add_special(0, name) == name
    assert watcher.special_models() == ["every Sunday 10:00-14:00"]
    before = watcher.flags(curve.keep(curve.span(0, 6 * WEEK_MS)))
    assert [watcher.bank.delete_special(0, name) for _ in range(2)] == [True, False]
    after = watcher.flags(curve.keep(curve.span(6 * WEEK_MS)))
    assert_only_faults(curve, np.concatenate([before, after]))


def test_the_special_models_of_a_series_are_bounded():
    watcher = Watcher()
    for hour in range(24):
        watcher.bank.add_special(0, f"every day {hour:02}:00-{hour:02}:10")
    with pytest.raises(InputError, match="24 special models"):
        watcher.bank.add_special(0, "every Monday")


@pytest.mark.parametrize(
    "settings", [{"holidays": "US"}, {"special_days": {"off": ["2026-02-16"]}}]
)
def test_a_special_day_may_be_like_a_weekend_but_not_an_outage(settings):
    holiday_ms = since_start("2026-02-16")
    curve = office(50)
    curve.change(holiday_ms + 9 * HOUR_MS, 8 * HOUR_MS, lambda y: y - 200)
    curve.fault(holiday_ms + 20 * HOUR_MS, HOUR_MS, lambda y: 0)
    curve.fault(holiday_ms + 2 * DAY_MS + 9 * HOUR_MS, 8 * HOUR_MS, lambda y: y - 200)
    assert_only_faults(curve, Watcher(**settings).flags(curve), free=curve.span(0, 2 * WEEK_MS))


def test_a_special_day_is_learned_by_name_and_forecast():
    dates = ["2026-03-11", "2026-05-20", "2026-08-04"]
    curve, watcher = flat(200, DAY_MS), Watcher(special_days={"sale": dates})
    curve.fault(since_start(dates[0]), DAY_MS, lambda y: y * 3)
    curve.change(since_start(dates[1]), DAY_MS, lambda y: y * 3)
    assert_only_faults(curve, watcher.flags(curve))
    expected, _, _ = watcher.forecast(since_start(dates[2]) + np.array([-1, 0, 1]) * DAY_MS)
    assert expected == pytest.approx([100, 300, 100], rel=0.08)


def test_a_named_event_that_recurs_gets_a_special_model():
    curve, watcher = wave(14), Watcher()
    for day in (4.1, 5.7):
        curve.fault(day * DAY_MS, HOUR_MS, lambda y: y + 100)
    third = curve.change(9.3 * DAY_MS, HOUR_MS, lambda y: y + 100)
    curve.fault(11.9 * DAY_MS, HOUR_MS, lambda y: 0)
    during = np.any([third, *curve.faults], axis=0)
    occasions = dict.fromkeys(np.flatnonzero(during).tolist(), "reindex")
    curve.fault(13.2 * DAY_MS, HOUR_MS, lambda y: y + 100)
    verdicts = watcher.show(curve, learn=~during, occasions=occasions)
    assert_only_faults(curve, verdicts.rows["anomaly"])
    assert [notice.kind for notice in verdicts.notices] == ["special_model_created"]
    assert watcher.special_models() == ["reindex"]
