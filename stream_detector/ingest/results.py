"""What reading records gives besides values: faults, metadata and notices."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError, RunError

MetricKind = Literal["counter", "gauge", "histogram", "summary"]

_FAULTS_QUOTED = 5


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

    kind: Literal["ignored_key", "missing_label", "raw_events"]
    metric: str
    keys: tuple[str, ...]
    text: str


@dataclass(frozen=True, eq=False)
class Decoded:
    """The values of some records. A record with good and bad items has rows and faults."""

    batch: Batch
    record: NDArray[np.int32]
    """For each row, the index of its record, ascending."""
    faults: dict[int, list[InputError]]
    """By the index of each record that was wholly or partly unusable, what was wrong with it."""
    metadata: list[Metadata] = field(default_factory=list)
    """The units and types that the decoder has not handed back lately."""
    notices: list[InputNotice] = field(default_factory=list)
    """The warnings that the decoder has not handed back lately."""

    @cached_property
    def rejects(self) -> list[tuple[int, str]]:
        """The index of each record that has faults, and one sentence about them."""
        indices = np.array(sorted(self.faults), np.int32)
        taken = self.record.searchsorted(indices, "right") - self.record.searchsorted(indices)
        return [
            (index, summary(self.faults[index], count))
            for index, count in zip(indices.tolist(), taken.tolist(), strict=True)
        ]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.batch, self.record, self.rejects))


def summary(faults: list[InputError], taken: int = 0) -> str:
    """The first faults of a record, and how many of its values were `taken` all the same."""
    parts = [str(fault) for fault in faults[:_FAULTS_QUOTED]]
    if len(faults) > _FAULTS_QUOTED:
        parts.append(f"and {len(faults) - _FAULTS_QUOTED} more")
    if taken:
        parts.append(f"the record's other values ({taken}) were taken")
    return "; ".join(parts)
