"""What one shard tells the correlator about its series."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from stream_detector.controls import Control
from stream_detector.core.messages import Message
from stream_detector.core.store import Changes, Store
from stream_detector.engine.rows import Judged
from stream_detector.engine.series.catalog import Catalog


class EvidenceRecord(NamedTuple):
    """One record of `NAME.evidence`. One that is `progress_only` may be lost or repeated."""

    data: bytes
    progress_only: bool


class EvidenceCollector:
    """Collects evidence until it is drained."""

    def __init__(self, catalog: Catalog, store: Store) -> None:
        self._catalog = catalog

    def note(self, judged: Sequence[Judged], messages: Sequence[Message]) -> None:
        """Take in judged values, and the messages that came of them."""

    def note_control(self, control: Control) -> None:
        """Take in a tick or a change, after its messages."""

    def note_ended(self, slots: Iterable[int], time_ms: int) -> None:
        """These series ended on purpose or expired. Call it while they still have their slots."""

    def adopt(self, slot: int, source: "EvidenceCollector", source_slot: int) -> None:
        """Take over a series that moves here from another shard."""

    def drain(self) -> list[EvidenceRecord]:
        """The records since the last call."""
        return []

    def save(self) -> Changes:
        """What changed since the last save. Evidence that is not yet drained is not saved."""
        return {}
