"""Telegraf's JSON, single and batch."""

from collections.abc import Mapping
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.kinds import guess_field
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, as_object


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object is one of Telegraf's metrics, or a batch of them."""
    return "fields" in fields or "metrics" in fields


def read(document: object, rows: DecodedRows) -> None:
    """Read one series for each field that is not text, named `<measurement>_<field>`."""
    record = as_object(document, "a Telegraf record")
    if "metrics" in record:
        rows.each("metric", as_list(record["metrics"], "'metrics'"), _read_metric)
    else:
        _read_metric(record, rows)


def _read_metric(document: object, rows: DecodedRows) -> None:
    metric = as_object(document, "a Telegraf metric")
    if "fields" not in metric:
        raise InputError("'fields' is missing")
    measurement = as_name(metric.get("name"), "'name'")
    labels = rows.labels(as_object(metric.get("tags"), "'tags'"))
    time_ms = rows.time(metric.get("timestamp"))
    for field, value in as_object(metric["fields"], "'fields'").items():
        if not isinstance(value, str):
            kind = guess_field(measurement, field)
            rows.add(f"{measurement}_{field}", labels, time_ms, as_number(value), kind)
