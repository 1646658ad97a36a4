"""Metricbeat's events, from its Kafka output."""

from collections.abc import Mapping
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.rows import DecodedRows, as_name, as_number, as_object, leaves

# An event's many other texts, such as a state or a command line, change while the series goes on.
_COMMON_LABELS = (
    *("host.name", "service.address", "process.name", "process.pid", "container.name"),
    *("kubernetes.namespace", "kubernetes.pod.name", "kubernetes.node.name"),
)
_NAMING_KEYS = ("name", "id", "mount_point", "device_name", "interface")


def recognises(fields: Mapping[str, Any]) -> bool:
    """Whether an object is a Metricbeat event."""
    return "metricset" in fields and "@timestamp" in fields


def read(document: object, rows: DecodedRows) -> None:
    """Read each number under the module's key, named by its path, as `system.load.1` is."""
    event = as_object(document, "a Metricbeat event")
    fields = dict(leaves(event))
    if "error.message" in fields:
        raise InputError(f"Metricbeat reported an error: {fields['error.message']!r:.200}")
    module = as_name(fields.get("event.module") or fields.get("metricset.module"), "event.module")
    own = {path: value for path, value in fields.items() if path.startswith(f"{module}.")}
    given = {path: fields.get(path) for path in _COMMON_LABELS}
    given |= {path: value for path, value in own.items() if _names_series(path)}
    labels, time_ms = rows.labels(given), rows.time(event.get("@timestamp"))
    for path, value in own.items():
        if path not in given and isinstance(value, int | float):
            rows.add(path, labels, time_ms, as_number(value))


def _names_series(path: str) -> bool:
    return path.rpartition(".")[2] in _NAMING_KEYS or ".labels." in path
