"""Schemas from a Schema Registry, through confluent-kafka's client. A schema's id never changes."""

import threading
import time
from collections.abc import Callable
from typing import Any

from stream_detector.config.inputs import InputSettings, SchemaRegistrySettings
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import SECOND_MS
from stream_detector.ingest.results import TryLaterError

Converter = Callable[[bytes], bytes]
"""Turns a record's bytes, less the framing, into JSON."""

_SCHEMA_NOT_FOUND = 40403
_FETCHING_WAIT_S = 0.05
_OUTAGE_WAIT_S = 2.0
_FORGET_REFUSALS_S = 600
_MOST_SCHEMAS = 10_000
_MOST_REFERENCES = 100


class SchemaCache:
    """Fetches each schema once.

    A worker must not block, so there the fetch runs in a thread, and the caller is asked to come
    back. While the registry fails, records wait in Kafka; those of known schemas are still read.
    """

    def __init__(self, settings: InputSettings, may_block: bool) -> None:
        assert settings.schema_registry is not None
        self._registry = settings.schema_registry
        self._max_depth = settings.max_depth
        self._may_block = may_block
        self._client: Any = None
        self._converters: dict[int, Converter | InputError] = {}
        self._forget_at_s = time.monotonic() + _FORGET_REFUSALS_S
        self._fetching: threading.Thread | None = None
        self._outage: str | None = None
        self._retry_at_s = 0.0

    def require(self, ids: set[int]) -> None:
        """Make sure that `converter` knows all `ids`, or raise TryLaterError."""
        is_idle = self._fetching is None or not self._fetching.is_alive()
        if is_idle:
            self._forget_some(ids)
        if not (missing := sorted(one for one in ids if one not in self._converters)):
            return
        if self._may_block:
            self._fetch_all(missing)
            if self._outage:
                raise RunError(self._outage)
            return
        if is_idle and time.monotonic() >= self._retry_at_s:
            self._fetching = threading.Thread(target=self._fetch_all, args=(missing,), daemon=True)
            self._fetching.start()
        if outage := self._outage:
            raise TryLaterError(outage, _OUTAGE_WAIT_S / 2, is_outage=True)
        raise TryLaterError(f"fetching the schema {missing[0]}", _FETCHING_WAIT_S, is_outage=False)

    def converter(self, schema_id: int) -> Converter | InputError:
        """What reads the records of a required schema, or why nothing can."""
        return self._converters[schema_id]

    def _forget_some(self, needed: set[int]) -> None:
        """An id that the registry lacked may have been imported since, so refusals expire."""
        if len(self._converters) > _MOST_SCHEMAS + len(needed):
            self._converters = {n: one for n, one in self._converters.items() if n in needed}
        if time.monotonic() > self._forget_at_s:
            known = self._converters.items()
            self._converters = {n: one for n, one in known if not isinstance(one, InputError)}
            self._forget_at_s = time.monotonic() + _FORGET_REFUSALS_S

    def _fetch_all(self, ids: list[int]) -> None:
        try:
            self._client = self._client or _connect(self._registry)
            for schema_id in ids:
                self._converters[schema_id] = self._fetch(schema_id)
        except ImportError as error:
            self._fail(f"{error.name} is missing; pip install 'stream-detector[registry]'")
        except Exception as error:  # whatever the cause, the records must wait and not be lost
            self._fail(str(error) or type(error).__name__)
        else:
            self._outage = None

    def _fail(self, cause: str) -> None:
        self._retry_at_s = time.monotonic() + _OUTAGE_WAIT_S
        self._outage = f"cannot use the Schema Registry at {self._registry.url}: {cause:.300}"

    def _fetch(self, schema_id: int) -> Converter | InputError:
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        from stream_detector.ingest.schemas import avro, protobuf

        try:
            schema = self._client.get_schema(schema_id)
            if schema.schema_type == "JSON":
                return bytes
            if schema.schema_type != "PROTOBUF":
                references = self._references(schema, None, {})
                return avro.converter(schema.schema_str, references, self._max_depth)
            # The client remembers a schema by its id alone, whatever form was asked for.
            self._client.clear_caches()
            schema = self._client.get_schema(schema_id, fmt="serialized")
            return protobuf.converter(schema.schema_str, self._references(schema, "serialized", {}))
        except SchemaRegistryError as error:
            if error.error_code != _SCHEMA_NOT_FOUND:  # a bare 404 may be a wrong address
                raise
            return InputError(f"the Schema Registry has no schema with the id {schema_id}")
        except InputError as error:
            return InputError(f"the schema {schema_id} cannot be used: {error}")

    def _references(self, schema: Any, form: str | None, found: dict[str, str]) -> dict[str, str]:
        """The schemas that `schema` refers to, by name, each after those that it needs itself."""
        for reference in schema.references or ():
            if reference.name in found:
                continue
            if len(found) >= _MOST_REFERENCES:
                raise InputError(f"it refers to over {_MOST_REFERENCES} others")
            found[reference.name] = ""  # so that a cycle ends
            version = self._client.get_version(reference.subject, reference.version, True, form)
            self._references(version.schema, form, found)
            del found[reference.name]
            found[reference.name] = version.schema.schema_str
        return found


def _connect(settings: SchemaRegistrySettings) -> Any:
    from confluent_kafka.schema_registry import SchemaRegistryClient

    options: dict[str, Any] = {
        "url": settings.url,
        "timeout": settings.timeout / SECOND_MS,
        "max.retries": 0,
    }
    if settings.username:
        password = settings.password.get_secret_value() if settings.password else ""
        if settings.password_file:
            password = settings.password_file.read_text(encoding="utf-8").rstrip("\r\n")
        options["basic.auth.user.info"] = f"{settings.username}:{password}"
    if settings.token:
        options["bearer.auth.credentials.source"] = "STATIC_TOKEN"
        options["bearer.auth.token"] = settings.token.get_secret_value()
        options |= {"bearer.auth.logical.cluster": "", "bearer.auth.identity.pool.id": ""}
    files = {"ca": settings.ca_file, "certificate": settings.cert_file, "key": settings.key_file}
    options |= {f"ssl.{name}.location": str(path) for name, path in files.items() if path}
    return SchemaRegistryClient(options)
