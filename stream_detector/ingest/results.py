"""What reading records gives besides values: faults, metadata and notices."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError, RunError

MetricKind = Literal["counter", "gauge", "histogram", "summary"]


class BadFieldError(InputError):
    """A fault in one field of a value, such as `timestamp`."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(problem)
        self.field = field


class TryLaterError(RunError):
    """The records cannot be read yet, because their schema is not at hand. Nothing was taken."""

    def __init__(self, reason: str, wait_s: float, is_outage: bool) -> None:
        super().__init__(reason)
        self.wait_s = wait_s
        self.is_outage = is_outage


class Metadata(NamedTuple):
    """What a format states about a whole metric."""

    metric: str
    kind: MetricKind | None
    unit: str | None


class InputNotice(NamedTuple):
    """A warning that records were read, but perhaps not as their producer meant."""

    kind: Literal["ignored_key", "missing_label"]
    metric: str
    keys: tuple[str, ...]
    text: str


@dataclass(frozen=True, eq=False)
class Decoded:
    """The values of some records. A record with good and bad items has rows and a reject."""

    batch: Batch
    record: NDArray[np.int32]
    """For each row, the index of its record, ascending."""
    rejects: list[tuple[int, str]]
    """The index of each record that was wholly or partly unusable, and the cause."""
    metadata: list[Metadata] = field(default_factory=list)
    """The units and types that the decoder has not handed back lately."""
    notices: list[InputNotice] = field(default_factory=list)
    """The warnings that the decoder has not handed back lately."""

    def __iter__(self) -> Iterator[Any]:
        return iter((self.batch, self.record, self.rejects))
