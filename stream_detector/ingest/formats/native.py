"""The native JSON value, and a bare number."""

from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.rows import DecodedRows, as_name, as_number, as_object

# Ignoring these near misses would merge series or misdate values without a word.
METRIC_KEYS = ("metric", "name")
LABEL_KEYS = ("labels", "tags")
TIME_KEYS = ("timestamp", "time", "ts", "@timestamp", "datetime", "date")
KEYS = {*METRIC_KEYS, *LABEL_KEYS, *TIME_KEYS, "value", "counter"}


def read(document: object, rows: DecodedRows) -> None:
    """Read `{"metric", "labels", "timestamp", "value", "counter"}`, or a number alone."""
    if isinstance(document, list):
        raise InputError("a list in a list needs paths, such as '0' for time and '1' for value")
    fields = document if isinstance(document, dict) else {"value": document}
    if "value" not in fields:
        raise InputError("'value' is missing")
    counter = fields.get("counter")
    if counter is not None and not isinstance(counter, bool):
        raise InputError(f"'counter' must be true or false, not {counter!r:.60}")
    metric = _first(fields, METRIC_KEYS)
    rows.add(
        as_name(rows.default_metric if metric is None else metric, "'metric'"),
        rows.labels(as_object(_first(fields, LABEL_KEYS), "'labels'")),
        rows.time(_first(fields, TIME_KEYS)),
        as_number(fields["value"]),
        counter,
    )


def _first(fields: dict[str, Any], keys: tuple[str, ...]) -> object:
    for key in keys:
        if key in fields:
            return fields[key]
    return None
