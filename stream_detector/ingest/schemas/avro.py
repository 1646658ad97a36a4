"""Avro records as JSON, through fastavro."""

import io
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import fastavro
import orjson

from stream_detector.core.errors import InputError

_MOST_FIELDS = 10_000


def converter(text: str, references: Mapping[str, str], max_depth: int) -> Callable[[bytes], bytes]:
    """A function from the bytes of a record of this schema to JSON."""
    named: dict[str, Any] = {}
    try:
        for one in (*references.values(), text):
            schema = fastavro.parse_schema(orjson.loads(one), named)
    except Exception as error:  # fastavro has no one class for a bad schema
        raise InputError(f"it is not valid Avro: {error!s:.200}") from None
    _Limits(named, max_depth).takes_bytes(schema, 0)

    def to_json(body: bytes) -> bytes:
        return orjson.dumps(fastavro.schemaless_reader(io.BytesIO(body), schema, None), _plain)

    return to_json


def _plain(value: object) -> object:
    """What JSON has no type for: a decimal is a number, and bytes are hexadecimal text."""
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, bytes):
        return value.hex()
    raise TypeError(type(value).__name__)


class _Limits:
    """Refuses a schema under which a small record could take the reader far too long."""

    def __init__(self, named: Mapping[str, Any], max_depth: int) -> None:
        self._named = named
        self._max_depth = max_depth
        self._fields = 0

    def takes_bytes(self, schema: Any, depth: int) -> bool:
        """Whether every value of `schema` takes at least a byte. Checks all that it holds."""
        self._fields += 1
        if depth > self._max_depth:
            raise InputError(
                f"it holds itself, or nests deeper than input.max_depth ({self._max_depth})"
            )
        if self._fields > _MOST_FIELDS:
            raise InputError(f"it has over {_MOST_FIELDS} fields")
        if isinstance(schema, list):
            for branch in schema:
                self.takes_bytes(branch, depth)
            return True
        if isinstance(schema, str):
            if schema not in self._named:
                return schema != "null"
            schema = self._named[schema]
        return self._definition_takes_bytes(schema, depth)

    def _definition_takes_bytes(self, schema: Mapping[str, Any], depth: int) -> bool:
        kind = schema["type"]
        if kind in ("record", "error"):
            fields = [self.takes_bytes(field["type"], depth + 1) for field in schema["fields"]]
            return any(fields)
        if kind == "map":
            self.takes_bytes(schema["values"], depth + 1)
        if kind == "array" and not self.takes_bytes(schema["items"], depth + 1):
            raise InputError("it has a list of items that hold nothing")
        return bool(schema["size"] if kind == "fixed" else kind != "null")
