"""Protobuf records as JSON, from the descriptors that a registry gives for `format=serialized`."""

import base64
import importlib
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import orjson
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.documents.native import TIME_KEYS

# A registry lists no references to these files, since every client has them.
_BUILT_IN = re.compile(r"(google/(?:protobuf|type)|confluent(?:/type)?)/(\w+)\.proto")


def converter(text: str, references: Mapping[str, str]) -> Callable[[bytes], bytes]:
    """A function from a record's message indexes and bytes to JSON."""
    pool = descriptor_pool.DescriptorPool()
    try:
        for name, one in {**references, "record.proto": text}.items():
            file = descriptor_pb2.FileDescriptorProto.FromString(
                base64.b64decode(one, validate=True)
            )
            file.name = name
            for dependency in file.dependency:
                if dependency not in references:
                    _add_built_in(pool, dependency)
            pool.Add(file)
    except (ImportError, InputError):
        raise
    except Exception as error:
        raise InputError(
            f"the registry gave no Protobuf descriptor for format=serialized: {error!s:.200}"
        ) from None

    def to_json(body: bytes) -> bytes:
        indexes, start = _message_indexes(body)
        names, candidates = [file.package] if file.package else [], file.message_type
        for index in indexes:
            names.append(candidates[index].name)
            candidates = candidates[index].nested_type
        kind = message_factory.GetMessageClass(pool.FindMessageTypeByName(".".join(names)))
        return orjson.dumps(_fields(kind.FromString(body[start:])))

    return to_json


def _fields(message: Any) -> dict[str, Any]:
    """Protobuf leaves out a field that is zero. That is a real value, but no real time."""
    fields: dict[str, Any] = json_format.MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )
    return {
        name: value
        for name, value in fields.items()
        if name not in TIME_KEYS or value not in (0, "0", "")
    }


def _add_built_in(pool: Any, name: str) -> None:
    if not (match := _BUILT_IN.fullmatch(name)):
        raise InputError(f"it imports {name!r:.100}, which is not among its references")
    package = match[1].replace("confluent", "confluent_kafka/schema_registry/confluent")
    try:
        file = importlib.import_module(f"{package.replace('/', '.')}.{match[2]}_pb2").DESCRIPTOR
    except ModuleNotFoundError:
        raise InputError(f"it imports {name!r:.100}, which is not known") from None
    for dependency in file.dependencies:
        _add_built_in(pool, dependency.name)
    pool.AddSerializedFile(file.serialized_pb)


def _message_indexes(body: bytes) -> tuple[list[int], int]:
    """The path to the record's message type in its file, and where the message itself starts."""
    numbers = _zigzag_numbers(body)
    count, end = next(numbers)
    indexes = []
    for _ in range(count):
        index, end = next(numbers)
        indexes.append(index)
    return indexes or [0], end


def _zigzag_numbers(body: bytes) -> Iterator[tuple[int, int]]:
    number = shift = 0
    for at, byte in enumerate(body[:100], 1):
        number |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            if number & 1:
                break
            yield number >> 1, at
            number = shift = 0
    raise InputError("its message indexes are damaged")
