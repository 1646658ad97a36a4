"""OpenTelemetry metrics in protobuf, the Collector's `otlp_proto`."""

import base64
import functools
import math
from collections.abc import Iterable
from typing import Any

from google.protobuf.message import DecodeError
from opentelemetry.proto.metrics.v1 import metrics_pb2

from stream_detector.core.batch import STALE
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
from stream_detector.ingest.rows import DecodedRows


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
    metrics = [
        (scope.scope.name, metric.name, metric)
        for scope in resource.scope_metrics
        for metric in scope.metrics
        if metric.WhichOneof("data")
    ]
    colliding = colliding_metrics(
        metrics, lambda metric: (_attributes(p.attributes) for p in _data(metric).data_points)
    )
    for scope, name, metric in metrics:
        is_scoped = scope and (rows.topic.scope_label or name in colliding)
        _read_metric(metric, shared | {SCOPE_LABEL: scope} if is_scoped else shared, rows)


def _data(metric: Any) -> Any:
    return getattr(metric, metric.WhichOneof("data"))


def _read_metric(metric: Any, shared: dict[str, str], rows: DecodedRows) -> None:
    name, kind, data = metric.name, metric.WhichOneof("data"), _data(metric)
    delta = getattr(data, "aggregation_temporality", None) == DELTA
    cumulative = is_cumulative(kind, kind == "sum" and data.is_monotonic, delta)
    describe(rows.observer, name, metric.unit)
    read_point = _read_number if kind in ("gauge", "sum") else _read_histogram
    reader = functools.partial(read_point, name, shared, cumulative)
    rows.each(f"{name!r:.60} point", data.data_points, reader)


def _read_number(
    name: str, shared: dict[str, str], counter: bool, point: Any, rows: DecodedRows
) -> None:
    field = point.WhichOneof("value")
    value = STALE if _is_stale(point) else getattr(point, field) if field else math.nan
    rows.add(name, *_place(shared, point, rows), value, declared(counter))


def _read_histogram(
    name: str, shared: dict[str, str], cumulative: bool, point: Any, rows: DecodedRows
) -> None:
    has_sum = isinstance(point, metrics_pb2.SummaryDataPoint) or point.HasField("sum")
    total = point.sum if has_sum else math.nan
    histogram = HistogramPoint(point.count, total, cumulative, _buckets(point), _is_stale(point))
    add_histogram(rows, name, *_place(shared, point, rows), histogram)


def _buckets(point: Any) -> Buckets | None:
    if isinstance(point, metrics_pb2.SummaryDataPoint):
        return None
    if isinstance(point, metrics_pb2.HistogramDataPoint):
        return explicit_buckets(point.explicit_bounds, point.bucket_counts)
    sides = [(side.offset, side.bucket_counts) for side in (point.positive, point.negative)]
    return scaled_buckets(point.scale, point.zero_count, *sides)


def _is_stale(point: Any) -> bool:
    return bool(point.flags & NO_RECORDED_VALUE)


def _place(shared: dict[str, str], point: Any, rows: DecodedRows) -> tuple[dict[str, str], int]:
    nanoseconds = point.time_unix_nano
    time_ms = nanoseconds // 1_000_000 if nanoseconds else rows.time(None)
    return rows.labels(shared | _attributes(point.attributes)), time_ms


def _attributes(pairs: Iterable[Any]) -> dict[str, object]:
    return {pair.key: pair.value.string_value or as_label(_plain(pair.value)) for pair in pairs}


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
