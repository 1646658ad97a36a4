from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from stream_detector import Detector, InputError
from stream_detector.core.times import DAY_MS as DAY
from tests.support.timeline import wave

END = datetime(2026, 1, 12, tzinfo=UTC)


def trained(**settings):
    detector, rows = Detector(**settings), wave(0, 7 * DAY)
    verdicts = detector.judge_many([row.time_ms for row in rows], [row.value for row in rows])
    assert (verdicts[0].status, verdicts[0].expected) == ("warming_up", None)
    assert not any(verdict.anomaly for verdict in verdicts)
    return detector


def test_a_value_is_judged_and_explained():
    verdict = trained().judge("2026-01-12T00:00:00Z", 500)
    assert (verdict.anomaly, verdict.timestamp, verdict.incident) == (True, END, END)
    assert verdict.expected == pytest.approx(60, abs=5)
    assert verdict.reason.startswith("500 is ")


def test_the_forecast_follows_the_wave():
    assert Detector().forecast(3) == []
    noon = trained().forecast(145)[-1]
    assert noon.timestamp == END + timedelta(hours=12)
    assert noon.lower < 140 < noon.upper
    assert noon.expected == pytest.approx(140, abs=5)


def test_a_saved_detector_goes_on_as_the_original_does():
    detector = trained(timezone="Asia/Tokyo")
    loaded = Detector.load(detector.save())
    assert loaded.forecast(5) == detector.forecast(5)
    assert loaded.judge(END, 61) == detector.judge(END, 61)


def test_numpy_times_and_missing_values_are_understood():
    times = np.array(["2026-01-12T00:00", "2026-01-12T00:05"], "datetime64[ns]")
    verdicts = trained().judge_many(times, [None, 60])
    assert [verdict.status for verdict in verdicts] == ["missing", "judged"]
    assert verdicts[0].timestamp == END


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: Detector(timezon="UTC"), "did you mean 'timezone'"),
        (lambda: Detector().judge("soon", 1), "'soon' is not"),
        (lambda: Detector().judge(END, "many"), "must be numbers"),
        (lambda: Detector().judge_many([END], []), "1 timestamps and 0 values"),
        (lambda: Detector().judge_arrays(np.array(["NaT"], "M8[s]"), [1]), "NaT is outside"),
        (lambda: Detector.load(b"nonsense"), "not a saved detector"),
        (lambda: Detector.load(Detector().save()[:-9]), "damaged"),
    ],
)
def test_a_wrong_call_says_why(call, said):
    with pytest.raises(InputError, match=said):
        call()


def test_the_forecast_follows_a_clock_that_jumped_ahead_and_back():
    detector = trained()
    detector.judge(END + timedelta(days=3), 60)
    detector.judge(END, 60)
    assert detector.forecast(1)[0].timestamp == END + timedelta(minutes=5)


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times.tz_localize(None).to_numpy(),
        lambda times: times.to_series(),
        lambda times: times.as_unit("ns").asi8,
        lambda times: times.as_unit("s").asi8.astype(float),
        lambda times: times.as_unit("ms").asi8.tolist(),
    ],
)
def test_arrays_give_the_same_verdicts_as_objects(convert):
    pandas = pytest.importorskip("pandas")
    times = pandas.date_range("2026-03-27", periods=900, freq="5min", tz="Europe/Berlin")
    values = np.random.default_rng(0).normal(100, 2, len(times))
    values[[700, 800]] = np.nan, 500
    verdicts = Detector(timezone="Europe/Berlin").judge_many(times.to_pydatetime(), values)
    table = pandas.DataFrame(
        Detector(timezone="Europe/Berlin").judge_arrays(convert(times), values)
    )
    assert list(table) == list(vars(verdicts[0]))
    assert table["timestamp"].dt.tz_localize(UTC).tolist() == [v.timestamp for v in verdicts]
    assert table["status"].tolist() == [v.status for v in verdicts]
    assert table["upper"][800] == verdicts[800].upper
    assert table["reason"].dropna().tolist() == [verdicts[800].reason]
    assert table["incident"].first_valid_index() == 800


def test_a_reason_is_in_the_unit_that_was_set():
    reason = trained(unit="gigabytes").judge(END, 80_500).reason
    assert reason.startswith("80.5 TB is ")
