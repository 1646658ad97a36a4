"""Prometheus in JSON: prometheus-kafka-adapter's samples, and the answers to queries."""

from collections.abc import Mapping
from typing import Any, cast, get_args

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.histogram import HistogramPoint, add_histogram, sample_buckets
from stream_detector.ingest.kinds import guess_prometheus
from stream_detector.ingest.results import Metadata, MetricKind
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, as_object

NAME_LABEL = "__name__"
_SAMPLE_KEYS = {"value", "values", "histogram", "histograms"}


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object is a sample of the adapter, an answer, or one series of an answer."""
    if isinstance(fields.get("metric"), dict):
        return not _SAMPLE_KEYS.isdisjoint(fields)
    if "value" in fields:
        labels = fields.get("labels")
        return isinstance(labels, dict) and NAME_LABEL in labels
    answer = fields.get("data", fields)
    return (isinstance(answer, dict) and "resultType" in answer) or (
        "status" in fields and "errorType" in fields
    )


def identify(
    given: Mapping[str, object], rows: DecodedRows, name: object = None
) -> tuple[str, dict[str, str]]:
    """The metric and the labels in a Prometheus label set."""
    metric = as_name(name or given.get(NAME_LABEL) or rows.default_metric, "the metric's name")
    return metric, rows.labels({**given, NAME_LABEL: None})


def describe(rows: DecodedRows, family: str, type_name: str, unit: str) -> None:
    """Pass on what a format says of a metric's type and unit. Either may be empty."""
    kind = cast(MetricKind, type_name) if type_name in get_args(MetricKind) else None
    if kind or unit:
        rows.observer.describe(Metadata(family, kind, unit or None))


def read(document: object, rows: DecodedRows) -> None:
    """Read one of the adapter's samples, a whole answer of the HTTP API, or one of its series."""
    record = as_object(document, "a Prometheus record")
    if isinstance(record.get("metric"), dict):
        return _read_series(record, rows)
    if "value" in record:
        given = as_object(record.get("labels"), "'labels'")
        metric, labels = identify(given, rows, record.get("metric") or record.get("name"))
        time_ms = rows.time(record.get("timestamp"))
        rows.add(metric, labels, time_ms, as_number(record["value"]), guess_prometheus(metric))
        return None
    if record.get("status") == "error":
        raise InputError(f"Prometheus answered with an error: {record.get('error')!r:.200}")
    data = as_object(record.get("data", record), "'data'")
    if data.get("resultType") not in ("matrix", "vector"):
        raise InputError("neither a 'value' nor a Prometheus answer of type matrix or vector")
    return rows.each("series", as_list(data.get("result"), "'result'"), _read_series)


def _read_series(document: object, rows: DecodedRows) -> None:
    series = as_object(document, "a series")
    metric, labels = identify(as_object(series.get("metric"), "'metric'"), rows)
    kind = guess_prometheus(metric)

    def read_sample(sample: object, rows: DecodedRows) -> None:
        if not isinstance(sample, list) or len(sample) != 2:
            raise InputError(f"{sample!r:.60} is not a [time, value] pair")
        time_ms = rows.unix_time(sample[0])
        if isinstance(sample[1], dict):
            add_histogram(rows, metric, labels, time_ms, _native_histogram(sample[1]))
        else:
            rows.add(metric, labels, time_ms, as_number(sample[1]), kind)

    rows.each(f"{metric!r:.60} sample", _samples(series), read_sample)


def _samples(series: dict[str, Any]) -> list[Any]:
    if _SAMPLE_KEYS.isdisjoint(series):
        raise InputError("'values' is missing")
    values = as_list(series.get("values"), "'values'")
    if "timestamps" in series:  # VictoriaMetrics' export
        times = as_list(series["timestamps"], "'timestamps'")
        if len(times) != len(values):
            raise InputError("'timestamps' and 'values' differ in length")
        return [list(pair) for pair in zip(times, values, strict=True)]
    single = [series[key] for key in ("value", "histogram") if key in series]
    return [*single, *values, *as_list(series.get("histograms"), "'histograms'")]


def _native_histogram(fields: dict[str, Any]) -> HistogramPoint:
    """Each bucket is [which edges belong to it, lower edge, upper edge, count]."""
    middles = []
    for bucket in as_list(fields.get("buckets"), "'buckets'"):
        if not isinstance(bucket, list) or len(bucket) != 4:
            raise InputError(f"{bucket!r:.60} is not a bucket of a native histogram")
        lower, upper, count = map(as_number, bucket[1:])
        middles.append(((lower + upper) / 2, count))
    count, total = as_number(fields.get("count")), as_number(fields.get("sum"))
    return HistogramPoint(count, total, True, sample_buckets(middles))
