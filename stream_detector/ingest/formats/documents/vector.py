"""Vector's metric events, from its `json` and `native_json` codecs."""

from collections.abc import Mapping
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.histogram import HistogramPoint, add_histogram, sample_buckets
from stream_detector.ingest.kinds import DECLARED_LEVEL, declared
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, as_object

_TYPES = (
    "gauge",
    "counter",
    "set",
    "distribution",
    "aggregated_histogram",
    "aggregated_summary",
    "sketch",
)


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object is one of Vector's metric events."""
    return isinstance(fields.get("metric"), dict) or ("kind" in fields and "name" in fields)


def read(document: object, rows: DecodedRows) -> None:
    """Read a metric named `<namespace>_<name>`. Only an absolute counter is cumulative."""
    event = as_object(document, "a Vector event")
    event = as_object(event.get("metric", event), "'metric'")
    kind = next((name for name in _TYPES if name in event), None)
    if kind is None:
        raise InputError(f"a Vector metric needs one of {', '.join(_TYPES)}")
    metric = as_name(event.get("name"), "'name'")
    if namespace := event.get("namespace"):
        metric = f"{as_name(namespace, 'the namespace')}_{metric}"
    tags = as_object(event.get("tags"), "'tags'")
    labels = rows.labels({name: _single(value) for name, value in tags.items()})
    time_ms = rows.time(event.get("timestamp"))
    body = as_object(event[kind], f"'{kind}'")
    absolute = event.get("kind") != "incremental"
    if kind in ("gauge", "counter"):
        value = as_number(body.get("value"))
        rows.add(metric, labels, time_ms, value, declared(absolute and kind == "counter"))
    elif kind == "set":
        members = as_list(body.get("values"), "'values'")
        rows.add(metric, labels, time_ms, len(members), DECLARED_LEVEL)
    else:
        add_histogram(rows, metric, labels, time_ms, _histogram(kind, body, absolute))


def _single(tag: object) -> object:
    """A tag with several values counts as its last, as in Vector's own single-valued form."""
    if isinstance(tag, list):
        return next((value for value in reversed(tag) if value is not None), None)
    return tag


def _histogram(kind: str, body: dict[str, Any], absolute: bool) -> HistogramPoint:
    if kind == "distribution":
        samples = _pairs(body, "samples", "value", "rate")
        count, total = sum(n for _, n in samples), sum(value * n for value, n in samples)
        return HistogramPoint(count, total, absolute, sample_buckets(samples))
    if kind == "sketch":
        body = as_object(as_object(body.get("sketch"), "'sketch'").get("AgentDDSketch"), "a sketch")
    buckets = _pairs(body, "buckets", "upper_limit", "count") if "buckets" in body else None
    return HistogramPoint(
        as_number(body.get("count")), as_number(body.get("sum")), absolute, buckets
    )


def _pairs(body: dict[str, Any], key: str, size: str, count: str) -> list[tuple[float, float]]:
    items = [as_object(item, f"an item of '{key}'") for item in as_list(body.get(key), f"'{key}'")]
    return [(as_number(item.get(size)), as_number(item.get(count, 1))) for item in items]
