"""The records of `NAME.evidence`, and the scales that shards and the correlator share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import orjson

from stream_detector.controls import Control, DeleteEvent, Event, SituationFeedback, decode_control
from stream_detector.core.compiled import inner
from stream_detector.core.errors import RunError
from stream_detector.core.messages import Severity
from stream_detector.core.times import DAY_MS, MINUTE_MS

FORMAT = 1
# No one value can say more than this, so a lone blip stays below the threshold for a page.
MOST_SURPRISE = 1.5
SKETCH_SIZE = 64
HEARD_CHANGES = Event, DeleteEvent, SituationFeedback

_MOST_RECORD_BYTES = 64_000
_LEAST_MATURITY = 0.1


class Kind(IntEnum):
    """What a piece of evidence says of its series. Those of one moment are taken in this order."""

    BORN = 0
    DEVIATES = 1
    FIRING = 2
    RESOLVED = 3
    ENDED = 4


class Evidence(NamedTuple):
    """One fact about one series, named by its key. New fields go at the end, with a default.

    An alert that has no `rule` is the built-in one for silence.
    """

    time_ms: int
    series: str
    kind: int
    step_ms: int = 0
    started_ms: int = 0
    direction: str = ""
    significance: float = 0.0
    incident: str | None = None
    reason: str | None = None
    surprise: float = 0.0
    lasting_ms: int = 0
    sketch: str = ""
    rule: str | None = None
    severity: Severity = "warning"


@dataclass
class Report:
    """A shard's evidence, the changes that it met, its newest value's time and its last tick."""

    evidence: list[Evidence] = field(default_factory=list)
    changes: list[Control] = field(default_factory=list)
    data_ms: int | None = None
    tick_ms: int | None = None


def encode_reports(report: Report) -> Iterator[bytes]:
    """Records of a size that any broker takes. Only the last one tells of progress."""
    for change in report.changes:
        yield _encode([], changes=[change.model_dump(mode="json", exclude_none=True)])
    rows: list[bytes] = []
    size = 0
    for evidence in report.evidence:
        row = orjson.dumps(evidence[:3] if evidence.kind in _BARE else tuple(evidence))
        if size + len(row) > _MOST_RECORD_BYTES and rows:
            yield _encode(rows)
            rows, size = [], 0
        rows.append(row)
        size += len(row)
    yield _encode(rows, data_ms=report.data_ms, tick_ms=report.tick_ms)


def decode_report(data: bytes) -> Report:
    """The report in one record."""
    try:
        given = orjson.loads(data)
        if given["format"] > FORMAT:
            raise RunError(
                f"a record of evidence has format {given['format']}, and this release reads up to "
                f"{FORMAT}; run the release that wrote it, or a later one"
            )
        return Report(
            [Evidence(*row[: len(Evidence._fields)]) for row in given["evidence"]],
            [decode_control(orjson.dumps(change)) for change in given.get("changes", ())],
            given.get("data_ms"),
            given.get("tick_ms"),
        )
    except (KeyError, TypeError, orjson.JSONDecodeError) as error:
        raise ValueError(f"not a record of evidence: {error}") from None


_BARE = Kind.BORN, Kind.ENDED


def _encode(rows: list[bytes], **fields: object) -> bytes:
    evidence = orjson.Fragment(b"[" + b",".join(rows) + b"]")
    return bytes(memoryview(orjson.dumps({"format": FORMAT, "evidence": evidence, **fields})))


@inner
def hold_ms(step_ms: int) -> int:
    """How long a value's evidence stands, so that series sampled at other moments can join it."""
    return max(step_ms, min(2 * MINUTE_MS, 12 * step_ms))


@inner
def maturity(age_ms: int) -> float:
    """The share of its weight that a series of this age has. Young ones are often surprising."""
    return min(max(math.pow(max(age_ms, 0) / DAY_MS, 0.3), _LEAST_MATURITY), 1.0)
