"""What Kafka Connect and Debezium wrap around a row."""

import base64
from datetime import date, timedelta
from typing import Any

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.documents.native import TIME_KEYS, first_key
from stream_detector.ingest.rows import as_list, as_object

NO_ROW = object()
"""What is in the envelope of a deletion or a truncation."""

_DATES = ("org.apache.kafka.connect.data.Date", "io.debezium.time.Date")
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"


def unwrap(document: object) -> object:
    """The row in an envelope, or NO_ROW. A document that is in none comes back as it is."""
    if not isinstance(document, dict) or "value" in document:
        return document
    if "payload" in document and "schema" in document:
        document = _with_logical_types(document["payload"], document["schema"])
        if document is None:
            return NO_ROW
    if not (isinstance(document, dict) and "op" in document and "after" in document):
        return document
    row = document["after"]
    if not isinstance(row, dict):
        return NO_ROW if row is None else row
    if first_key(row, TIME_KEYS):
        return row
    # The database's time of the change, or else the time at which Debezium saw it.
    source = document.get("source")
    changed_ms = source.get("ts_ms") if isinstance(source, dict) else None
    return {**row, "timestamp": changed_ms or document.get("ts_ms")}


def _with_logical_types(value: Any, schema: object) -> Any:
    """`value`, with the dates and decimals that only Connect's schema explains made plain."""
    if value is None or not isinstance(schema, dict):
        return value
    name = schema.get("name")
    try:
        if name in _DATES and not (isinstance(value, str) and "-" in value):
            return (date(1970, 1, 1) + timedelta(days=float(value))).isoformat()
        if name == _DECIMAL and isinstance(value, str):
            return _decimal(value, schema["parameters"]["scale"])
        if name == _VARIABLE_DECIMAL:
            return _decimal(value["value"], value["scale"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(f"{value!r:.60} is not a {name}") from None
    if not isinstance(value, dict):
        return value
    fields = [as_object(field, "a field") for field in as_list(schema.get("fields"), "'fields'")]
    schemas = {str(field.get("field")): field for field in fields}
    return {key: _with_logical_types(inner, schemas.get(key)) for key, inner in value.items()}


def _decimal(text: str, scale: Any) -> float:
    unscaled = int.from_bytes(base64.b64decode(text, validate=True), signed=True)
    return float(f"{unscaled}e{-int(scale)}")
