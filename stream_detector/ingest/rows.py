"""What every format reads into, and the checks that they share."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np

from stream_detector.config.inputs import TopicSettings
from stream_detector.core.batch import Batch, Keys
from stream_detector.core.errors import InputError
from stream_detector.core.text import suggestion
from stream_detector.core.times import parse_time
from stream_detector.ingest.kinds import guess
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.notices import Observer
from stream_detector.ingest.scan.output import EXPANSION, ROW_BYTES
from stream_detector.ingest.timestamps import read_timestamp

T = TypeVar("T")

NUMBER = r"[-+]?(?:(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][-+]?[0-9]++)?|(?ai:nan|infinity|inf))"
_NUMBER = re.compile(NUMBER)
_TAG_MARK = re.compile("[:=]")
_MISSING = {"", "null", "none", "n/a"}
_MAX_BAD_ITEMS = 1000
_FIELDS = 4
_LONGEST_PATH = 1000


class RecordError(InputError):
    """A fault that condemns the whole record, not just one of its items."""


class ItemError(InputError):
    """A fault in one item of a record, such as a line. Its field is like `[3].value`."""

    def __init__(self, noun: str, index: int, cause: InputError) -> None:
        field = f"[{index}].{cause.field}" if cause.field else f"[{index}]"
        super().__init__(f"{noun} {index + 1}: {cause}", field)
        self.index = index
        self.cause = str(cause)


class DecodedRows:
    """Collects the values of one topic's records, one record after the other."""

    def __init__(
        self, naming: Naming, observer: Observer, topic: TopicSettings, metric: str = ""
    ) -> None:
        self.labels = naming.labels
        self.observer = observer
        self.topic = topic
        self.default_metric = metric
        self.formats: set[str] = set()
        self.ignored_keys: set[str] = set()
        self._key = naming.key
        self._zone = ZoneInfo(topic.timezone or "UTC")
        self._index: dict[bytes, int] = {}
        self._fields: list[float] = []  # flat, since a tuple a row would keep the collector busy
        self._times: dict[str | int, int] = {}
        self._unix_times: dict[str | float, int] = {}
        self._faults: list[InputError] = []
        self._record_time_ms = -1
        self._room_bytes = 0

    def __len__(self) -> int:
        return len(self._fields) // _FIELDS

    def read(
        self, parse: Callable[[T, "DecodedRows"], None], record: T, time_ms: int, limit_bytes: int
    ) -> list[InputError]:
        """Add what `parse` finds in a record that was written at `time_ms`. Returns its faults."""
        first_field = len(self._fields)
        self._faults = []
        self._record_time_ms = time_ms
        self._room_bytes = limit_bytes * EXPANSION
        try:
            parse(record, self)
        except Exception as error:  # no record may stop a worker, which would only meet it again
            del self._fields[first_field:]
            if isinstance(error, InputError):
                return [InputError(str(error), error.field)]  # without the frames that it holds
            return [InputError(f"unexpected {error!r:.200}")]
        return self._faults

    def each(
        self, noun: str, items: Iterable[T], parse: Callable[[T, "DecodedRows"], None]
    ) -> None:
        """Parse the items of a record, so that a bad one costs only itself."""
        for index, item in enumerate(items):
            try:
                parse(item, self)
            except RecordError:
                raise
            except InputError as error:
                self._faults.append(ItemError(noun, index, error))
                if len(self._faults) > _MAX_BAD_ITEMS:
                    raise RecordError(
                        f"over {_MAX_BAD_ITEMS} items are unusable, first {self._faults[0]}"
                    ) from None

    def time(self, given: object) -> int:
        """Unix milliseconds of a timestamp in any spelling, or the record's own if it is None."""
        if given is None:
            if self._record_time_ms < 0:
                raise InputError("there is no timestamp", "timestamp")
            return self._record_time_ms
        if type(given) is not str and type(given) is not int:
            return read_timestamp(given, self._zone)
        if (time_ms := self._times.get(given)) is None:
            time_ms = self._times[given] = read_timestamp(given, self._zone)
        return time_ms

    def unix_time(self, given: object) -> int:
        """As `time`, for a format in which a number is always a Unix time."""
        if not isinstance(given, str | int | float):
            return self.time(given)
        if (time_ms := self._unix_times.get(given)) is None:
            time_ms = self._unix_times[given] = parse_time(given, self._zone)
        return time_ms

    def ignore(self, key: bytes, time_ms: int, ignored: Mapping[str, Any]) -> None:
        """Note the keys beside a value that play no part in it."""
        self.ignored_keys.update(ignored)
        self.observer.ignored_keys(key, time_ms, ignored)

    def check_label_keys(self, chosen: list[str], others: Iterable[str]) -> None:
        """Note which of the topic's `label_keys` chose a key, to report a misspelt one."""
        topic = self.default_metric
        for pattern in self.topic.label_keys:
            if pattern == "*" or any(fnmatchcase(key, pattern) for key in chosen):
                self.observer.found_label(topic, pattern)
            else:
                hint = functools.partial(suggestion, pattern, others)
                self.observer.missed_label(topic, pattern, hint)

    def add(
        self,
        metric: str,
        labels: Mapping[str, str],
        time_ms: int,
        value: float,
        kind: int | None = None,
    ) -> bytes:
        """Add a value, and give its series' key.

        `labels` come from `labels()`. Without a `kind`, it is guessed from the metric's name.
        """
        key = self._key(metric, labels)
        self._room_bytes -= len(key) + ROW_BYTES
        if self._room_bytes < 0:
            raise RecordError(
                f"the record's series and values take over {EXPANSION} times input.max_record_bytes"
            )
        series = self._index.setdefault(key, len(self._index))
        self._fields += (series, time_ms, value, guess(metric) if kind is None else kind)
        return key

    def batch(self) -> Batch:
        """All that was added. An infinity is a missing value."""
        series, time_ms, value, kind = (self._fields[n::_FIELDS] for n in range(_FIELDS))
        values = np.array(value, np.float64)
        values[np.isinf(values)] = np.nan
        return Batch(
            Keys.of(list(self._index)),
            np.array(series, np.int32),
            np.array(time_ms, np.int64),
            values,
            np.array(kind, np.uint8),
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
    raise InputError(f"the value {given!r:.60} is not a number", "value")


def as_object(given: object, what: str, field: str | None = None) -> dict[str, Any]:
    """A JSON object. Null is an empty one."""
    if isinstance(given, dict):
        return given
    if given is None:
        return {}
    raise InputError(f"{what} must be an object, not {given!r:.60}", field)


def as_list(given: object, what: str) -> list[Any]:
    """A JSON list. Null is an empty one."""
    if isinstance(given, list):
        return given
    if given is None:
        return []
    raise InputError(f"{what} must be a list, not {given!r:.60}")


def as_name(given: object, what: str, field: str | None = None) -> str:
    """A JSON string that is not empty."""
    if isinstance(given, str) and given:
        return given
    problem = "is missing" if given in (None, "") else f"must be text, not {given!r:.60}"
    raise InputError(f"{what} {problem}", field)


def tag_labels(tags: Iterable[str]) -> dict[str, str]:
    """Labels from tags such as `host:a` or `host=a`. A bare word has the value `true`."""
    labels: dict[str, list[str]] = {}
    for tag in filter(None, map(str.strip, tags)):
        name, value, *_ = (*_TAG_MARK.split(tag, 1), "true")
        labels.setdefault(name, []).append(value)
    # Datadog allows a name several values, in any order.
    return {name: ",".join(sorted(set(values))) for name, values in labels.items()}


def leaves(fields: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value in nested objects that is no object or list, with its path, as in `host.name`."""
    if len(prefix) > _LONGEST_PATH:  # each leaf repeats it, so a small record could name much
        raise InputError(f"the path {prefix!r:.60} is longer than {_LONGEST_PATH} characters")
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield f"{prefix}{name}", value
