"""What the engine needs of the place where its state is kept."""

from collections.abc import Iterable
from typing import Protocol

# What one save changed: new bytes for a key, or None where the key is gone.
Changes = dict[bytes, bytes | None]


class Store(Protocol):
    """One shard's saved state. It shows every save whole, from the moment the save is made."""

    def get(self, key: bytes) -> bytes | None:
        """The bytes under `key`."""

    def keys(self, prefix: bytes) -> Iterable[bytes]:
        """The keys that start with `prefix`, in order."""


class MemoryStore:
    """A store in a dictionary."""

    def __init__(self) -> None:
        self.entries: dict[bytes, bytes] = {}

    def get(self, key: bytes) -> bytes | None:
        """The bytes under `key`."""
        return self.entries.get(key)

    def keys(self, prefix: bytes) -> list[bytes]:
        """The keys that start with `prefix`, in order."""
        return sorted(key for key in self.entries if key.startswith(prefix))

    def write(self, changes: Changes) -> None:
        """Take in one save."""
        for key, value in changes.items():
            if value is None:
                self.entries.pop(key, None)
            else:
                self.entries[key] = value
