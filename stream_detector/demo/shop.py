"""The metrics of an imagined web shop and its fleet, as functions of time.

What happens is laid out around the moment of starting, so the story is the same on any date.
"""

import zlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.controls import Event
from stream_detector.core.series import Series
from stream_detector.core.times import (
    DAY_MS,
    HOUR_MS,
    MINUTE_MS,
    SECOND_MS,
    WEEK_MS,
    format_time,
    to_datetime,
)
from stream_detector.schedule.special_days import special_days

Times = NDArray[np.int64]
Values = NDArray[np.float64]

ORDERS = Series("checkout_orders", {"region": "eu"})
TICKETS = Series("support_tickets", {})
DATABASE = Series("database_load", {"host": "db-1"})
FAULTY_REGION, FAULTY_HOST = "eu", "web-1"
DEPLOY_TITLE = "orders-db 4.2"

LIVE_STEP_MS = 2 * SECOND_MS
# These times count from the start of the demo, and again from every repeat.
DEPLOY_MS = 2 * SECOND_MS
FAULT_MS = (8 * SECOND_MS, 90 * SECOND_MS)
REPEAT_MS = 23 * MINUTE_MS

# Each host's metrics: the usual level, the factor during the fault, and how many steps it lags.
_HOST_METRICS = {
    "db_query_ms": (12, 6.0, 0),
    "db_connections": (40, 2.4, 1),
    "request_latency_ms": (180, 3.2, 2),
    "queue_depth": (25, 4.0, 3),
    "http_errors": (8, 9.0, 4),
}
_CRASH_STEPS, _PAYMENTS_STEPS = 6, 5
_HOSTS_A_REGION = 5
_LIVE_HISTORY_MS = 20 * MINUTE_MS

_JOB_MS = (2 * HOUR_MS, 4 * HOUR_MS)
_LONG_HISTORY_MS = 22 * WEEK_MS  # four runs of the monthly job, and weeks before the last holiday
_PEAK_HOURS = {"eu": 14, "us": 20, "apac": 7}


class Signal(NamedTuple):
    """One series: how often it reports, how far back it goes, and its values without noise."""

    series: Series
    step_ms: int
    history_ms: int
    level: Callable[[Times], Values]


class ShopRecord(NamedTuple):
    """A value in the native JSON format."""

    time_ms: int
    series: Series
    payload: bytes


class Shop:
    """The story that begins at `start_ms`."""

    def __init__(self, start_ms: int) -> None:
        self.start_ms = start_ms
        self._holidays = special_days(holidays="US")
        today = start_ms // DAY_MS
        holiday = int(self._holidays.days[self._holidays.days < today][-1])
        self.holiday_ms, self.holiday_name = holiday * DAY_MS, self._holidays.name_of(holiday)
        # The job last ran yesterday, unless that is a date which some months lack.
        yesterday = to_datetime((today - 1) * DAY_MS).day
        self._job_date = min(yesterday, 28)
        self.job_ms = (today - 1 - (yesterday - self._job_date)) * DAY_MS + _JOB_MS[0]
        # Ordinary weeks come first, for the holidays and the job to stand out from.
        self._plain_ms = (today - _LONG_HISTORY_MS // DAY_MS + 28) * DAY_MS
        self.signals = [*self._slow_signals(), *self._live_signals()]

    def records(self, after_ms: int | None, until_ms: int) -> list[ShopRecord]:
        """The values later than `after_ms`, or with None all history, up to `until_ms`."""
        records = []
        for signal in self.signals:
            first_ms = self.start_ms - signal.history_ms if after_ms is None else after_ms
            steps = np.arange(first_ms // signal.step_ms, until_ms // signal.step_ms) + 1
            times = steps * signal.step_ms
            values = np.round(signal.level(times) * (1 + _noise(signal.series, times)), 1)
            metric, labels = signal.series
            for time_ms, value in zip(times.tolist(), values.tolist(), strict=True):
                fields = {"metric": metric, "labels": labels, "timestamp": time_ms, "value": value}
                records.append(ShopRecord(time_ms, signal.series, orjson.dumps(fields)))
        return sorted(records, key=lambda record: record.time_ms)

    def deploy(self, now_ms: int) -> Event | None:
        """The latest of the deploys that cause the fault, if there has been one by `now_ms`."""
        repeats = (now_ms - self.start_ms - DEPLOY_MS) // REPEAT_MS
        if repeats < 0:
            return None
        start = format_time(self.start_ms + repeats * REPEAT_MS + DEPLOY_MS)
        match = {"labels": {"region": FAULTY_REGION}}
        fields = {"kind": "deploy", "title": DEPLOY_TITLE, "match": match, "start": start}
        return Event.model_validate(fields)

    def _slow_signals(self) -> Iterator[Signal]:
        for region, size in (("eu", 1200), ("us", 1700)):
            series = Series(ORDERS.metric, {"region": region})
            yield Signal(series, 10 * MINUTE_MS, 5 * WEEK_MS, _weekly_wave(size, region, 1.15))
        yield Signal(TICKETS, HOUR_MS, _LONG_HISTORY_MS, self._tickets)
        yield Signal(DATABASE, 30 * MINUTE_MS, _LONG_HISTORY_MS, self._database_load)

    def _live_signals(self) -> Iterator[Signal]:
        """A deploy slows one region's database, and the fault spreads until a host gives up."""

        def signal(series: Series, size: float, factor: float, lag_steps: int) -> Signal:
            factor = factor if series.labels["region"] == FAULTY_REGION else 1
            level = self._failing(size, factor, lag_steps * LIVE_STEP_MS)
            return Signal(series, LIVE_STEP_MS, _LIVE_HISTORY_MS, level)

        for index, (region, payments) in enumerate((("eu", 300), ("us", 340), ("apac", 160))):
            for number in range(1, _HOSTS_A_REGION + 1):
                labels = {"region": region, "host": f"web-{index * _HOSTS_A_REGION + number}"}
                for metric, behaviour in _HOST_METRICS.items():
                    yield signal(Series(metric, labels), *behaviour)
                left = 0.04 if labels["host"] == FAULTY_HOST else 1
                yield signal(Series("api_requests", labels), 850, left, _CRASH_STEPS)
            for platform, share in (("ios", 0.6), ("android", 0.4)):
                series = Series("payments", {"region": region, "platform": platform})
                yield signal(series, payments * share, 0.2, _PAYMENTS_STEPS)

    def _tickets(self, times: Times) -> Values:
        on_holiday = np.isin(times // DAY_MS, self._holidays.days) & (times > self._plain_ms)
        return _weekly_wave(240, "apac", 0.9)(times) * np.where(on_holiday, 0.7, 1)

    def _database_load(self, times: Times) -> Values:
        days = times.astype("datetime64[ms]").astype("datetime64[D]")
        dates = (days - days.astype("datetime64[M]")).astype(np.int64) + 1
        runs = (dates == self._job_date) & _within(times % DAY_MS, _JOB_MS)
        runs &= times > self._plain_ms
        return _weekly_wave(30, "eu", 1)(times) + np.where(runs, 55.0, 0.0)

    def _failing(self, size: float, factor: float, lag_ms: int) -> Callable[[Times], Values]:
        """A steady level, which is `factor` times as much from `lag_ms` into the fault."""

        def level(times: Times) -> Values:
            since_ms = times - self.start_ms
            span_ms = (FAULT_MS[0] + lag_ms, FAULT_MS[1])
            is_wrong = (since_ms >= 0) & _within(since_ms % REPEAT_MS, span_ms)
            return np.where(is_wrong, size * factor, size)

        return level


def _weekly_wave(size: float, region: str, weekend: float) -> Callable[[Times], Values]:
    """A daily wave that peaks in a region's afternoon, and eases to `weekend` times as much."""

    def level(times: Times) -> Values:
        daily = 1 + 0.5 * np.cos(2 * np.pi * (times / HOUR_MS - _PEAK_HOURS[region]) / 24)
        days_from_sunday = (times / DAY_MS + 0.5) % 7 - 3.5  # 1970 began on a Thursday
        weekly = 1 + (weekend - 1) * np.exp(-(days_from_sunday**4))
        return np.asarray(size * daily * weekly, np.float64)

    return level


def _within(offsets_ms: Times, span_ms: tuple[int, int]) -> NDArray[np.bool_]:
    return (span_ms[0] <= offsets_ms) & (offsets_ms < span_ms[1])


def _noise(series: Series, times: Times) -> Values:
    """Bell-shaped, within ±6%, and the same whenever the same time is asked for (SplitMix64)."""
    bits = (times.astype(np.uint64) + np.uint64(zlib.crc32(series.key))) * 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    uniforms = (bits ^ bits >> 31).view(np.uint16).reshape(-1, 4) / 2**15 - 1
    return np.asarray(0.06 * uniforms.mean(axis=1), np.float64)
