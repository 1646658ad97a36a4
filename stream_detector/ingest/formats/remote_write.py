"""Prometheus remote-write 1.0: a `WriteRequest` in protobuf, in one Snappy block."""

import functools
from typing import Any

import cramjam
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from stream_detector.config.inputs import InputSettings
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.times import EARLIEST_MS, LATEST_MS
from stream_detector.ingest.formats.prometheus import identify
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.rows import DecodedRows

# The fields that are read, as (name, number, type). A field of a message type is repeated.
_SCHEMA = {
    "Label": [("name", 1, "STRING"), ("value", 2, "STRING")],
    "Sample": [("value", 1, "DOUBLE"), ("timestamp", 2, "INT64")],
    "Histogram": [],
    "TimeSeries": [
        ("labels", 1, "Label"),
        ("samples", 2, "Sample"),
        ("histograms", 4, "Histogram"),
    ],
    "WriteRequest": [("timeseries", 1, "TimeSeries")],
}


class TooLargeError(InputError):
    """The request would unpack to more than the limit."""


def decode_remote_write(body: bytes, settings: InputSettings) -> tuple[Batch, list[str]]:
    """The samples of a request, and why any series was left out. Stale markers are missing values.

    Raises InputError if the request as a whole is unreadable.
    """
    limit = settings.max_record_bytes
    try:
        if (size := cramjam.snappy.decompress_raw_len(body)) > limit:
            raise TooLargeError(
                f"the request unpacks to {size} bytes, more than input.max_record_bytes ({limit})"
            )
        request = _request_class().FromString(bytes(cramjam.snappy.decompress_raw(body)))
    except cramjam.DecompressionError:
        raise InputError("the request is not a Snappy block") from None
    except DecodeError:
        raise InputError("the request is not a remote-write 1.0 WriteRequest") from None
    rows = DecodedRows(Naming(settings))
    faults = rows.read(_read_request, request, -1, limit)
    return rows.batch(), faults


def _read_request(request: Any, rows: DecodedRows) -> None:
    rows.each("series", request.timeseries, _read_series)


def _read_series(series: Any, rows: DecodedRows) -> None:
    metric, labels, counter = identify({label.name: label.value for label in series.labels}, rows)
    for sample in series.samples:
        if not EARLIEST_MS <= sample.timestamp < LATEST_MS:
            raise InputError(f"the time {sample.timestamp} is outside the years 1000 to 8999")
        rows.add(metric, labels, sample.timestamp, sample.value, counter)
    if series.histograms:
        raise InputError(f"{metric:.60} is a native histogram, which is not read")


@functools.cache
def _request_class() -> Any:
    kinds = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="remote_write.proto", syntax="proto3")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for name, number, kind in fields:
            field = message.field.add(name=name, number=number, label=kinds.LABEL_OPTIONAL)
            field.type = getattr(kinds, f"TYPE_{kind}", kinds.TYPE_MESSAGE)
            if kind in _SCHEMA:
                field.type_name, field.label = f".{kind}", kinds.LABEL_REPEATED
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("WriteRequest"))
