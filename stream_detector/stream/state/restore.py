"""Bringing a task's local disk up to the end of its changelog."""

import contextlib
import logging
import threading
import time
from pathlib import Path

from stream_detector.config.root import Config
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.reader import Reader
from stream_detector.stream.kafka.writer import WriteError
from stream_detector.stream.state.disk import Disk, DiskError
from stream_detector.stream.state.store import IncompleteStateError, PartitionStore

_MOST_WAIT_S = 60

logger = logging.getLogger(__name__)


def restore(
    config: Config, changelog: Partition, origin: str, path: Path, given_up: threading.Event
) -> PartitionStore:
    """The state at the last checkpoint. Call it in a thread, once earlier owners are fenced.

    `origin` is the changelog topic's id. A local copy that is damaged, or so stale that it has
    missed deletions which compaction has since dropped, is built anew.
    """
    try:
        return _restore(config, changelog, origin, path, given_up)
    except (DiskError, IncompleteStateError) as error:
        logger.warning("Rebuilding the local copy of %s: %s", changelog, error)
        Disk.destroy(path)
        return _restore(config, changelog, origin, path, given_up)


def _restore(
    config: Config, changelog: Partition, origin: str, path: Path, given_up: threading.Event
) -> PartitionStore:
    disk = Disk(path, origin)
    try:
        with contextlib.closing(Reader(config, most_records=64, keep_keys=True)) as reader:
            reader.add({changelog: disk.offset + 1 if disk.offset >= 0 else None})
            offset, moved_at = disk.offset, time.monotonic()
            while not _copy_some(reader, changelog, disk):
                if given_up.is_set():
                    raise WriteError("the task was given up")
                if disk.offset != offset:
                    offset, moved_at = disk.offset, time.monotonic()
                elif time.monotonic() - moved_at > _MOST_WAIT_S:
                    raise WriteError(f"{changelog} gave no record for {_MOST_WAIT_S} s")
        return PartitionStore(disk, changelog)
    except BaseException:
        disk.close()
        raise


def _copy_some(reader: Reader, changelog: Partition, disk: Disk) -> bool:
    """Whether the end is reached."""
    run = reader.read().get(changelog)
    if run is None:
        return False
    if run.out_of_range:
        raise IncompleteStateError(f"{changelog.topic} lacks the offset that the disk needs next")
    if run.payloads:
        keys = (key or b"" for key in run.keys)
        disk.write(zip(keys, run.payloads, strict=True), int(run.offsets[-1]))
    end = reader.known_end(changelog)
    return end is not None and run.position >= end
