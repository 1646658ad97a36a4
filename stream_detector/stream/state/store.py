"""A shard's saved state as changelog records: compressed, cut to size and summed up in a marker."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import cramjam
import orjson

from stream_detector.core.errors import RunError
from stream_detector.core.store import Changes
from stream_detector.stream.kafka.writer import MOST_RECORD_BYTES
from stream_detector.stream.state.disk import Disk

FORMAT = 1

_MARKER_KEY = b"marker"
# The key of a piece is this prefix, the piece's number in two bytes, and the engine's key.
_PIECE = b"p"


class Marker(NamedTuple):
    """Where a shard stood at a checkpoint."""

    shards: int
    # The id of the topic `NAME.values`, and the next offset that the saved state needs from it.
    log_id: str
    offset: int
    # How far the shard had routed its input. Kafka forgets a group's offsets after a week.
    inputs: dict[str, int]


class IncompleteStateError(RunError):
    """The records do not add up to their marker."""


def _piece_key(key: bytes, number: int) -> bytes:
    return _PIECE + number.to_bytes(2) + key


def _checksum(key: bytes, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(key))


class ShardStore:
    """The engine's Store. A save shows at once, and is kept in memory until it is on disk."""

    def __init__(self, disk: Disk, where: str) -> None:
        """Check all that `disk` holds against its marker. `where` names it in errors."""
        self.disk = disk
        self.marker: Marker | None = None
        self._staged: Changes = {}
        self._writing: Changes = {}
        marker = orjson.loads(disk.get(_MARKER_KEY) or b"{}")
        if marker.get("format", FORMAT) != FORMAT:
            raise RunError(
                f"{where} has state format {marker['format']}, and this release reads only"
                f" format {FORMAT}. Run the release that wrote it"
            )
        self._checksums = {
            key: _checksum(key, value) for key, value in disk.items() if key != _MARKER_KEY
        }
        if marker.get("checksum", 0) != sum(self._checksums.values()):
            raise IncompleteStateError(f"{where} does not add up to its last checkpoint")
        if marker:
            self.marker = Marker(*(marker[name] for name in Marker._fields))

    def get(self, key: bytes) -> bytes | None:
        """The bytes under `key`."""
        for layer in (self._staged, self._writing):
            if key in layer:
                return layer[key]
        pieces = [self.disk.get(piece) or b"" for piece in self._pieces(key)]
        return bytes(cramjam.lz4.decompress_block(b"".join(pieces))) if pieces else None

    def keys(self, prefix: bytes) -> list[bytes]:
        """The keys that start with `prefix`, in order."""
        first = _piece_key(b"", 0)
        keys = {
            key[len(first) :] for key in list(self._checksums) if key.startswith(first + prefix)
        }
        for key, value in (self._writing | self._staged).items():
            if value is None:
                keys.discard(key)
            elif key.startswith(prefix):
                keys.add(key)
        return sorted(keys)

    @property
    def has_staged(self) -> bool:
        """Whether there are changes that no write has taken up."""
        return bool(self._staged)

    def stage(self, changes: Changes) -> None:
        """Show `changes` from now on."""
        self._staged |= changes

    def begin_write(self, marker: Marker) -> Iterator[tuple[bytes, bytes | None]]:
        """The records for all that is staged, made as they are asked for, and `marker` last."""
        self._writing, self._staged = self._staged, {}
        return self._records(marker)

    def end_write(self, marker: Marker) -> None:
        """Note that the records of `begin_write` are on disk."""
        self._writing = {}
        self.marker = marker

    def _records(self, marker: Marker) -> Iterator[tuple[bytes, bytes | None]]:
        for key, value in self._writing.items():
            stale = set(self._pieces(key))
            packed = b"" if value is None else bytes(cramjam.lz4.compress_block(value))
            for number, start in enumerate(range(0, len(packed), MOST_RECORD_BYTES)):
                piece, data = _piece_key(key, number), packed[start : start + MOST_RECORD_BYTES]
                stale.discard(piece)
                self._checksums[piece] = _checksum(piece, data)
                yield piece, data
            for piece in stale:
                del self._checksums[piece]
                yield piece, None
        summary = {"format": FORMAT, "checksum": sum(self._checksums.values())}
        yield _MARKER_KEY, orjson.dumps(summary | marker._asdict())

    def _pieces(self, key: bytes) -> list[bytes]:
        pieces: list[bytes] = []
        while (piece := _piece_key(key, len(pieces))) in self._checksums:
            pieces.append(piece)
        return pieces
