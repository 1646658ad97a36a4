"""Kafka records of any format to a batch of values."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.core.batch import Batch
from stream_detector.ingest.formats.registry import read_record
from stream_detector.ingest.naming import Naming
from stream_detector.ingest.quick import scan_plain_values
from stream_detector.ingest.results import Decoded
from stream_detector.ingest.rows import DecodedRows

_DETECTED = TopicSettings(match="*")
_SUBMITTED = TopicSettings(match="*", format="native")


def topic_settings(settings: InputSettings, name: str) -> TopicSettings:
    """The first `[[input.topics]]` table that matches a topic's or a file's name."""
    return next((topic for topic in settings.topics if fnmatchcase(name, topic.match)), _DETECTED)


class Decoder:
    """Reads records. What it makes of one never depends on any other."""

    def __init__(self, settings: InputSettings) -> None:
        self._settings = settings
        self._naming = Naming(settings)

    def decode(
        self, topic: str, payloads: Sequence[bytes | None], record_time_ms: NDArray[np.int64]
    ) -> Decoded:
        """The values in records of one topic. A negative record time means that there is none.

        The topic `NAME.submitted`, like no topic at all, holds native values that name a metric.
        """
        if not topic or topic.endswith(".submitted"):
            return self.decode_as(_SUBMITTED, "", payloads, record_time_ms)
        metric = topic.removeprefix("metrics.")
        return self.decode_as(
            topic_settings(self._settings, topic), metric, payloads, record_time_ms
        )

    def decode_as(
        self,
        topic: TopicSettings,
        metric: str,
        payloads: Sequence[bytes | None],
        record_time_ms: NDArray[np.int64],
    ) -> Decoded:
        """As `decode`, given how to read the records and the metric of those that name none."""
        filled = [payload or b"" for payload in payloads]
        if topic.paths or topic.format not in ("auto", "native"):
            return self.decode_singly(topic, metric, filled, record_time_ms)
        batch, record = scan_plain_values(filled, record_time_ms, metric, topic, self._settings)
        if self._naming.drops_labels:
            batch = replace(batch, keys=self._naming.relabel(batch.keys))
        if len(record) == len(filled):
            return Decoded(batch, record, [])
        others = np.delete(np.arange(len(filled), dtype=np.int32), record)
        passed = [filled[index] for index in others.tolist()]
        rest = self.decode_singly(topic, metric, passed, record_time_ms[others])
        record = np.concatenate([record, others[rest.record]])
        order = np.argsort(record, kind="stable")
        rejects = [(int(others[index]), fault) for index, fault in rest.rejects]
        return Decoded(reordered(Batch.concat([batch, rest.batch]), order), record[order], rejects)

    def decode_singly(
        self,
        topic: TopicSettings,
        metric: str,
        payloads: Sequence[bytes],
        record_time_ms: NDArray[np.int64],
    ) -> Decoded:
        """The same result as `decode_as`, from the general readers alone."""
        rows = DecodedRows(self._naming, metric, ZoneInfo(topic.timezone or "UTC"))
        parse = functools.partial(read_record, topic, self._settings.max_depth)
        limit = self._settings.max_record_bytes
        ends, rejects = [0], []
        for index, time_ms in enumerate(record_time_ms.tolist()):
            if (size := len(payloads[index])) > limit:
                faults = [f"{size} bytes are more than input.max_record_bytes ({limit})"]
            else:
                faults = rows.read(parse, payloads[index], time_ms, limit)
            if faults:
                rejects.append((index, _summary(faults, len(rows) - ends[-1])))
            ends.append(len(rows))
        record = np.repeat(np.arange(len(payloads), dtype=np.int32), np.diff(ends))
        return Decoded(rows.batch(), record, rejects)


def warm_up() -> None:
    """Compile the scanners, or load them from the cache, so that no record waits for that."""
    records = [b'{"metric": "m", "value": 1}', b"[" * 1000]
    Decoder(InputSettings()).decode("metrics", records, np.zeros(len(records), np.int64))


def reordered(batch: Batch, order: NDArray[np.intp]) -> Batch:
    """All the rows of a batch in another order. Unlike `take`, it leaves the keys as they are."""
    return Batch(
        batch.keys,
        batch.series[order],
        batch.time_ms[order],
        batch.value[order],
        batch.kind[order],
    )


def _summary(faults: list[str], taken: int) -> str:
    more = [f"and {len(faults) - 5} more"] if len(faults) > 5 else []
    rest = [f"the record's other values ({taken}) were taken"] if taken else []
    return "; ".join(faults[:5] + more + rest)
