"""Reads the lines that are added to a file, through rotation and restarts."""

import contextlib
import os
import stat
import threading
from pathlib import Path
from typing import NamedTuple

from stream_detector.core.messages import stable_id
from stream_detector.sources.events.base import SourceError

MAX_LINE_BYTES = 8 * 1024
_READ_BYTES = 256 * 1024
_MARK_BYTES = 256


class Place(NamedTuple):
    """How far a file has been read.

    `mark` is a hash of the bytes before `offset`, which tells a file that was rewritten, and finds
    its copy. `generation` tells apart the files that have had the name.
    """

    generation: int
    inode: int
    offset: int
    mark: str


class Chunk(NamedTuple):
    """Whole lines with their offsets, the place after them, and when the file was last written."""

    lines: list[tuple[int, str]]
    place: Place
    written_ms: int


class Tail:
    """Holds the file open, so that it can be finished after it is renamed or deleted."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._held: int | None = None
        # A cancelled task closes the file while its thread may still be reading.
        self._lock = threading.RLock()

    def end(self, generation: int) -> Place:
        """The place after all that the file has now. A file yet to come is read from its start."""
        try:
            file = self._hold(self._path)
        except FileNotFoundError:
            return Place(generation, 0, 0, stable_id(b""))
        return _place(file, generation, os.fstat(file).st_size)

    def read(self, place: Place) -> Chunk:
        """The next lines after `place`. With nothing new, the chunk's place is `place`."""
        with self._lock:
            return self._read(place)

    def close(self) -> None:
        """Let go of the file."""
        with self._lock:
            if self._held is not None:
                os.close(self._held)
                self._held = None

    def _read(self, place: Place) -> Chunk:
        file = self._find(place)
        if file is not None:
            # Asked first: once a successor has lines, the writer has left this file for good.
            is_finished = self._has_successor(file)
            chunk = _read_lines(file, place, is_finished)
            if chunk.place != place or not is_finished:
                return chunk
        return Chunk([], _place(self._hold(self._path), place.generation + 1, 0), 0)

    def _hold(self, path: Path) -> int:
        self.close()
        file = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        if not stat.S_ISREG(os.fstat(file).st_mode):
            os.close(file)
            raise SourceError("not a regular file")
        self._held = file
        return file

    def _find(self, place: Place) -> int | None:
        """The file that `place` is in: the one held, or one that rotation renamed or copied."""
        if self._held is not None and _is_at(self._held, place):
            return self._held
        siblings = [p for p in self._path.parent.iterdir() if p.name.startswith(self._path.stem)]
        for may_be_copy in (False, True):
            for path in siblings:
                with contextlib.suppress(OSError, SourceError):
                    if _is_at(file := self._hold(path), place, may_be_copy):
                        return file
        return None

    def _has_successor(self, file: int) -> bool:
        try:
            named = self._path.stat()
        except FileNotFoundError:
            return False
        return named.st_size > 0 and not os.path.samestat(named, os.fstat(file))


def _place(file: int, generation: int, offset: int) -> Place:
    before = os.pread(file, min(offset, _MARK_BYTES), max(offset - _MARK_BYTES, 0))
    return Place(generation, os.fstat(file).st_ino, offset, stable_id(before))


def _is_at(file: int, place: Place, may_be_copy: bool = False) -> bool:
    found = _place(file, place.generation, place.offset)
    return found == place or (may_be_copy and place.offset > 0 and found.mark == place.mark)


def _read_lines(file: int, place: Place, is_finished: bool) -> Chunk:
    """A line counts once it has ended. Of a long one, only the start is read."""
    data = os.pread(file, _READ_BYTES, place.offset)
    *pieces, rest = data.split(b"\n")
    if rest and not pieces and (is_finished or len(rest) > MAX_LINE_BYTES):
        pieces, rest = [rest], b""
    is_within_line = place.offset > 0 and os.pread(file, 1, place.offset - 1) != b"\n"
    lines, offset = [], place.offset
    for piece in pieces:
        text = piece[:MAX_LINE_BYTES].decode("utf-8-sig", "replace")
        lines.append((offset, text.rstrip("\r")))
        offset += len(piece) + 1
    after = _place(file, place.generation, place.offset + len(data) - len(rest))
    return Chunk(lines[is_within_line:], after, os.fstat(file).st_mtime_ns // 1_000_000)
