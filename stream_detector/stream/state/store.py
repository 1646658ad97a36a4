"""One partition of the state table, and its form in the changelog.

An entry is compressed and cut into pieces that fit a Kafka record. Each transaction ends with a
marker, which holds the sum of all pieces' checksums and the offset that the state stands at.

Format 1 kept `inputs` in the marker. Format 2 keeps it, with `set_aside`, in an entry of its own,
so that the marker is small however many input partitions there are.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import cramjam
import orjson

from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.writer import OutgoingRecord
from stream_detector.stream.state.disk import Disk
from stream_detector.stream.state.spool import Extent, Spool

FORMAT = 2

_MARKER_KEY = b"marker"
_DETAILS_KEY = b"\xffmarker"
# The key of a piece is this prefix, the piece's number in two bytes, and the entry's key.
_PIECE = b"p"


@dataclass(frozen=True)
class Marker:
    """Where a task stood at a checkpoint."""

    shards: int
    # The id of the task's log topic, and the next offset that the saved state needs from it.
    log_id: str
    offset: int
    # How far a shard had routed its input. Kafka forgets a group's offsets after a week.
    inputs: dict[str, int] = field(default_factory=dict)
    # What the task has set aside because it failed on it.
    set_aside: dict[str, Any] = field(default_factory=dict)


class IncompleteStateError(RunError):
    """The records do not add up to their marker."""


def _piece_key(key: bytes, number: int) -> bytes:
    return _PIECE + number.to_bytes(2) + key


def _checksum(key: bytes, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(key))


class _SpooledRecords(Sequence[OutgoingRecord]):
    """Changelog records whose values are read only as they are asked for."""

    def __init__(self, changelog: Partition, spool: Spool) -> None:
        self.extents: list[tuple[bytes, Extent | None]] = []
        self._changelog, self._spool = changelog, spool

    def __len__(self) -> int:
        return len(self.extents)

    def __getitem__(self, index: Any) -> Any:
        key, extent = self.extents[index]
        return OutgoingRecord(*self._changelog, key, self._spool.read(extent) if extent else None)


class PartitionStore:
    """A write shows at once, and is spooled until the changelog and RocksDB have it."""

    def __init__(self, disk: Disk, changelog: Partition) -> None:
        """Check all that `disk` holds against its marker."""
        self.disk, self._changelog = disk, changelog
        self.marker: Marker | None = None
        self._staged, self._writing = Spool(disk), Spool(disk)
        marker = orjson.loads(disk.get(_MARKER_KEY) or b"{}")
        # The format of the last checkpoint when the store was opened, if there was one.
        self.format: int | None = marker.get("format")
        if marker and self.format not in range(1, FORMAT + 1):
            raise RunError(
                f"{changelog} has state format {self.format}, and this release reads formats up"
                f" to {FORMAT}. Run the release that wrote it"
            )
        self._checksums = {
            key: _checksum(key, value) for key, value in disk.items() if key != _MARKER_KEY
        }
        if marker.get("checksum", 0) != sum(self._checksums.values()):
            raise IncompleteStateError(f"{changelog} does not add up to its last checkpoint")
        if marker:
            marker |= orjson.loads(self.get(_DETAILS_KEY) or b"{}")
            names = (part.name for part in fields(Marker))
            self.marker = Marker(**{name: marker[name] for name in names if name in marker})

    def __contains__(self, key: bytes) -> bool:
        for layer in (self._staged, self._writing):
            if key in layer.extents:
                return layer.extents[key] is not None
        return _piece_key(key, 0) in self._checksums

    def get(self, key: bytes) -> bytes | None:
        """The bytes under `key`."""
        for layer in (self._staged, self._writing):
            if key in layer.extents:
                packed = layer.read(extent) if (extent := layer.extents[key]) else b""
                break
        else:
            packed = b"".join(self.disk.get(piece) or b"" for piece in self._pieces(key))
        return bytes(cramjam.lz4.decompress_block(packed)) if packed else None

    def keys(self, prefix: bytes) -> list[bytes]:
        """The keys that start with `prefix`, in order."""
        first = _piece_key(b"", 0)
        start = first + prefix
        keys = {key[len(first) :] for key in list(self._checksums) if key.startswith(start)}
        for key, extent in (self._writing.extents | self._staged.extents).items():
            if extent is None:
                keys.discard(key)
            elif key.startswith(prefix):
                keys.add(key)
        return sorted(keys - {_DETAILS_KEY})

    def put(self, key: bytes, value: bytes | None) -> None:
        """Stage a change for the next transaction. None deletes."""
        self._staged.put(key, None if value is None else bytes(cramjam.lz4.compress_block(value)))

    @property
    def has_staged(self) -> bool:
        """Whether there are changes that no transaction has taken up."""
        return bool(self._staged.extents)

    def begin_write(self, marker: Marker) -> None:
        """Take up all that is staged, for a transaction that ends with `marker`."""
        if marker is not self.marker or _DETAILS_KEY not in self:
            details = {"inputs": marker.inputs, "set_aside": marker.set_aside}
            self.put(_DETAILS_KEY, orjson.dumps(details))
        self._writing, self._staged = self._staged, Spool(self.disk)
        self.marker = marker

    def records(self, record_bytes: int) -> Sequence[OutgoingRecord]:
        """The transaction's records, none over `record_bytes`. Call it once, from any thread."""
        spool, marker = self._writing, self.marker
        assert marker is not None
        records = _SpooledRecords(self._changelog, spool)
        for key, whole in spool.extents.items():
            stale, size = set(self._pieces(key)), record_bytes - len(_piece_key(key, 0))
            first, end = (whole.start, whole.start + whole.size) if whole else (0, 0)
            for number, start in enumerate(range(first, end, size)):
                piece, extent = _piece_key(key, number), Extent(start, min(size, end - start))
                stale.discard(piece)
                self._checksums[piece] = _checksum(piece, spool.read(extent))
                records.extents.append((piece, extent))
            for piece in stale:
                del self._checksums[piece]
                records.extents.append((piece, None))
        summary = {
            "format": FORMAT,
            "checksum": sum(self._checksums.values()),
            "shards": marker.shards,
            "log_id": marker.log_id,
            "offset": marker.offset,
        }
        records.extents.append((_MARKER_KEY, spool.append(orjson.dumps(summary))))
        return records

    def end_write(self, records: Sequence[OutgoingRecord], last_offset: int) -> int:
        """Put the records that Kafka has committed on disk, and give their size."""
        self.disk.write(((key or b"", value) for _, _, key, value in records), last_offset)
        size, self._writing = self._writing.size, Spool(self.disk)
        return size

    def _pieces(self, key: bytes) -> list[bytes]:
        pieces: list[bytes] = []
        while (piece := _piece_key(key, len(pieces))) in self._checksums:
            pieces.append(piece)
        return pieces
