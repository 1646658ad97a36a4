"""What every format reads into, and the checks that they share."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, tzinfo
from typing import Any, TypeVar

import numpy as np

from stream_detector.core.batch import Batch, Keys
from stream_detector.core.errors import InputError
from stream_detector.core.times import parse_time
from stream_detector.ingest.naming import Naming, is_counter_name

T = TypeVar("T")

NUMBER = r"[-+]?(?:(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][-+]?[0-9]++)?|(?ai:nan|infinity|inf))"
_NUMBER = re.compile(NUMBER)
_MISSING = {"", "null", "none", "n/a"}
_MAX_BAD_ITEMS = 1000
# Each field of a record repeats the record's labels, so a small record can name a great deal.
_KEY_BYTES_PER_RECORD_BYTE = 16
_ROW_BYTES = 64
_FIELDS = 4


class RecordError(InputError):
    """A fault that condemns the whole record, not just one of its items."""


class DecodedRows:
    """Collects the values of records, one record after the other."""

    def __init__(self, naming: Naming, metric: str = "", zone: tzinfo = UTC) -> None:
        self.labels = naming.labels
        self.default_metric = metric
        self._key = naming.key
        self._zone = zone
        self._index: dict[bytes, int] = {}
        self._fields: list[float] = []  # flat, since a tuple a row would keep the collector busy
        self._times: dict[str | int, int] = {}
        self._faults: list[str] = []
        self._record_time_ms = -1
        self._room_bytes = 0

    def __len__(self) -> int:
        return len(self._fields) // _FIELDS

    def read(
        self, parse: Callable[[T, "DecodedRows"], None], record: T, time_ms: int, limit_bytes: int
    ) -> list[str]:
        """Add what `parse` finds in a record that was written at `time_ms`. Returns its faults."""
        first_field = len(self._fields)
        self._faults = []
        self._record_time_ms = time_ms
        self._room_bytes = limit_bytes * _KEY_BYTES_PER_RECORD_BYTE
        try:
            parse(record, self)
        except Exception as error:  # no record may stop a worker, which would only meet it again
            del self._fields[first_field:]
            return [str(error) if isinstance(error, InputError) else f"unexpected {error!r:.200}"]
        return self._faults

    def each(
        self, noun: str, items: Iterable[T], parse: Callable[[T, "DecodedRows"], None]
    ) -> None:
        """Parse the items of a record, so that a bad one costs only itself."""
        for number, item in enumerate(items, 1):
            try:
                parse(item, self)
            except RecordError:
                raise
            except InputError as error:
                self._faults.append(f"{noun} {number}: {error}")
                if len(self._faults) > _MAX_BAD_ITEMS:
                    raise RecordError(
                        f"over {_MAX_BAD_ITEMS} items are unusable, first {self._faults[0]}"
                    ) from None

    def time(self, given: object) -> int:
        """Unix milliseconds of a timestamp, or the record's own time if there is none."""
        if given is None:
            if self._record_time_ms < 0:
                raise InputError("there is no timestamp")
            return self._record_time_ms
        if type(given) is not str and type(given) is not int:
            return parse_time(given, self._zone)
        if (time_ms := self._times.get(given)) is None:
            time_ms = self._times[given] = parse_time(given, self._zone)
        return time_ms

    def add(
        self,
        metric: str,
        labels: Mapping[str, str],
        time_ms: int,
        value: float,
        counter: bool | None = None,
    ) -> None:
        """Add a value. `labels` come from `labels()`; `counter` is None if the format is silent."""
        key = self._key(metric, labels)
        self._room_bytes -= len(key) + _ROW_BYTES
        if self._room_bytes < 0:
            raise RecordError(
                f"the record's series and values take over {_KEY_BYTES_PER_RECORD_BYTE} times "
                "input.max_record_bytes"
            )
        series = self._index.setdefault(key, len(self._index))
        self._fields += (
            series,
            time_ms,
            value,
            is_counter_name(metric) if counter is None else counter,
        )

    def batch(self) -> Batch:
        """All that was added. An infinity is a missing value."""
        series, time_ms, value, counter = (self._fields[n::_FIELDS] for n in range(_FIELDS))
        values = np.array(value, np.float64)
        values[np.isinf(values)] = np.nan
        return Batch(
            Keys.of(list(self._index)),
            np.array(series, np.int32),
            np.array(time_ms, np.int64),
            values,
            np.array(counter, np.uint8),
        )


def as_number(given: object) -> float:
    """A JSON number, boolean or number in quotes. Null is NaN."""
    if isinstance(given, (float, int)):
        try:
            return float(given)
        except OverflowError:
            return math.nan
    if given is None:
        return math.nan
    if isinstance(given, str):
        if _NUMBER.fullmatch(text := given.strip()):
            return float(text)
        if text.lower() in _MISSING:
            return math.nan
    raise InputError(f"the value {given!r:.60} is not a number")


def as_object(given: object, what: str) -> dict[str, Any]:
    """A JSON object. Null is an empty one."""
    if isinstance(given, dict):
        return given
    if given is None:
        return {}
    raise InputError(f"{what} must be an object, not {given!r:.60}")


def as_list(given: object, what: str) -> list[Any]:
    """A JSON list. Null is an empty one."""
    if isinstance(given, list):
        return given
    if given is None:
        return []
    raise InputError(f"{what} must be a list, not {given!r:.60}")


def as_name(given: object, what: str) -> str:
    """A JSON string that is not empty."""
    if isinstance(given, str) and given:
        return given
    raise InputError(
        f"{what} is missing" if given in (None, "") else f"{what} must be text, not {given!r:.60}"
    )
