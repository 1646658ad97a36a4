"""Plain views of what the readers return, and generators of what they read."""

import json
import math

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

from stream_detector.config.inputs import InputSettings
from stream_detector.core.batch import is_stale
from stream_detector.ingest.decoder import Decoder

NOON_MS = 1_773_576_000_000  # 2026-03-15T12:00:00Z
RECORD_MS = 1_800_000_000_123

names = st.text(min_size=1, max_size=8)
label_sets = st.dictionaries(names, st.text(max_size=8), max_size=4)
times_ms = st.integers(10**12, 4 * 10**12)
finite = st.floats(allow_nan=False, allow_infinity=False)


def plain(batch):
    """Each row as (metric, labels, time_ms, value or None, counter)."""
    rows = (batch[row] for row in range(len(batch)))
    return [
        (*r.series, r.time_ms, None if math.isnan(r.value) else r.value, r.counter) for r in rows
    ]


def exact(batch):
    """Each row as (key, time_ms, the value's text or "stale", kind)."""
    values = ["stale" if is_stale(x) else repr(x + 0.0) for x in batch.value.tolist()]
    keys = [batch.keys[series] for series in batch.series]
    return list(zip(keys, batch.time_ms.tolist(), values, batch.kind.tolist(), strict=True))


def kinds_of(*records, **options):
    """By metric: "counter" or "level", and a question mark if that is only a guess."""
    decoded = decode(*records, **options)
    assert decoded.rejects == []
    return kinds(decoded.batch)


def kinds(batch):
    rows = (batch[row] for row in range(len(batch)))
    return {
        row.series.metric: ("counter" if row.counter else "level") + "?" * (not row.declared)
        for row in rows
    }


def seeded(examples=60):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


def as_bytes(record):
    if isinstance(record, bytes | None):
        return record
    return (record if isinstance(record, str) else json.dumps(record)).encode()


def decode(*records, topic="metrics.orders", **settings):
    """Decode bytes and text as they are, and anything else as JSON."""
    payloads = [as_bytes(record) for record in records]
    return Decoder(InputSettings(**settings), may_block=True).decode(
        topic, payloads, np.full(len(payloads), RECORD_MS)
    )


def rows_of(*records, **options):
    decoded = decode(*records, **options)
    assert decoded.rejects == []
    return plain(decoded.batch)


def fault_of(record, **options):
    decoded = decode(record, **options)
    assert len(decoded.batch) == 0
    [(_, fault)] = decoded.rejects
    return fault


@st.composite
def damaged(draw, originals):
    """Bytes with a few spans cut out, repeated or replaced."""
    data = draw(originals)
    marks = st.sampled_from([bytes([mark]) for mark in b'"\\{}[],:; =\n\t\0-+.eETZ0139\xff\xc3'])
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(data)))
        end = start + draw(st.integers(0, 3))
        data = (
            data[:start]
            + draw(marks | st.binary(max_size=2) | st.just(data[start:end] * 9))
            + data[end:]
        )
    return data
