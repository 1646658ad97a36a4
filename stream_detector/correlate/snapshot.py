"""State that is written out whole, of which only the parts that changed are stored again."""

import hashlib
from collections.abc import Mapping
from typing import Any

import orjson

from stream_detector.core.store import Changes, Store

_PREFIX = b"t/"
_ROWS_A_PART = 200


class Snapshot:
    """Named lists of JSON rows."""

    def __init__(self) -> None:
        self._digests: dict[bytes, bytes] = {}

    def load(self, store: Store) -> dict[str, list[Any]]:
        """The lists as they were last saved."""
        lists: dict[str, list[Any]] = {}
        for key in store.keys(_PREFIX):
            data = store.get(key) or b"[]"
            self._digests[key] = _digest(data)
            name = key.removeprefix(_PREFIX).rpartition(b"/")[0].decode()
            lists.setdefault(name, []).extend(orjson.loads(data))
        return lists

    def save(self, lists: Mapping[str, list[Any]]) -> Changes:
        """What differs from the last save."""
        before, self._digests = self._digests, {}
        changes: Changes = {}
        for name, rows in lists.items():
            for first in range(0, len(rows), _ROWS_A_PART):
                key = _PREFIX + f"{name}/{first:09}".encode()
                data = orjson.dumps(rows[first : first + _ROWS_A_PART])
                self._digests[key] = _digest(data)
                if before.get(key) != self._digests[key]:
                    changes[key] = data
        return changes | dict.fromkeys(sorted(before.keys() - self._digests.keys()))


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()
