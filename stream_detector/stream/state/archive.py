"""The file that `state export` writes: a ZIP archive of each shard's saved state."""

import contextlib
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import orjson

from stream_detector.core.errors import InputError, RunError
from stream_detector.core.store import Store

FORMAT = 1

_MANIFEST = "manifest.json"


def _folder(shard: int) -> str:
    return f"shard-{shard}/"


class ArchiveWriter:
    """Takes the shards one at a time."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self.shards = 0
        # How far each input partition was read, by `position_name`.
        self.inputs: dict[str, int] = {}
        self._file = file

    def add(self, store: Store) -> None:
        """Add the next shard."""
        for key in store.keys(b""):
            self._file.writestr(_folder(self.shards) + key.hex(), store.get(key) or b"")
        self.shards += 1


@contextlib.contextmanager
def write_archive(path: Path) -> Iterator[ArchiveWriter]:
    """`path` appears, or is replaced, only once the archive is whole."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        file = zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    try:
        with file:
            writer = ArchiveWriter(file)
            yield writer
            manifest = {"format": FORMAT, "shards": writer.shards, "inputs": writer.inputs}
            file.writestr(_MANIFEST, orjson.dumps(manifest))
        partial.replace(path)
    except OSError as error:
        raise RunError(f"{path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


class _ShardEntries:
    def __init__(self, file: zipfile.ZipFile, shard: int) -> None:
        folder = _folder(shard)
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
            if manifest["format"] != FORMAT:
                raise InputError(
                    f"{path} has export format {manifest['format']!r:.20}, and this release reads"
                    f" only format {FORMAT}"
                )
            if damaged := self._file.testzip():
                raise InputError(f"{path} is damaged, at {damaged}")
            self.inputs: dict[str, int] = manifest["inputs"]
            self.stores: list[Store] = [
                _ShardEntries(self._file, shard) for shard in range(manifest["shards"])
            ]
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except (zipfile.BadZipFile, zlib.error, orjson.JSONDecodeError, KeyError, TypeError):
            raise InputError(f"{path} is not a whole file from `state export`") from None

    def close(self) -> None:
        """Close the file."""
        self._file.close()
