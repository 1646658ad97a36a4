"""What a sample of values shows about its source: its series, and what may go wrong with them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.inputs import InputSettings
from stream_detector.config.root import Config
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS, format_duration
from stream_detector.ingest.decoder import Decoder, topic_settings, window_test
from stream_detector.ingest.path_hints import suggest_paths

_FEWEST_VALUES = 20
_LONG_ENOUGH_MS = 5 * MINUTE_MS
_IDENTIFIER = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-|[0-9a-f]{16}|\d{9}|\d{4}-\d\d-\d\d", re.I)
_PER_EVENT = re.compile(r"(request|trace|span|session|user|order|event|message)[_.-]?id$", re.I)


class SeriesSample(NamedTuple):
    """A series' first value, and how many it has."""

    first: Reading
    values: int


@dataclass
class Inspection:
    """How a topic's first records, or a file, were read."""

    batch: Batch
    formats: list[str]
    records: int | None = None
    is_dated: bool = True
    """Whether the values have times of their own."""
    ignored_keys: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    paths: str | None = None
    """An `[[input.topics]]` table that reads JSON of no known shape."""


def inspect_records(
    config: Config, topic: str, payloads: Sequence[bytes], times_ms: Sequence[int]
) -> Inspection:
    """Read a topic's records as a worker would."""
    decoder = Decoder(config.input, window_test(config), may_block=True)
    settings, metric = topic_settings(config.input, topic), topic.removeprefix("metrics.")
    rows, record_ms = decoder.new_rows(settings, metric), np.array(times_ms, np.int64)
    decoded = decoder.decode_singly(rows, payloads, record_ms)
    unread = [payloads[index] for index in decoded.faults]
    return Inspection(
        decoded.batch,
        sorted(rows.formats),
        len(payloads),
        is_dated=bool((decoded.batch.time_ms != record_ms[decoded.record]).any()),
        ignored_keys=sorted(rows.ignored_keys),
        faults=[f"record {index + 1}: {cause}" for index, cause in decoded.rejects],
        warnings=[notice.text for notice in decoded.notices],
        paths=paths_table(topic, unread, config.input),
    )


def paths_table(name: str, payloads: Sequence[bytes], settings: InputSettings) -> str | None:
    """A table for the topic or file `name`, if unread records are JSON in which a value shows."""
    decoder = Decoder(settings, may_block=True)
    return suggest_paths(name, decoder.as_json(payloads), settings.max_depth)


def series_samples(batch: Batch) -> list[SeriesSample]:
    """Each series, in the order of first values."""
    _, firsts, counts = np.unique(_ids(batch), return_index=True, return_counts=True)
    ordered = sorted(zip(firsts.tolist(), counts.tolist(), strict=True))
    return [SeriesSample(batch[row], count) for row, count in ordered]


def metrics_of(batch: Batch) -> set[str]:
    """The names of the metrics that have values."""
    return {Series.from_key(batch.keys[key]).metric for key in np.unique(batch.series).tolist()}


def count_repeats(batch: Batch) -> int:
    """How many values have the series and the time of an earlier one."""
    ids = _ids(batch)
    order = np.lexsort((ids, batch.time_ms))
    return int(np.count_nonzero((np.diff(batch.time_ms[order]) == 0) & (np.diff(ids[order]) == 0)))


def _ids(batch: Batch) -> NDArray[np.uint64]:
    return batch.keys.ids[batch.series]


def runaway_labels(batch: Batch, samples: list[SeriesSample]) -> Iterator[str]:
    """A warning for each label that seems to take a new value with nearly every record.

    In a short sample every host of a large fleet comes once too. So a label counts only if its
    name or values look like an event's own, or if minutes have passed and it still seldom repeats.
    """
    span_ms = int(np.ptp(batch.time_ms)) if len(batch) else 0
    counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for first, values in samples:
        for name, text in first.series.labels.items():
            counts[name, first.series.metric][text] += values
    warned = set()
    for (name, metric), texts in counts.items():
        if name in warned or len(texts) < max(_FEWEST_VALUES, 0.8 * texts.total()):
            continue
        are_identifiers = sum(bool(_IDENTIFIER.search(text)) for text in texts) > len(texts) / 2
        if are_identifiers or _PER_EVENT.search(name) or span_ms > _LONG_ENOUGH_MS:
            warned.add(name)
            yield (
                f"the label {name!r:.60} of {metric:.100} has {len(texts):,} different texts in "
                f"{texts.total():,} values over {format_duration(span_ms)}, and each makes a new "
                "series; unless they come again, add it to input.drop_labels"
            )
