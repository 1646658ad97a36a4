"""The entries of a shard's log, and how they are given to an engine."""

from collections.abc import Iterator, Sequence

import numpy as np

from stream_detector.controls import Control
from stream_detector.core.messages import Message, RejectionCause
from stream_detector.engine.engine import Engine
from stream_detector.ingest.encoder import encode
from stream_detector.stream.kafka.blocks import ValueBlock, unpack
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import FetchedRecords
from stream_detector.stream.kafka.rejects import rejection

LogEntry = ValueBlock | Control

# The engine holds the event loop while it takes a batch.
_MOST_ROWS_AT_ONCE = 20_000


def run_engine(engine: Engine, entry: LogEntry) -> list[Message]:
    """The messages that `entry` gives, with a rejection for each value that is refused."""
    if not isinstance(entry, ValueBlock):
        return engine.apply(entry)
    outcome = engine.take(entry.batch, entry.input_masks)
    return outcome.messages + row_rejections(entry, "refused", outcome.refused)


def joined_entries(
    run: FetchedRecords, log: Partition, cuts: Sequence[int]
) -> Iterator[tuple[LogEntry, int]]:
    """What the records hold, each with the offset after it. Blocks are joined, except at `cuts`."""
    blocks: list[ValueBlock] = []
    rows = after = 0
    for offset, payload in zip(run.offsets.tolist(), run.payloads, strict=True):
        entry = unpack(payload or b"", log, offset)
        joins = (
            isinstance(entry, ValueBlock)
            and rows < _MOST_ROWS_AT_ONCE
            and not any(after <= cut <= offset for cut in cuts)
        )
        if blocks and not joins:
            yield ValueBlock.concat(blocks), after
            blocks, rows = [], 0
        after = offset + 1
        if isinstance(entry, ValueBlock):
            blocks.append(entry)
            rows += len(entry)
        else:
            yield entry, after
    if blocks:
        yield ValueBlock.concat(blocks), after


def row_rejections(
    rows: ValueBlock, cause: RejectionCause, errors: Sequence[tuple[int, str]]
) -> list[Message]:
    """A record's own bytes are not in the log, so the rejected value stands for them."""
    if not errors:
        return []
    values = encode(rows.batch.take(np.array([row for row, _ in errors])))
    return [
        rejection(rows.partitions[rows.origin[row]], int(rows.offset[row]), cause, error, value)
        for (row, error), value in zip(errors, values, strict=True)
    ]
