"""Kafka records of any format to a batch of values."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.config.root import Config
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.ingest import quick
from stream_detector.ingest.encoder import encode
from stream_detector.ingest.formats.dispatch import read_record
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.notices import Observer
from stream_detector.ingest.payloads import PackedPayloads
from stream_detector.ingest.results import Decoded
from stream_detector.ingest.rows import DecodedRows
from stream_detector.ingest.schemas.framing import Unframer, is_framed

_DETECTED = TopicSettings(match="*")
_SUBMITTED = TopicSettings(match="*", format="native")

_Part = tuple[Batch, NDArray[np.int32]]
"""Rows, and the index of each one's record."""


def topic_settings(settings: InputSettings, name: str) -> TopicSettings:
    """The first `[[input.topics]]` table that matches a topic's or a file's name."""
    return next((topic for topic in settings.topics if fnmatchcase(name, topic.match)), _DETECTED)


def window_test(config: Config) -> Callable[[Series], bool]:
    """For a `Decoder`: whether a series' values are folded by a window."""
    return lambda series: config.settings_for(series).window is not None


class Decoder:
    """Reads records. What it makes of one never depends on any other.

    With `has_window`, it warns of raw events that have no window. With `may_block`, it waits for
    a scanner to compile, and for a Schema Registry where it would otherwise raise TryLaterError.
    """

    def __init__(
        self,
        settings: InputSettings,
        has_window: Callable[[Series], bool] | None = None,
        may_block: bool = False,
    ) -> None:
        self._settings = settings
        self._may_block = may_block
        self._naming = Naming(settings)
        self._observer = Observer(has_window)
        self._unframer = Unframer(settings, may_block)

    def decode(
        self, topic: str, payloads: Sequence[bytes | None], record_time_ms: NDArray[np.int64]
    ) -> Decoded:
        """The values in records of one topic. A negative record time means that there is none.

        The topic "" stands for what came over HTTP: native values that name their metric.
        """
        settings = topic_settings(self._settings, topic) if topic else _SUBMITTED
        return self.decode_as(settings, topic.removeprefix("metrics."), payloads, record_time_ms)

    def decode_as(
        self,
        topic: TopicSettings,
        metric: str,
        payloads: Sequence[bytes | None],
        record_time_ms: NDArray[np.int64],
    ) -> Decoded:
        """As `decode`, given how to read the records and the metric of those that name none."""
        records = payloads if isinstance(payloads, PackedPayloads) else [p or b"" for p in payloads]
        scan = functools.partial(self._scan, topic, metric, record_time_ms)
        parts: list[_Part] = []
        left = np.arange(len(records), dtype=np.int32)
        # A topic's records are nearly always alike, so the first one's scanner gets them all.
        first = quick.scanner_for(records[0], topic) if len(left) else None
        if first and not is_framed(records[0]):
            left = scan(first, records, left, parts)
            if parts and not len(left):
                return Decoded(*parts[0], {}, *self._observer.drain())
        tried, listed = first if parts else None, list(records)
        faults = self._unframe(listed, left)
        groups: dict[quick.Scanner | None, list[int]] = {}
        for index in left.tolist():
            if index not in faults:
                groups.setdefault(quick.scanner_for(listed[index], topic), []).append(index)
        unscanned = [left[:0]]
        for scanner, members in groups.items():
            indices = np.array(members, np.int32)
            if scanner and scanner is not tried:
                indices = scan(scanner, listed, indices, parts)
            unscanned.append(indices)
        rows, left = self.new_rows(topic, metric), np.sort(np.concatenate(unscanned))
        parts.append(self._read_each(rows, listed, record_time_ms, left, faults))
        return Decoded(*_in_record_order(parts), faults, *self._observer.drain())

    def decode_singly(
        self, rows: DecodedRows, payloads: Sequence[bytes], record_time_ms: NDArray[np.int64]
    ) -> Decoded:
        """The same result as `decode_as`, from the general readers alone and into new `rows`."""
        records, indices = list(payloads), np.arange(len(payloads), dtype=np.int32)
        faults = self._unframe(records, indices)
        left = np.delete(indices, list(faults))
        batch, record = self._read_each(rows, records, record_time_ms, left, faults)
        return Decoded(batch, record, faults, *self._observer.drain())

    def new_rows(self, topic: TopicSettings, metric: str) -> DecodedRows:
        """What `decode_singly` reads into. Afterwards it tells the format and the ignored keys."""
        return DecodedRows(self._naming, self._observer, topic, metric)

    def as_json(self, payloads: Sequence[bytes]) -> list[bytes]:
        """Records with any Schema Registry framing turned into JSON, where that can be done."""
        records = list(payloads)
        self._unframe(records, np.arange(len(records), dtype=np.int32))
        return records

    def _scan(
        self,
        topic: TopicSettings,
        metric: str,
        record_time_ms: NDArray[np.int64],
        scanner: quick.Scanner,
        records: Sequence[bytes],
        indices: NDArray[np.int32],
        parts: list[_Part],
    ) -> NDArray[np.int32]:
        """Add to `parts` what `scanner` takes of the records at `indices`. Gives the others."""
        if not (self._may_block or scanner is quick.PLAIN_VALUES or quick.is_loaded(scanner)):
            return indices
        is_all = len(indices) == len(records)
        chosen = records if is_all else [records[index] for index in indices.tolist()]
        batch, record, metadata = quick.scan_records(
            scanner, chosen, record_time_ms[indices], metric, topic, self._settings
        )
        if self._naming.drops_labels:
            batch = replace(batch, keys=self._naming.relabel(batch.keys))
        for one in metadata:
            self._observer.describe(one)
        parts.append((batch, record if is_all else indices[record]))
        is_left = np.ones(len(indices), np.bool_)
        is_left[record] = False
        return indices[is_left]

    def _unframe(
        self, records: list[bytes], indices: NDArray[np.int32]
    ) -> dict[int, list[InputError]]:
        """Replace the framed records among `indices` by their JSON. Gives the faults of any."""
        limit, faults = self._settings.max_record_bytes, {}
        framed = [n for n in indices.tolist() if is_framed(records[n]) and len(records[n]) <= limit]
        converted = self._unframer.to_json([records[index] for index in framed]) if framed else []
        for index, result in zip(framed, converted, strict=True):
            if isinstance(result, InputError):
                faults[index] = [result]
            else:
                records[index] = result
        return faults

    def _read_each(
        self,
        rows: DecodedRows,
        records: list[bytes],
        record_time_ms: NDArray[np.int64],
        indices: NDArray[np.int32],
        faults: dict[int, list[InputError]],
    ) -> _Part:
        parse = functools.partial(read_record, self._settings.max_depth)
        limit, ends = self._settings.max_record_bytes, [0]
        for index, time_ms in zip(indices.tolist(), record_time_ms[indices].tolist(), strict=True):
            if (size := len(records[index])) > limit:
                problem = f"{size} bytes are more than input.max_record_bytes ({limit})"
                faults[index] = [InputError(problem)]
            elif found := rows.read(parse, records[index], time_ms, limit):
                faults[index] = found
            ends.append(len(rows))
        return rows.batch(), np.repeat(indices, np.diff(ends))


def _in_record_order(parts: list[_Part]) -> _Part:
    parts = [part for part in parts if len(part[0])] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    record = np.concatenate([record for _, record in parts])
    order = np.argsort(record, kind="stable")
    return reordered(Batch.concat([batch for batch, _ in parts]), order), record[order]


def warm_up() -> None:
    """Compile every scanner, or load it from the cache, so that all formats are quick at once."""
    settings = InputSettings()
    for scanner in quick.SCANNERS:
        quick.load(scanner)
    quick.scan_remote_write(b"", False, settings)
    records = [b'{"metric": "m", "value": 1}', b"[" * 1000]
    encode(Decoder(settings).decode("", records, np.zeros(len(records), np.int64)).batch)


def reordered(batch: Batch, order: NDArray[np.intp]) -> Batch:
    """All the rows of a batch in another order. Unlike `take`, it leaves the keys as they are."""
    return Batch(
        batch.keys,
        batch.series[order],
        batch.time_ms[order],
        batch.value[order],
        batch.kind[order],
    )
