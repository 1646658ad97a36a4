"""OpenTelemetry metrics in JSON, the Collector's `otlp_json`. They mean what they do in protobuf.

Protobuf's own JSON parser is several times slower, and would stall a worker on a large record.
"""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

from stream_detector.core.batch import STALE
from stream_detector.core.errors import InputError
from stream_detector.core.times import LATEST_MS
from stream_detector.ingest.formats.histogram import Buckets, HistogramPoint, add_histogram
from stream_detector.ingest.formats.opentelemetry import (
    DELTA,
    NO_RECORDED_VALUE,
    SCOPE_LABEL,
    as_label,
    colliding_metrics,
    describe,
    explicit_buckets,
    is_cumulative,
    scaled_buckets,
)
from stream_detector.ingest.kinds import declared
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, as_object

_KINDS = ("gauge", "sum", "histogram", "exponentialHistogram", "summary")
_DELTAS = (DELTA, "AGGREGATION_TEMPORALITY_DELTA")
_SIGNED = re.compile(r"-?[0-9]{1,10}")

Fields = dict[str, Any]


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object is an OTLP message."""
    return "resourceMetrics" in fields


def read(document: object, rows: DecodedRows) -> None:
    """Read every data point. Its labels are the resource's attributes and its own."""
    message = as_object(document, "an OTLP record")
    if "resourceMetrics" not in message:
        raise InputError("'resourceMetrics' is missing")
    rows.each("resource", _objects(message, "resourceMetrics"), _read_resource)


def _read_resource(resource: Fields, rows: DecodedRows) -> None:
    shared = rows.labels(_attributes(as_object(resource.get("resource"), "'resource'")))
    metrics = [
        (str(as_object(scope.get("scope"), "'scope'").get("name", "")), str(one.get("name")), one)
        for scope in _objects(resource, "scopeMetrics")
        for one in _objects(scope, "metrics")
    ]
    colliding = colliding_metrics(metrics, _point_attributes)

    def read_metric(entry: tuple[str, str, Fields], rows: DecodedRows) -> None:
        scope, name, metric = entry
        is_scoped = scope and (rows.topic.scope_label or name in colliding)
        _read_metric(shared | {SCOPE_LABEL: scope} if is_scoped else shared, metric, rows)

    rows.each("metric", metrics, read_metric)


def _objects(parent: Fields, key: str) -> list[Fields]:
    return [as_object(item, key) for item in as_list(parent.get(key), key)]


def _point_attributes(metric: Fields) -> Iterator[Fields]:
    for kind in filter(metric.get, _KINDS):
        yield from map(_attributes, _objects(as_object(metric[kind], kind), "dataPoints"))


def _read_metric(shared: Fields, metric: Fields, rows: DecodedRows) -> None:
    name = as_name(metric.get("name"), "'name'")
    describe(rows.observer, name, metric.get("unit"))
    for kind in filter(metric.get, _KINDS):
        data = as_object(metric[kind], kind)
        delta = data.get("aggregationTemporality") in _DELTAS
        cumulative = is_cumulative(kind, data.get("isMonotonic") is True, delta)
        reader = functools.partial(_read_point, name, kind, shared, cumulative)
        rows.each(f"{name!r:.60} point", _objects(data, "dataPoints"), reader)


def _read_point(
    name: str, kind: str, shared: Fields, cumulative: bool, point: Fields, rows: DecodedRows
) -> None:
    labels = rows.labels(shared | _attributes(point))
    nanoseconds = _whole_number(point, "timeUnixNano")
    time_ms = nanoseconds // 1_000_000 if nanoseconds else rows.time(None)
    if time_ms >= LATEST_MS:
        raise InputError(f"the time {nanoseconds} is after the year 8999")
    is_stale = bool(_whole_number(point, "flags") & NO_RECORDED_VALUE)
    if kind in ("gauge", "sum"):
        value = STALE if is_stale else as_number(point.get("asDouble", point.get("asInt")))
        rows.add(name, labels, time_ms, value, declared(cumulative))
    else:
        # A field that is not optional is left out when it is zero.
        total = as_number(point.get("sum", 0 if kind == "summary" else None))
        count, buckets = _whole_number(point, "count"), _buckets(kind, point)
        histogram = HistogramPoint(count, total, cumulative, buckets, is_stale)
        add_histogram(rows, name, labels, time_ms, histogram)


def _buckets(kind: str, point: Fields) -> Buckets | None:
    if kind == "summary":
        return None
    if kind == "histogram":
        return explicit_buckets(_numbers(point, "explicitBounds"), _numbers(point, "bucketCounts"))
    positive, negative = (as_object(point.get(key), key) for key in ("positive", "negative"))
    return scaled_buckets(
        _signed_number(point, "scale"),
        _whole_number(point, "zeroCount"),
        (_signed_number(positive, "offset"), _numbers(positive, "bucketCounts")),
        (_signed_number(negative, "offset"), _numbers(negative, "bucketCounts")),
    )


def _numbers(parent: Fields, key: str) -> list[float]:
    return [as_number(item) for item in as_list(parent.get(key), key)]


def _whole_number(point: Fields, key: str) -> int:
    text = str(point.get(key) or 0)
    if not text.isdecimal() or len(text) > 20:
        raise InputError(f"{key} must be a whole number, not {text!r:.60}")
    return int(text)


def _signed_number(parent: Fields, key: str) -> int:
    if not _SIGNED.fullmatch(text := str(parent.get(key) or 0)):
        raise InputError(f"{key} must be a whole number, not {text!r:.60}")
    return int(text)


def _attributes(parent: Fields) -> Fields:
    return {key: as_label(value) for key, value in _pairs(parent, "attributes").items()}


def _pairs(parent: Fields, key: str) -> Fields:
    pairs = _objects(parent, key)
    return {
        as_name(pair.get("key"), "an attribute's key"): _plain(pair.get("value")) for pair in pairs
    }


def _plain(given: object) -> object:
    for kind, value in as_object(given, "an attribute's value").items():
        if kind == "arrayValue":
            return [_plain(item) for item in _objects(as_object(value, kind), "values")]
        if kind == "kvlistValue":
            return _pairs(as_object(value, kind), "values")
        if kind == "doubleValue":
            return as_number(value)
        if kind == "intValue" and str(value).removeprefix("-").isdecimal() and len(str(value)) < 21:
            return int(value)
        return value
    return None
