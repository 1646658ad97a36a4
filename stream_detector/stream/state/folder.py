"""A worker's own folder under `state_dir`."""

import contextlib
import fcntl
import itertools
from collections.abc import Iterator
from pathlib import Path

from stream_detector.config.root import Config
from stream_detector.core.errors import InputError


@contextlib.contextmanager
def claim_folder(config: Config) -> Iterator[Path]:
    """The first `NAME/worker-N` that no other process holds, so workers can share a `state_dir`."""
    for number in itertools.count(1):
        folder = config.state_dir.absolute() / config.name / f"worker-{number}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("a")
        except OSError as error:
            raise InputError(f"state_dir: {folder}: {error.strerror}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield folder
            return
