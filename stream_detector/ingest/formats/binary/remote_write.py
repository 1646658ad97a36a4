"""Prometheus remote-write 1.0 and 2.0: a request in protobuf, in one Snappy block."""

import functools
import itertools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import cramjam
import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.core.batch import DECLARED, Batch, Keys, is_stale
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.times import EARLIEST_MS, LATEST_MS
from stream_detector.ingest import kinds
from stream_detector.ingest.formats.documents.prometheus import identify
from stream_detector.ingest.formats.histogram import (
    Buckets,
    HistogramPoint,
    add_histogram,
    exponential_buckets,
)
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.notices import Observer
from stream_detector.ingest.quick import scan_remote_write
from stream_detector.ingest.rows import DecodedRows, ItemError
from stream_detector.ingest.scan.keys import metric_ends

# The fields that are read, as name: (number, type). A star marks a repeated one.
_SCHEMA = {
    "Label": {"name": (1, "STRING"), "value": (2, "STRING")},
    "Sample": {"value": (1, "DOUBLE"), "timestamp": (2, "INT64")},
    "Span": {"offset": (1, "SINT32"), "length": (2, "UINT32")},
    "Histogram": {
        "count_int": (1, "UINT64"),
        "count_float": (2, "DOUBLE"),
        "sum": (3, "DOUBLE"),
        "schema": (4, "SINT32"),
        "zero_count_int": (6, "UINT64"),
        "zero_count_float": (7, "DOUBLE"),
        "negative_spans": (8, "*Span"),
        "negative_deltas": (9, "*SINT64"),
        "negative_counts": (10, "*DOUBLE"),
        "positive_spans": (11, "*Span"),
        "positive_deltas": (12, "*SINT64"),
        "positive_counts": (13, "*DOUBLE"),
        "reset_hint": (14, "INT32"),
        "timestamp": (15, "INT64"),
        "custom_values": (16, "*DOUBLE"),
    },
    "Metadata1": {"type": (1, "INT32"), "family": (2, "STRING")},
    "Series1": {
        "labels": (1, "*Label"),
        "samples": (2, "*Sample"),
        "histograms": (4, "*Histogram"),
    },
    "Request1": {"timeseries": (1, "*Series1"), "metadata": (3, "*Metadata1")},
    "Metadata2": {"type": (1, "INT32")},
    "Series2": {
        "references": (1, "*UINT32"),
        "samples": (2, "*Sample"),
        "histograms": (3, "*Histogram"),
        "metadata": (5, "Metadata2"),
    },
    "Request2": {"symbols": (4, "*STRING"), "timeseries": (5, "*Series2")},
}
_TYPES = dict(
    enumerate(["counter", "gauge", "histogram", "gaugehistogram", "summary", "info", "stateset"], 1)
)
_GAUGE_HINT = 3
_CUSTOM_BOUNDS = -53
_MOST_TYPED_METRICS = 200_000
_ANY_TOPIC = TopicSettings(match="*")


class TooLargeError(InputError):
    """The request would unpack to more than the limit."""


class Written(NamedTuple):
    """What a request held."""

    batch: Batch
    faults: list[str]
    """Why each series that was left out was."""
    samples: int
    histograms: int


class RemoteWriteDecoder:
    """Reads requests, from any number of threads.

    Version 1.0 sends the metrics' types apart from their samples, once a minute, so they are
    remembered here. Until a metric's type has come, its name decides.
    """

    def __init__(self, settings: InputSettings) -> None:
        self._settings = settings
        self._types = _MetricTypes()

    def decode(self, body: bytes, is_version_2: bool = False) -> Written:
        """The values of a request. Raises InputError if the request as a whole is unreadable."""
        batch, rest = scan_remote_write(self._unpacked(body), is_version_2, self._settings)
        naming = Naming(self._settings)
        if naming.drops_labels:
            batch = replace(batch, keys=naming.relabel(batch.keys))
        written = Written(batch, [], len(batch), 0)
        if rest:
            others = self.read_request(rest, is_version_2)
            batch = Batch.concat([batch, others.batch])
            written = others._replace(samples=written.samples + others.samples)
        return written._replace(batch=batch if is_version_2 else self._types.applied_to(batch))

    def read_request(self, data: bytes, is_version_2: bool) -> Written:
        """What an unpacked request holds, by the general reader alone."""
        try:
            request = _message_class(f"Request{1 + is_version_2}").FromString(data)
        except DecodeError:
            name = "2.0 Request" if is_version_2 else "1.0 WriteRequest"
            raise InputError(f"the request is not a remote-write {name}") from None
        symbols = list(request.symbols) if is_version_2 else None
        reader = _SeriesReader(symbols, self._settings.max_series_bytes)
        rows = DecodedRows(Naming(self._settings), Observer(), _ANY_TOPIC)
        faults = rows.read(reader.read_all, request.timeseries, -1, self._settings.max_record_bytes)
        if not is_version_2 and request.metadata:
            self._types.learn(request.metadata)
        causes = [fault.cause if isinstance(fault, ItemError) else str(fault) for fault in faults]
        counts = (reader.samples, reader.histograms) if len(rows) else (0, 0)
        return Written(rows.batch(), causes, *counts)

    def _unpacked(self, body: bytes) -> bytes:
        limit = self._settings.max_record_bytes
        try:
            if (size := cramjam.snappy.decompress_raw_len(body)) > limit:
                raise TooLargeError(
                    f"the request unpacks to {size} bytes, "
                    f"more than input.max_record_bytes ({limit})"
                )
            return bytes(cramjam.snappy.decompress_raw(body))
        except cramjam.DecompressionError:
            raise InputError("the request is not a Snappy block") from None


class _MetricTypes:
    """The declared kind of each metric, by a hash of its name."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._kinds: dict[int, int] = {}
        self._sorted = np.empty(0, np.uint64), np.empty(0, np.uint8)

    def learn(self, metadata: Sequence[Any]) -> None:
        named: dict[str, int] = {}
        for one in metadata:
            named |= kinds.family_kinds(one.family, _TYPES.get(one.type, ""))
        ids = _metric_ids(Keys.of([Series(metric, {}).key for metric in named]))
        with self._lock:
            if len(self._kinds) > _MOST_TYPED_METRICS:
                self._kinds.clear()
            self._kinds.update(zip(ids.tolist(), named.values(), strict=True))
            ids = np.fromiter(self._kinds, np.uint64)
            order = np.argsort(ids)
            self._sorted = ids[order], np.fromiter(self._kinds.values(), np.uint8)[order]

    def applied_to(self, batch: Batch) -> Batch:
        known_ids, known_kinds = self._sorted
        if not len(known_ids) or not len(batch):
            return batch
        ids = _metric_ids(batch.keys)[batch.series]
        places = np.minimum(known_ids.searchsorted(ids), len(known_ids) - 1)
        is_known = (known_ids[places] == ids) & (batch.kind & DECLARED == 0)
        return replace(batch, kind=np.where(is_known, known_kinds[places], batch.kind))


def _metric_ids(keys: Keys) -> NDArray[np.uint64]:
    halves = np.column_stack([metric_ends(keys.blob, keys.ends), keys.ends]).ravel()
    return Keys(keys.blob, halves).take(np.arange(0, len(halves), 2)).ids


class _SeriesReader:
    """Reads the series of one request, and counts what it took. Only version 2.0 has symbols."""

    def __init__(self, symbols: list[str] | None, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._symbols = symbols
        self.samples = self.histograms = 0

    def read_all(self, series: Sequence[Any], rows: DecodedRows) -> None:
        rows.each("series", series, self._read)

    def _read(self, series: Any, rows: DecodedRows) -> None:
        given = self._labels(series)
        try:
            metric, labels = identify(given, rows)
            # Labels can repeat a long symbol, so they are measured before a key is made of them.
            if sum(map(len, labels)) + sum(map(len, labels.values())) > self._max_bytes:
                raise InputError(f"it is longer than input.max_series_bytes ({self._max_bytes})")
            kind = self._kind(series, metric)
            for sample in series.samples:
                rows.add(metric, labels, _checked(sample.timestamp), sample.value, kind)
                self.samples += 1
            for point in series.histograms:
                add_histogram(rows, metric, labels, _checked(point.timestamp), _histogram(point))
                self.histograms += 1
        except InputError as error:
            shown = {name[:60]: value[:60] for name, value in itertools.islice(given.items(), 9)}
            raise type(error)(f"the series {shown!r:.200}: {error}") from None

    def _labels(self, series: Any) -> dict[str, str]:
        if self._symbols is None:
            return {label.name: label.value for label in series.labels}
        references = list(series.references)
        if len(references) % 2 or max(references, default=-1) >= len(self._symbols):
            raise InputError("a series' labels refer to symbols that the request lacks")
        texts = [self._symbols[reference] for reference in references]
        return dict(zip(texts[0::2], texts[1::2], strict=True))

    def _kind(self, series: Any, metric: str) -> int:
        guess = kinds.guess_prometheus(metric)
        name = None if self._symbols is None else _TYPES.get(series.metadata.type)
        if name in ("histogram", "summary"):
            return DECLARED | guess
        return guess if name is None else kinds.declared(name == "counter")


def _checked(time_ms: int) -> int:
    if not EARLIEST_MS <= time_ms < LATEST_MS:
        raise InputError(f"the time {time_ms} is outside the years 1000 to 8999")
    return time_ms


def _histogram(point: Any) -> HistogramPoint:
    positive = _bucket_counts(point.positive_spans, point.positive_deltas, point.positive_counts)
    negative = _bucket_counts(point.negative_spans, point.negative_deltas, point.negative_counts)
    buckets: Buckets
    if point.schema == _CUSTOM_BOUNDS:
        counts = dict(positive)
        buckets = [(bound, counts.get(n, 0)) for n, bound in enumerate(point.custom_values)]
    else:
        zeros = point.zero_count_int or point.zero_count_float
        buckets = [(0.0, zeros)] if zeros else []
        buckets += exponential_buckets(point.schema, positive)
        buckets += exponential_buckets(point.schema, negative, -1)
    count, cumulative = point.count_int or point.count_float, point.reset_hint != _GAUGE_HINT
    return HistogramPoint(count, point.sum, cumulative, buckets, bool(is_stale(point.sum)))


def _bucket_counts(
    spans: Sequence[Any], deltas: Sequence[int], counts: Sequence[float]
) -> Iterator[tuple[int, float]]:
    """Each bucket's index and count. A span says how many buckets it skips, and how many follow."""
    if sum(span.length for span in spans) != len(counts or deltas):
        raise InputError("the spans of a native histogram do not fit its buckets")
    values, index = iter(counts) if counts else itertools.accumulate(deltas), 0
    for span in spans:
        index += span.offset
        yield from zip(range(index, index + span.length), values, strict=False)
        index += span.length


@functools.cache
def _message_class(name: str) -> Any:
    types = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="remote_write.proto", syntax="proto3")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for field_name, (number, spelled) in fields.items():
            kind = spelled.removeprefix("*")
            field = message.field.add(name=field_name, number=number)
            field.label = types.LABEL_OPTIONAL if kind == spelled else types.LABEL_REPEATED
            field.type = getattr(types, f"TYPE_{kind}", types.TYPE_MESSAGE)
            if kind in _SCHEMA:
                field.type_name = f".{kind}"
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))
