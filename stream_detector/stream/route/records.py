"""What the records of an input partition come to: rows, controls and messages."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.root import Config
from stream_detector.controls import DescribeMetrics, MetricDescription, decode_change
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Message, RejectionCause
from stream_detector.core.times import format_duration, format_time
from stream_detector.ingest.decoder import Decoder, window_test
from stream_detector.ingest.results import InputNotice, Metadata
from stream_detector.stream.kafka.blocks import ValueBlock, pack_control
from stream_detector.stream.kafka.clients import topic_name
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.kafka.rejects import rejection

_MOST_DESCRIPTIONS = 200
_MOST_NOTICE_CHARACTERS = 2000
# What a block of one row holds besides the series' key.
_BLOCK_OVERHEAD_BYTES = 512


@dataclass
class DecodedRecords:
    """`record_ms` is the Kafka time of each row's record, and `controls` are packed for the log."""

    rows: ValueBlock | None = None
    record_ms: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    controls: list[bytes] = field(default_factory=list)
    rejects: list[Message] = field(default_factory=list)
    notices: list[Message] = field(default_factory=list)


class RecordDecoder:
    """Decodes the records of any input topic. Tombstones hold nothing, and are no fault."""

    def __init__(self, config: Config) -> None:
        self.future_values = 0
        self._config = config
        self._events, self._submitted = (topic_name(config, t) for t in ("events", "submitted"))
        self._decoder = Decoder(config.input, window_test(config))

    def decode(
        self, partition: Partition, records: FetchedRecords, now_ms: int, most_bytes: int
    ) -> DecodedRecords:
        """All that comes of `records` fits in Kafka records of `most_bytes`.

        Raises TryLaterError if their schema is not at hand.
        """
        batch = _RecordBatch(partition, records, most_bytes)
        if not batch.payloads:
            return batch.decoded
        if partition.topic == self._events:
            _decode_changes(batch)
        else:
            self._decode_values(batch, now_ms)
        return batch.decoded

    def _decode_values(self, records: "_RecordBatch", now_ms: int) -> None:
        partition, out = records.partition, records.decoded
        topic = "" if partition.topic == self._submitted else partition.topic
        decoded = self._decoder.decode(topic, records.payloads, records.record_ms)
        batch, record = decoded.batch, decoded.record
        for index, error in decoded.rejects:
            records.reject(index, "unreadable", error)
        out.controls += _pack_descriptions(decoded.metadata, records.most_bytes)
        out.notices += [_notice(notice, now_ms) for notice in decoded.notices]
        origin = np.zeros(len(batch), np.int32)
        rows = ValueBlock(batch, records.offsets[record], origin, [partition])
        unusable = self._reject_future(records, rows, record, now_ms)
        if self._config.input.max_series_bytes > records.most_bytes - _BLOCK_OVERHEAD_BYTES:
            unusable |= _reject_long_keys(records, rows, record)
        if unusable.any():
            rows, record = rows.take(~unusable), record[~unusable]
        out.rows, out.record_ms = rows, records.record_ms[record]

    def _reject_future(
        self, records: "_RecordBatch", rows: ValueBlock, record: NDArray[np.int32], now_ms: int
    ) -> NDArray[np.bool_]:
        max_ahead, time_ms = self._config.kafka.max_ahead, rows.batch.time_ms
        is_ahead = time_ms > now_ms + max_ahead
        if is_ahead.any():
            self.future_values += int(is_ahead.sum())
            times = dict(zip(record[is_ahead].tolist(), time_ms[is_ahead].tolist(), strict=True))
            limit = f"more than {format_duration(max_ahead)} ahead (kafka.max_ahead)"
            for index, at_ms in times.items():
                records.reject(index, "future", f"the time {format_time(at_ms)} is {limit}")
        return is_ahead


class _RecordBatch:
    """Fetched records without their tombstones, and what has been `decoded` of them."""

    def __init__(self, partition: Partition, records: FetchedRecords, most_bytes: int) -> None:
        self.partition, self.most_bytes = partition, most_bytes
        self.payloads = records.payloads
        self.offsets, self.record_ms = records.offsets, records.record_ms
        self.decoded = DecodedRecords()
        if isinstance(self.payloads, list) and not all(self.payloads):
            kept = [index for index, payload in enumerate(self.payloads) if payload is not None]
            self.payloads = [self.payloads[index] for index in kept]
            self.offsets, self.record_ms = self.offsets[kept], self.record_ms[kept]

    def reject(self, index: int, cause: RejectionCause, error: str) -> None:
        offset, payload = int(self.offsets[index]), self.payloads[index]
        message = rejection(self.partition, offset, cause, error, payload, self.most_bytes)
        self.decoded.rejects.append(message)


def _decode_changes(records: _RecordBatch) -> None:
    for index, payload in enumerate(records.payloads):
        try:
            control = pack_control(decode_change(payload or b""))
        except InputError as error:
            records.reject(index, "unreadable", str(error))
            continue
        if len(control) <= records.most_bytes:
            records.decoded.controls.append(control)
        else:
            records.reject(index, "refused", _too_large("the event", records.most_bytes))


def _reject_long_keys(
    records: _RecordBatch, rows: ValueBlock, record: NDArray[np.int32]
) -> NDArray[np.bool_]:
    lengths = np.diff(rows.batch.keys.ends, prepend=0)[rows.batch.series]
    is_long = lengths > records.most_bytes - _BLOCK_OVERHEAD_BYTES
    for index in np.unique(record[is_long]).tolist():
        records.reject(index, "refused", _too_large("the series' name", records.most_bytes))
    return is_long


def _too_large(what: str, most_bytes: int) -> str:
    return f"{what} does not fit the {most_bytes} bytes that the topics' max.message.bytes allows"


def _pack_descriptions(metadata: Sequence[Metadata], most_bytes: int) -> Iterator[bytes]:
    if not metadata:
        return
    if len(metadata) <= _MOST_DESCRIPTIONS:
        metrics = tuple(MetricDescription(**entry._asdict()) for entry in metadata)
        if len(control := pack_control(DescribeMetrics(metrics=metrics))) <= most_bytes:
            yield control
            return
    if half := len(metadata) // 2:
        yield from _pack_descriptions(metadata[:half], most_bytes)
        yield from _pack_descriptions(metadata[half:], most_bytes)


def _notice(notice: InputNotice, now_ms: int) -> Message:
    return Message.of(
        "notices",
        (notice.kind, notice.metric, *notice.keys),
        kind=notice.kind,
        metric=notice.metric or None,
        labels={},
        timestamp=format_time(now_ms),
        text=notice.text[:_MOST_NOTICE_CHARACTERS],
    )
