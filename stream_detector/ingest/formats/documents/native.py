"""The native JSON value, under its own keys or the usual other names for them."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from stream_detector.core.batch import COUNTER, STALE
from stream_detector.core.errors import InputError
from stream_detector.ingest import kinds
from stream_detector.ingest.rows import (
    DecodedRows,
    as_name,
    as_number,
    as_object,
    leaves,
    tag_labels,
)

# Ignoring these near misses would merge series or misdate values without a word.
METRIC_KEYS = ("metric", "name", "metric_name", "metricName", "__name__")
LABEL_KEYS = ("labels", "tags", "dimensions", "attributes")
TIME_KEYS = (
    *("timestamp", "time", "ts", "@timestamp", "datetime", "date"),
    *("event_time", "eventTime", "event_timestamp", "time_stamp", "timestamp_ms", "_time"),
)
_OTHER_KEYS = ("value", "counter", "guessed", "stale")
_YEAR_AND_MONTH = re.compile(r"(19|20)[0-9][0-9](0[1-9]|1[0-2])")


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object is a native value."""
    return "value" in fields


def read(document: object, rows: DecodedRows) -> None:
    """Read `{"metric", "labels", "timestamp", "value", "counter"}`, or a number alone."""
    if isinstance(document, list):
        raise InputError("a list in a list needs paths, such as '0' for time and '1' for value")
    fields = document if isinstance(document, dict) else {"value": document}
    if "value" not in fields:
        raise InputError("'value' is missing", "value")
    used = [first_key(fields, keys) for keys in (METRIC_KEYS, LABEL_KEYS, TIME_KEYS)]
    name, given_labels, timestamp = (fields.get(key) for key in used)
    ignored = {
        key: value for key, value in fields.items() if key not in _OTHER_KEYS and key not in used
    }
    labels = as_labels(used[1], given_labels)
    if patterns := rows.topic.label_keys:
        chosen = [key for key in ignored if any(fnmatchcase(key, one) for one in patterns)]
        labels = dict(leaves({key: ignored.pop(key) for key in chosen})) | labels
        rows.check_label_keys(chosen, ignored)
    if used[2] == "date" and _YEAR_AND_MONTH.fullmatch(str(timestamp)):
        timestamp = f"{timestamp}01"
    metric = as_name(rows.default_metric if name is None else name, "'metric'", "metric")
    time_ms = rows.time(timestamp)
    value = as_number(fields["value"])
    if fields["value"] is None and fields.get("stale") is True:
        value = STALE
    key = rows.add(metric, rows.labels(labels), time_ms, value, _kind(metric, fields))
    if ignored:
        rows.ignore(key, time_ms, ignored)


def first_key(fields: Mapping[str, Any], keys: tuple[str, ...]) -> str | None:
    """The first of `keys` that an object has."""
    for key in keys:
        if key in fields:
            return key
    return None


def as_labels(key: str | None, given: object) -> dict[str, Any]:
    """Labels from an object, from `["host:a"]`, or from `[{"name": "host", "value": "a"}]`."""
    if key in (None, "labels"):
        return as_object(given, "'labels'", "labels")
    if isinstance(given, str):
        return tag_labels(given.split(","))
    if isinstance(given, list):
        texts = [tag for tag in given if isinstance(tag, str)]
        return tag_labels(texts) | dict(_pair(tag) for tag in given if not isinstance(tag, str))
    if key == "tags":
        return as_object(given, "'tags'", "labels")
    return dict(leaves(given)) if isinstance(given, dict) else {}


def _pair(tag: object) -> tuple[str, object]:
    fields = {key.lower(): value for key, value in as_object(tag, "a tag", "labels").items()}
    name, value = fields.get("name", fields.get("key")), fields.get("value")
    if isinstance(value, dict):  # OpenTelemetry's {"stringValue": "a"}
        value = next(iter(value.values()), None)
    return as_name(name, "a tag's name", "labels"), value


def _kind(metric: str, fields: Mapping[str, Any]) -> int:
    counter = fields.get("counter")
    if counter is None:
        return kinds.guess(metric)
    if not isinstance(counter, bool):
        raise InputError(f"'counter' must be true or false, not {counter!r:.60}", "counter")
    return COUNTER * counter if fields.get("guessed") is True else kinds.declared(counter)
