"""collectd's JSON, from its `write_kafka` and `write_http` plugins."""

from collections.abc import Mapping
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.kinds import declared
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, as_object

_LABELS = ("host", "plugin_instance", "type_instance")


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object is one of collectd's value lists."""
    return "dsnames" in fields and "values" in fields


def read(document: object, rows: DecodedRows) -> None:
    """Read `<plugin>_<type>_<source>`, less a type that repeats the plugin and a source `value`."""
    record = as_object(document, "a collectd record")
    values, names, types = (
        as_list(record.get(key), f"'{key}'") for key in ("values", "dsnames", "dstypes")
    )
    if not len(values) == len(names) == len(types):
        raise InputError("'values', 'dsnames' and 'dstypes' differ in length")
    parts = [as_name(record.get(key), f"'{key}'") for key in ("plugin", "type")]
    stem = "_".join(dict.fromkeys(parts))
    labels = rows.labels({name: record.get(name) or None for name in _LABELS})
    time_ms = rows.time(record.get("time"))
    for value, name, kind in zip(values, names, types, strict=True):
        metric = stem if name == "value" else f"{stem}_{as_name(name, 'a source name')}"
        rows.add(metric, labels, time_ms, as_number(value), declared(kind in ("derive", "counter")))
