"""Confluent's framing: a zero byte and a schema's id in four bytes, before each record."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import orjson

from stream_detector.config.inputs import InputSettings
from stream_detector.core.errors import InputError

if TYPE_CHECKING:
    from stream_detector.ingest.schemas.registry import SchemaCache

HEADER_BYTES = 5


def is_framed(payload: bytes) -> bool:
    """Whether a record starts as a framed one does. No text format starts with a zero byte."""
    return payload[:1] == b"\0" and len(payload) >= HEADER_BYTES


class Unframer:
    """Turns framed records into JSON."""

    def __init__(self, settings: InputSettings, may_block: bool) -> None:
        self._settings = settings
        self._may_block = may_block
        self._cache: SchemaCache | None = None

    def to_json(self, payloads: Sequence[bytes]) -> list[bytes | InputError]:
        """Each record as JSON, or why it is unreadable. Raises TryLaterError to await a schema."""
        # Under JSON Schema the record is plain JSON, which needs no schema to be read.
        ids = [None if _is_json(p[HEADER_BYTES:]) else _schema_id(p) for p in payloads]
        wanted = {schema_id for schema_id in ids if schema_id is not None}
        if wanted and self._settings.schema_registry:
            self._schemas().require(wanted)
        return [
            payload[HEADER_BYTES:] if schema_id is None else self._convert(schema_id, payload)
            for schema_id, payload in zip(ids, payloads, strict=True)
        ]

    def _schemas(self) -> "SchemaCache":
        if self._cache is None:
            from stream_detector.ingest.schemas.registry import SchemaCache

            self._cache = SchemaCache(self._settings, self._may_block)
        return self._cache

    def _convert(self, schema_id: int, payload: bytes) -> bytes | InputError:
        if self._settings.schema_registry is None:
            return InputError(
                f"the record is in Schema Registry framing, with the schema id {schema_id}; "
                "to read Avro or Protobuf, set url in [input.schema_registry]"
            )
        converter = self._schemas().converter(schema_id)
        if isinstance(converter, InputError):
            return converter
        try:
            return converter(payload[HEADER_BYTES:])
        except Exception as error:  # damaged bytes fail in any of a library's layers
            cause = str(error) or type(error).__name__
            return InputError(f"the record does not fit its schema {schema_id}: {cause:.200}")


def _schema_id(payload: bytes) -> int:
    return int.from_bytes(payload[1:HEADER_BYTES])


def _is_json(body: bytes) -> bool:
    if not body.startswith((b"{", b"[")):
        return False
    try:
        orjson.loads(body)
    except orjson.JSONDecodeError:
        return False
    return True
