"""OpenTelemetry metrics, as the Collector's `otlp_proto` and `otlp_json` encodings write them."""

import base64
import functools
import math
from collections.abc import Iterable
from typing import Any

import orjson
from google.protobuf import json_format
from google.protobuf.message import DecodeError
from opentelemetry.proto.metrics.v1 import metrics_pb2

from stream_detector.errors import InputError
from stream_detector.ingest.formats.histogram import add_histogram
from stream_detector.ingest.rows import Rows, as_object


def parse(payload: bytes) -> metrics_pb2.MetricsData | None:
    """The message in `payload`, or None if it is not OTLP metrics in protobuf."""
    try:
        message = metrics_pb2.MetricsData.FromString(payload)
    except DecodeError:
        return None
    return message if message.resource_metrics else None


def read_json(document: object, rows: Rows) -> None:
    """Read the JSON form."""
    fields = as_object(document, "an OTLP record")
    if "resourceMetrics" not in fields and "resource_metrics" not in fields:
        raise InputError("'resourceMetrics' is missing")
    try:
        message = json_format.ParseDict(fields, metrics_pb2.MetricsData(), True)
    except (json_format.ParseError, OverflowError) as error:
        raise InputError(f"not OTLP metrics: {error!s:.300}") from None
    read(message, rows)


def read(message: metrics_pb2.MetricsData, rows: Rows) -> None:
    """Read every data point. Its labels are the resource's attributes and its own."""
    for resource in message.resource_metrics:
        shared = _attributes(resource.resource.attributes)
        for scope in resource.scope_metrics:
            for metric in scope.metrics:
                if kind := metric.WhichOneof("data"):
                    data = getattr(metric, kind)
                    reader = functools.partial(
                        _read_number if kind in ("gauge", "sum") else _read_histogram,
                        metric.name,
                        shared,
                        _is_cumulative(kind, data),
                    )
                    rows.each(f"{metric.name:.60} point", data.data_points, reader)


def _is_cumulative(kind: str, data: Any) -> bool:
    """Whether the values only grow. A sum that can fall is a level, like a gauge."""
    if kind == "gauge" or (kind == "sum" and not data.is_monotonic):
        return False
    delta = metrics_pb2.AGGREGATION_TEMPORALITY_DELTA
    return kind == "summary" or bool(data.aggregation_temporality != delta)


def _read_number(
    name: str, shared: dict[str, object], counter: bool, point: Any, rows: Rows
) -> None:
    field = point.WhichOneof("value")
    value = getattr(point, field) if field and not _is_stale(point) else math.nan
    rows.add(name, *_place(shared, point, rows), value, counter)


def _read_histogram(
    name: str, shared: dict[str, object], cumulative: bool, point: Any, rows: Rows
) -> None:
    has_sum = isinstance(point, metrics_pb2.SummaryDataPoint) or point.HasField("sum")
    count = math.nan if _is_stale(point) else point.count
    total = point.sum if has_sum and not _is_stale(point) else math.nan
    add_histogram(rows, name, *_place(shared, point, rows), count, total, cumulative)


def _is_stale(point: Any) -> bool:
    return bool(point.flags & metrics_pb2.DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK)


def _place(shared: dict[str, object], point: Any, rows: Rows) -> tuple[dict[str, str], int]:
    nanoseconds = point.time_unix_nano
    time_ms = nanoseconds // 1_000_000 if nanoseconds else rows.time(None)
    return rows.labels(shared | _attributes(point.attributes)), time_ms


def _attributes(pairs: Iterable[Any]) -> dict[str, object]:
    """Attributes as labels. A list or a map becomes its JSON text."""
    return {pair.key: pair.value.string_value or _label(pair.value) for pair in pairs}


def _label(value: Any) -> object:
    plain = _plain(value)
    return orjson.dumps(plain).decode() if isinstance(plain, list | dict) else plain


def _plain(value: Any) -> object:
    match field := value.WhichOneof("value"):
        case None:
            return None
        case "array_value":
            return [_plain(item) for item in value.array_value.values]
        case "kvlist_value":
            return dict(sorted({p.key: _plain(p.value) for p in value.kvlist_value.values}.items()))
        case "bytes_value":
            return base64.b64encode(value.bytes_value).decode()
    return getattr(value, field)
