"""Vector's metric events, from its `json` and `native_json` codecs."""

from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.histogram import add_histogram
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
        rows.add(
            metric, labels, time_ms, as_number(body.get("value")), absolute and kind != "gauge"
        )
    elif kind == "set":
        rows.add(metric, labels, time_ms, len(as_list(body.get("values"), "'values'")), False)
    else:
        add_histogram(rows, metric, labels, time_ms, *_count_and_sum(kind, body), absolute)


def _single(tag: object) -> object:
    """A tag with several values counts as its last, as in Vector's own single-valued form."""
    if isinstance(tag, list):
        return next((value for value in reversed(tag) if value is not None), None)
    return tag


def _count_and_sum(kind: str, body: dict[str, Any]) -> tuple[float, float]:
    if kind == "distribution":
        samples = [as_object(item, "a sample") for item in as_list(body.get("samples"), "samples")]
        pairs = [(as_number(s.get("rate", 1)), as_number(s.get("value"))) for s in samples]
        return sum(rate for rate, _ in pairs), sum(rate * value for rate, value in pairs)
    if kind == "sketch":
        body = as_object(as_object(body.get("sketch"), "'sketch'").get("AgentDDSketch"), "a sketch")
    return as_number(body.get("count")), as_number(body.get("sum"))
