"""Prometheus: prometheus-kafka-adapter's JSON, and the answer to a query or query_range."""

from collections.abc import Mapping

from stream_detector.core.errors import InputError
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, as_object

NAME_LABEL = "__name__"
# These formats carry no types, but Prometheus keeps these endings for cumulative series.
_COUNTER_ENDINGS = ("_total", "_count", "_sum", "_bucket")


def identify(
    given: Mapping[str, object], rows: DecodedRows, name: object = None
) -> tuple[str, dict[str, str], bool]:
    """The metric, the labels and whether it is a counter, from a Prometheus label set."""
    metric = as_name(name or given.get(NAME_LABEL) or rows.default_metric, "the metric's name")
    labels = rows.labels({**given, NAME_LABEL: None})
    return metric, labels, metric.endswith(_COUNTER_ENDINGS)


def read(document: object, rows: DecodedRows) -> None:
    """Read one of the adapter's samples, or a whole answer of the HTTP API."""
    record = as_object(document, "a Prometheus record")
    if "value" in record:
        given = as_object(record.get("labels"), "'labels'")
        metric, labels, counter = identify(given, rows, record.get("metric") or record.get("name"))
        time_ms = rows.time(record.get("timestamp"))
        rows.add(metric, labels, time_ms, as_number(record["value"]), counter)
        return
    if record.get("status") == "error":
        raise InputError(f"Prometheus answered with an error: {record.get('error')!r:.200}")
    data = as_object(record.get("data", record), "'data'")
    if data.get("resultType") not in ("matrix", "vector"):
        raise InputError("neither a 'value' nor a Prometheus answer of type matrix or vector")
    rows.each("series", as_list(data.get("result"), "'result'"), _read_series)


def _read_series(document: object, rows: DecodedRows) -> None:
    series = as_object(document, "a series")
    metric, labels, counter = identify(as_object(series.get("metric"), "'metric'"), rows)

    def read_sample(sample: object, rows: DecodedRows) -> None:
        if not isinstance(sample, list) or len(sample) != 2:
            raise InputError(f"{sample!r:.60} is not a [time, value] pair")
        rows.add(metric, labels, rows.time(sample[0]), as_number(sample[1]), counter)

    if "value" in series:
        read_sample(series["value"], rows)
    elif "values" in series:
        rows.each(f"{metric!r:.60} sample", as_list(series["values"], "'values'"), read_sample)
    else:
        raise InputError("no 'values'; query a native histogram through histogram_count or _avg")
