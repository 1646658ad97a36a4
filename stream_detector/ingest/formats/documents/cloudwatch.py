"""CloudWatch: the answers of GetMetricData and GetMetricStatistics, and metric streams' JSON.

Each value is a statistic of one period, so none is a counter.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.kinds import DECLARED_LEVEL
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, as_object

_STATISTICS = ("Average", "Sum", "Minimum", "Maximum", "SampleCount")
_STREAM_LABELS = ("namespace", "account_id", "region")


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object comes from CloudWatch."""
    if "value" in fields:
        return "metric_stream_name" in fields
    return "MetricDataResults" in fields or "Datapoints" in fields


def read(document: object, rows: DecodedRows) -> None:
    """Read any of the three shapes."""
    record = as_object(document, "a CloudWatch record")
    if "MetricDataResults" in record:
        _read_results(as_list(record["MetricDataResults"], "'MetricDataResults'"), rows)
    elif "Datapoints" in record:
        _read_statistics(record, rows)
    else:
        _read_stream(record, rows)


def _read_results(given: list[Any], rows: DecodedRows) -> None:
    results = [as_object(result, "a result") for result in given]
    # Pages of one query repeat its id. Different queries may share a label, and must stay apart.
    queries = {(str(result.get("Label")), str(result.get("Id"))) for result in results}
    sharing = Counter(label for label, _ in queries)

    def read_result(result: dict[str, Any], rows: DecodedRows) -> None:
        metric = as_name(result.get("Label") or result.get("Id"), "'Label'")
        labels = rows.labels({"id": result.get("Id") if sharing[metric] > 1 else None})
        times, values = (as_list(result.get(key), f"'{key}'") for key in ("Timestamps", "Values"))
        if len(times) != len(values):
            raise InputError("'Timestamps' and 'Values' differ in length")
        for timestamp, value in zip(times, values, strict=True):
            rows.add(metric, labels, rows.time(timestamp), as_number(value), DECLARED_LEVEL)

    rows.each("result", results, read_result)


def _read_statistics(record: dict[str, Any], rows: DecodedRows) -> None:
    metric = as_name(record.get("Label") or rows.default_metric, "'Label'")

    def read_point(given: object, rows: DecodedRows) -> None:
        point = as_object(given, "a data point")
        values = {name: point[name] for name in _STATISTICS if name in point}
        values |= as_object(point.get("ExtendedStatistics"), "'ExtendedStatistics'")
        time_ms = rows.time(point.get("Timestamp"))
        for name, value in values.items():
            own = f"{metric}_{name}" if len(values) > 1 else metric
            rows.add(own, {}, time_ms, as_number(value), DECLARED_LEVEL)

    rows.each("data point", as_list(record["Datapoints"], "'Datapoints'"), read_point)


def _read_stream(record: dict[str, Any], rows: DecodedRows) -> None:
    metric = as_name(record.get("metric_name"), "'metric_name'")
    shared = {name: record.get(name) for name in _STREAM_LABELS}
    labels = rows.labels(shared | as_object(record.get("dimensions"), "'dimensions'"))
    time_ms = rows.time(record.get("timestamp"))
    values = {name: as_number(x) for name, x in as_object(record.get("value"), "'value'").items()}
    if "sum" in values and "count" in values:
        values["mean"] = values["sum"] / values["count"] if values["count"] else math.nan
    for name, value in values.items():
        rows.add(f"{metric}_{name}", labels, time_ms, value, DECLARED_LEVEL)
