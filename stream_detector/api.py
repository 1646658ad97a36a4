"""The detector for one series, to be called from Python."""

import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import orjson

from stream_detector.config.base import validated
from stream_detector.config.detection import DetectionSettings
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import EARLIEST_MS, parse_time, to_datetime
from stream_detector.detect.bank import ModelBank
from stream_detector.detect.verdicts import NO_INCIDENT, Explanation, Status

Timestamp = datetime | np.datetime64 | str | float

_MAGIC = b"SDAP"
_FORMAT = 1
_HEAD = struct.Struct("<4sHI")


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
        self._last_ms, self._step_ms = EARLIEST_MS, 0
        self._models = ModelBank()
        self._models.open(0, self._settings)

    def judge(self, timestamp: Timestamp, value: float | None) -> Verdict:
        """Score one value, then learn from it."""
        return self.judge_many([timestamp], [value])[0]

    def judge_many(
        self, timestamps: Iterable[Timestamp], values: Iterable[float | None]
    ) -> list[Verdict]:
        """As `judge` for each value in turn, but far faster."""
        zone = ZoneInfo(self._settings.timezone)
        time_ms = np.array([parse_time(timestamp, zone) for timestamp in timestamps], np.int64)
        try:
            numbers = np.array(list(values), np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"values must be numbers: {error}") from None
        if numbers.shape != time_ms.shape:
            raise InputError(f"there are {len(time_ms)} timestamps and {numbers.size} values")
        slots, counter = np.zeros(len(numbers), np.int32), np.full(len(numbers), self._counter)
        verdicts = self._models.judge(slots, time_ms, numbers, counter)
        if (usable := verdicts.rows["status"] <= Status.WARMING_UP).any():
            self._last_ms = max(self._last_ms, int(time_ms[usable].max()))
            self._step_ms = int(verdicts.rows["step_ms"][usable][-1])
        return [
            _verdict(at, verdicts.rows[row], verdicts.explanations.get(row))
            for row, at in enumerate(time_ms.tolist())
        ]

    def forecast(self, steps: int) -> list[Prediction]:
        """The next `steps` values. The list is empty while the detector is warming up."""
        times = self._last_ms + self._step_ms * np.arange(1, steps + 1 if self._step_ms else 0)
        columns = (column.tolist() for column in self._models.forecast(0, times))
        return [
            Prediction(to_datetime(at), *figures)
            for at, *figures in zip(times.tolist(), *columns, strict=True)
            if math.isfinite(figures[0])
        ]

    def save(self) -> bytes:
        """The settings and all that has been learned."""
        settings = self._settings.model_dump(mode="json", exclude_unset=True)
        head = orjson.dumps([settings, self._counter, self._last_ms, self._step_ms])
        return _HEAD.pack(_MAGIC, _FORMAT, len(head)) + head + self._models.dump(0, 1)

    @classmethod
    def load(cls, data: bytes) -> "Detector":
        """The detector that `save` gave."""
        if len(data) < _HEAD.size or not data.startswith(_MAGIC):
            raise InputError("these bytes are not a saved detector")
        _, version, length = _HEAD.unpack_from(data)
        if version != _FORMAT:
            raise InputError(f"the detector was saved in format {version}; use a later release")
        try:
            settings, counter, last_ms, step_ms = orjson.loads(data[_HEAD.size :][:length])
            detector = cls(counter=counter, **settings)
            detector._models.load(0, data[_HEAD.size + length :])
        except (ValueError, RunError, struct.error) as error:
            raise InputError(f"the saved detector is damaged: {error}") from None
        detector._models.configure(0, detector._settings)
        detector._last_ms, detector._step_ms = last_ms, step_ms
        return detector


def _verdict(time_ms: int, row: Any, why: Explanation | None) -> Verdict:
    names = "value", "expected", "lower", "upper", "score", "threshold"
    figures = {name: None if math.isnan(row[name]) else float(row[name]) for name in names}
    return Verdict(
        timestamp=to_datetime(time_ms),
        status=Status(row["status"]).name.lower(),
        anomaly=bool(row["anomaly"]),
        incident=None if row["incident_ms"] == NO_INCIDENT else to_datetime(row["incident_ms"]),
        reason=why.reason if why else None,
        **figures,
    )
