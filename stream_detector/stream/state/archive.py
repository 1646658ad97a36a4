"""The file that `state export` writes: a ZIP archive of every task's saved state.

`manifest.json` says what wrote the file and lists its parts. A part is a folder with a file for
each entry of the state table, named by its key in hexadecimal. Format 1 had only shards, and its
manifest only their number.
"""

import contextlib
import time
import zipfile
import zlib
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

import orjson

from stream_detector.core.errors import InputError, RunError
from stream_detector.core.store import Store
from stream_detector.core.times import format_time

FORMAT = 2

_MANIFEST = "manifest.json"


class ArchiveWriter:
    """Takes the parts one at a time."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self.parts: list[dict[str, Any]] = []
        # How far each input partition was read, by `position_name`.
        self.inputs: dict[str, int] = {}
        self._file = file

    def add(self, store: Store, kind: Literal["shard", "correlator"] = "shard") -> None:
        """Add the next shard, or the correlator."""
        folder = f"{kind}-{sum(part['kind'] == kind for part in self.parts)}/"
        keys = list(store.keys(b""))
        for key in keys:
            self._file.writestr(folder + key.hex(), store.get(key) or b"")
        self.parts.append({"kind": kind, "folder": folder, "entries": len(keys)})


@contextlib.contextmanager
def write_archive(path: Path, name: str) -> Iterator[ArchiveWriter]:
    """An export of the workers `name`. `path` appears, or is replaced, only once it is whole."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        file = zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        with file:
            writer = ArchiveWriter(file)
            yield writer
            manifest = {
                "format": FORMAT,
                "release": version("stream-detector"),
                "name": name,
                "created_at": format_time(int(time.time()) * 1000),
                "parts": writer.parts,
                "inputs": writer.inputs,
            }
            file.writestr(_MANIFEST, orjson.dumps(manifest, option=orjson.OPT_INDENT_2))
        partial.replace(path)
    except OSError as error:
        raise RunError(f"{path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


class _Part:
    def __init__(self, file: zipfile.ZipFile, folder: str) -> None:
        self._file = file
        self._names = {
            bytes.fromhex(name.removeprefix(folder)): name
            for name in file.namelist()
            if name.startswith(folder)
        }

    def get(self, key: bytes) -> bytes | None:
        return self._file.read(self._names[key]) if key in self._names else None

    def keys(self, prefix: bytes) -> list[bytes]:
        return sorted(key for key in self._names if key.startswith(prefix))


class Archive:
    """An export, checked whole when it is opened."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = zipfile.ZipFile(path)
            manifest = orjson.loads(self._file.read(_MANIFEST))
            if manifest["format"] not in range(1, FORMAT + 1):
                raise InputError(
                    f"{path} has export format {manifest['format']!r:.20}, and this release reads"
                    f" formats up to {FORMAT}"
                )
            if damaged := self._file.testzip():
                raise InputError(f"{path} is damaged, at {damaged}")
            self.inputs: dict[str, int] = manifest["inputs"]
            parts = self._open_parts(manifest, path)
            self.stores: list[Store] = parts["shard"]
            self.correlator: Store | None = next(iter(parts["correlator"]), None)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except (zipfile.BadZipFile, zlib.error, orjson.JSONDecodeError, KeyError, TypeError):
            raise InputError(f"{path} is not a whole file from `state export`") from None

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _open_parts(self, manifest: dict[str, Any], path: Path) -> dict[str, list[Store]]:
        if manifest["format"] == 1:
            folders = (f"shard-{number}/" for number in range(manifest["shards"]))
            return {"shard": [_Part(self._file, folder) for folder in folders], "correlator": []}
        parts: dict[str, list[Store]] = {"shard": [], "correlator": []}
        for listed in manifest["parts"]:
            part = _Part(self._file, listed["folder"])
            if len(part.keys(b"")) != listed["entries"]:
                raise InputError(f"{path} is damaged: {listed['folder']!r:.40} lacks entries")
            parts[listed["kind"]].append(part)
        return parts
