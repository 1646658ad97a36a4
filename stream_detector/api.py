"""The detector for one series, to be called from Python."""

import math
import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import orjson
from numpy.typing import ArrayLike, NDArray

from stream_detector.config.base import validated
from stream_detector.config.detection import DetectionSettings
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import EARLIEST_MS, LATEST_MS, parse_time, to_datetime
from stream_detector.detect.bank import ModelBank
from stream_detector.detect.verdicts import Status
from stream_detector.schedule.zones import transitions

Timestamp = datetime | np.datetime64 | str | float

_MAGIC = b"SDAP"
_FORMAT = 2
# The magic bytes, the format, and the length of the JSON that comes before the models.
# From format 2 on, those two are compressed together.
_HEAD = struct.Struct("<4sHI")
_LARGEST_SAVED = 1 << 24
_FIGURES = ("value", "expected", "lower", "upper", "score", "threshold")
_STATUSES = np.array([status.name.lower() for status in Status], object)


@dataclass(frozen=True)
class Verdict:
    """What the detector made of one value. The figures are None unless `status` is `judged`.

    `status` is otherwise `warming_up`, `missing`, `duplicate`, `late` or `future`.
    `incident` is the start of the incident that is open after this value.
    """

    timestamp: datetime
    value: float | None
    status: str
    anomaly: bool
    expected: float | None
    lower: float | None
    upper: float | None
    score: float | None
    threshold: float | None
    incident: datetime | None
    reason: str | None


class Prediction(NamedTuple):
    """A future value and its band."""

    timestamp: datetime
    expected: float
    lower: float
    upper: float


class Detector:
    """Judges and learns the values of one series.

    `settings` are the detection keys of the configuration, such as `timezone="Europe/Berlin"`.
    With `counter`, values are cumulative and their rate is judged.
    """

    def __init__(self, *, counter: bool = False, **settings: Any) -> None:
        self._settings = validated(DetectionSettings, settings)
        self._counter = counter
        self._models = ModelBank()
        self._models.open(0, self._settings)

    def judge(self, timestamp: Timestamp, value: float | None) -> Verdict:
        """Score one value, then learn from it."""
        return self.judge_many([timestamp], [value])[0]

    def judge_many(
        self, timestamps: Iterable[Timestamp], values: Iterable[float | None]
    ) -> list[Verdict]:
        """As `judge` for each value in turn, but far faster."""
        columns = self.judge_arrays(list(timestamps), list(values))  # type: ignore[arg-type]
        for name in ("timestamp", "incident"):
            times = columns[name].tolist()
            columns[name] = np.array([at and at.replace(tzinfo=UTC) for at in times], object)
        for name in _FIGURES:
            columns[name] = np.where(np.isnan(columns[name]), np.array(None), columns[name])
        return [Verdict(*row) for row in zip(*(c.tolist() for c in columns.values()), strict=True)]

    def judge_arrays(self, timestamps: ArrayLike, values: ArrayLike) -> dict[str, NDArray[Any]]:
        """As `judge_many`, with one array for each field of `Verdict`, and no object for a value.

        Times come back as UTC `datetime64[ms]`, and NaN or NaT stands for None.
        `pandas.DataFrame` takes the result as it is.
        """
        time_ms = _times_ms(timestamps, self._settings.timezone)
        try:
            numbers = np.asarray(values, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"values must be numbers: {error}") from None
        if numbers.shape != time_ms.shape:
            raise InputError(f"there are {len(time_ms)} timestamps and {numbers.size} values")
        slots, counter = np.zeros(len(numbers), np.int32), np.full(len(numbers), self._counter)
        verdicts = self._models.judge(slots, time_ms, numbers, counter)
        rows, reasons = verdicts.rows, np.empty(len(numbers), object)
        for row, explanation in verdicts.explanations.items():
            reasons[row] = explanation.reason
        return {
            "timestamp": time_ms.astype("datetime64[ms]"),
            "value": rows["value"],
            "status": _STATUSES[rows["status"]],
            "anomaly": rows["anomaly"],
            **{name: rows[name] for name in _FIGURES[1:]},
            "incident": rows["incident_ms"].astype("datetime64[ms]"),  # no incident is NaT
            "reason": reasons,
        }

    def forecast(self, steps: int) -> list[Prediction]:
        """The next `steps` values. The list is empty while the detector is warming up."""
        last_ms, step_ms = self._models.clock(0)
        times = last_ms + step_ms * np.arange(1, steps + 1 if step_ms else 0)
        columns = (column.tolist() for column in self._models.forecast(0, times))
        return [
            Prediction(to_datetime(at), *figures)
            for at, *figures in zip(times.tolist(), *columns, strict=True)
            if math.isfinite(figures[0])
        ]

    def save(self) -> bytes:
        """The settings and all that has been learned."""
        settings = self._settings.model_dump(mode="json", exclude_unset=True)
        head = orjson.dumps({"settings": settings, "counter": self._counter})
        return _HEAD.pack(_MAGIC, _FORMAT, len(head)) + zlib.compress(
            head + self._models.dump(0, 1)
        )

    @classmethod
    def load(cls, data: bytes) -> "Detector":
        """The detector that `save` gave, in this release or an earlier one."""
        if len(data) < _HEAD.size or not data.startswith(_MAGIC):
            raise InputError("these bytes are not a saved detector")
        _, version, length = _HEAD.unpack_from(data)
        if not 1 <= version <= _FORMAT:
            raise InputError(f"the detector was saved in format {version}; use a later release")
        try:
            body = data[_HEAD.size :] if version == 1 else _decompressed(data[_HEAD.size :])
            head = orjson.loads(body[:length])
            settings, counter = head[:2] if version == 1 else (head["settings"], head["counter"])
            detector = cls(counter=counter, **settings)
            detector._models.load(0, body[length:])
        except (ValueError, TypeError, LookupError, RunError, zlib.error) as error:
            raise InputError(f"the saved detector is damaged: {error}") from None
        detector._models.configure(0, detector._settings)
        return detector


def _decompressed(data: bytes) -> bytes:
    stream = zlib.decompressobj()
    body = stream.decompress(data, _LARGEST_SAVED)
    if not stream.eof:
        raise ValueError("it is cut short, or too large")
    return body


def _times_ms(given: Any, zone: str) -> NDArray[np.int64]:
    """What `parse_time` makes of each timestamp. Arrays of times or numbers are read at once."""
    if getattr(getattr(given, "dtype", None), "tz", None) is not None:  # from pandas
        given, zone = given.to_numpy("datetime64[ms]"), "UTC"
    times = np.array(given, object) if isinstance(given, list | tuple) else np.asarray(given)
    if times.ndim != 1:
        raise InputError(f"timestamps must have one dimension, not {times.ndim}")
    if times.dtype.kind == "M":
        time_ms = _from_wall(times.astype("datetime64[ms]").view(np.int64), zone)
    elif times.dtype.kind in "iuf" and (np.abs(times, dtype=float) < 9e18).all():
        size = np.abs(times, dtype=float)
        divisor = np.select([size < 1e14, size < 1e17], [1, 1000], 1_000_000)
        from_seconds = np.floor(np.where(size < 1e11, times, 0) * 1000.0 + 0.5).astype(np.int64)
        time_ms = np.where(size < 1e11, from_seconds, times.astype(np.int64) // divisor)
    else:
        local = ZoneInfo(zone)
        return np.array([parse_time(each, local) for each in times.tolist()], np.int64)
    if (wrong := np.flatnonzero((time_ms < EARLIEST_MS) | (time_ms >= LATEST_MS))).size:
        raise InputError(f"the time {times[wrong[0]]} is outside the years 1000 to 8999")
    return time_ms


def _from_wall(wall_ms: NDArray[np.int64], zone: str) -> NDArray[np.int64]:
    """A local time that is skipped or repeated takes the offset from before the change."""
    if zone == "UTC":
        return wall_ms
    changes = transitions(zone)
    offsets_ms = changes.offset_ms
    starts_ms = changes.start_ms[1:] + np.maximum(offsets_ms[1:], offsets_ms[:-1])
    return np.asarray(wall_ms - offsets_ms[np.searchsorted(starts_ms, wall_ms, "right")], np.int64)
