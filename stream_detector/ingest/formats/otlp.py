"""OpenTelemetry metrics in protobuf, the Collector's `otlp_proto`."""

import base64
import functools
import math
from collections.abc import Iterable
from typing import Any

import orjson
from google.protobuf.message import DecodeError
from opentelemetry.proto.metrics.v1 import metrics_pb2

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.histogram import add_histogram
from stream_detector.ingest.rows import DecodedRows

DELTA = metrics_pb2.AGGREGATION_TEMPORALITY_DELTA
NO_RECORDED_VALUE = metrics_pb2.DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK


def parse(payload: bytes) -> metrics_pb2.MetricsData | None:
    """The message in `payload`, or None if it is not OTLP metrics in protobuf."""
    try:
        message = metrics_pb2.MetricsData.FromString(payload)
    except DecodeError:
        return None
    return message if message.resource_metrics else None


def read(message: metrics_pb2.MetricsData, rows: DecodedRows) -> None:
    """Read every data point. Its labels are the resource's attributes and its own."""
    rows.each("resource", message.resource_metrics, _read_resource)


def _read_resource(resource: Any, rows: DecodedRows) -> None:
    shared = rows.labels(_attributes(resource.resource.attributes))
    for scope in resource.scope_metrics:
        for metric in scope.metrics:
            if kind := metric.WhichOneof("data"):
                _read_metric(metric.name, kind, getattr(metric, kind), shared, rows)


def _read_metric(
    name: str, kind: str, data: Any, shared: dict[str, str], rows: DecodedRows
) -> None:
    delta = getattr(data, "aggregation_temporality", None) == DELTA
    cumulative = is_cumulative(kind, kind == "sum" and data.is_monotonic, delta)
    read_point = _read_number if kind in ("gauge", "sum") else _read_histogram
    reader = functools.partial(read_point, name, shared, cumulative)
    rows.each(f"{name!r:.60} point", data.data_points, reader)


def is_cumulative(kind: str, monotonic: bool, delta: bool) -> bool:
    """Whether the values only grow. A sum that can fall is a level, like a gauge."""
    return not delta and kind != "gauge" and (monotonic or kind != "sum")


def _read_number(
    name: str, shared: dict[str, str], counter: bool, point: Any, rows: DecodedRows
) -> None:
    field = point.WhichOneof("value")
    value = getattr(point, field) if field and not _is_stale(point) else math.nan
    rows.add(name, *_place(shared, point, rows), value, counter)


def _read_histogram(
    name: str, shared: dict[str, str], cumulative: bool, point: Any, rows: DecodedRows
) -> None:
    has_sum = isinstance(point, metrics_pb2.SummaryDataPoint) or point.HasField("sum")
    count = math.nan if _is_stale(point) else point.count
    total = point.sum if has_sum and not _is_stale(point) else math.nan
    add_histogram(rows, name, *_place(shared, point, rows), count, total, cumulative)


def _is_stale(point: Any) -> bool:
    return bool(point.flags & NO_RECORDED_VALUE)


def _place(shared: dict[str, str], point: Any, rows: DecodedRows) -> tuple[dict[str, str], int]:
    nanoseconds = point.time_unix_nano
    time_ms = nanoseconds // 1_000_000 if nanoseconds else rows.time(None)
    return rows.labels(shared | _attributes(point.attributes)), time_ms


def _attributes(pairs: Iterable[Any]) -> dict[str, object]:
    return {pair.key: pair.value.string_value or as_label(_plain(pair.value)) for pair in pairs}


def as_label(attribute: object) -> object:
    """An attribute's value as a label. A list or a map becomes its JSON text."""
    if not isinstance(attribute, list | dict):
        return attribute
    try:
        return orjson.dumps(attribute, option=orjson.OPT_SORT_KEYS).decode()
    except orjson.JSONEncodeError as error:
        raise InputError(f"an attribute cannot be a label: {error}") from None


def _plain(value: Any) -> object:
    match field := value.WhichOneof("value"):
        case None:
            return None
        case "array_value":
            return [_plain(item) for item in value.array_value.values]
        case "kvlist_value":
            return {pair.key: _plain(pair.value) for pair in value.kvlist_value.values}
        case "bytes_value":
            return base64.b64encode(value.bytes_value).decode()
    return getattr(value, field)
