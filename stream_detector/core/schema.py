"""NumPy records that describe themselves when stored, and migrate by field name when read.

    POINT = Schema(Field("count", "i8"), Field("low", "f8", start=math.inf))
    records, end = POINT.unpack(POINT.pack(POINT.blank(64)))

A stored field goes to the field of the same name, whatever its place, type or length was. A field
that was not stored takes its `start` value, and one that no longer exists is dropped. So fields
can be added and removed freely, and a release can read what a later one wrote. Raise `version`
only when a field changes its meaning: an older release then refuses the records.
"""

import functools
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.core.errors import RunError

Records = NDArray[Any]

_MAGIC = b"SDRC"
# The magic bytes, the schema's version, the length of the description and the number of records.
_HEADER = struct.Struct("<4sHII")
_LONGEST_DESCRIPTION = 1 << 20
_NUMBERS = "biuf"


class Field(NamedTuple):
    """One field: a NumPy type such as `f8` or a nested schema, its shape, and its start value."""

    name: str
    kind: "str | Schema"
    shape: int | tuple[int, ...] = ()
    start: Any = 0


class Schema:
    """The layout of a record. `renamed` gives a field's former dotted path by its present one."""

    def __init__(
        self, *fields: Field, version: int = 1, renamed: Mapping[str, str] | None = None
    ) -> None:
        self.version, self._renamed = version, dict(renamed or {})
        layout = [(name, _dtype(kind), shape) for name, kind, shape, _ in fields]
        # The plain form has no attributes for its fields, but Python indexes it far faster. It is
        # also the one that is nested, since a dtype of `np.record` forgets its alignment.
        self.plain = np.dtype(layout, align=True)
        self.dtype: np.dtype[Any] = np.dtype((np.record, self.plain))
        start = np.zeros(1, self.dtype)
        for name, kind, _, value in fields:
            start[name] = kind.blank()[0] if isinstance(kind, Schema) else value
        # NumPy leaves the padding between fields undefined, and stored bytes must be repeatable.
        self._blank = np.zeros(1, self.dtype)
        _copy_fields(start, self._blank, {})

    def blank(self, count: int = 1) -> Records:
        """Records in which every field has its start value."""
        return np.tile(self._blank.view(np.uint8), count).view(self.dtype)

    def pack(self, records: Records) -> bytes:
        """A row of records of this schema, after a description of their layout."""
        if records.dtype != self.dtype:
            raise TypeError("the records do not have this schema's layout")
        description = self._description
        header = _HEADER.pack(_MAGIC, self.version, len(description), len(records))
        return b"".join([header, description, np.ascontiguousarray(records).view(np.uint8).data])

    def unpack(self, data: bytes, offset: int = 0) -> tuple[Records, int]:
        """The records that any release packed at `offset`, and the offset of their end.

        The records may share memory with `data`, so copy them before changing them.
        """
        try:
            magic, version, length, count = _HEADER.unpack_from(data, offset)
            if magic != _MAGIC:
                raise ValueError("they have no header")
            if version > self.version:
                raise RunError(
                    f"stored records have format {version} and this release reads up to "
                    f"{self.version}; run the release that wrote them, or a later one"
                )
            start = offset + _HEADER.size + length
            description = bytes(data[start - length : start])
            dtype = self.dtype if description == self._description else _described(description)
            stored = np.frombuffer(data, dtype, count, start)
        except (struct.error, zlib.error, ValueError, TypeError, OverflowError) as error:
            raise RunError(f"stored records are damaged: {error}") from None
        return self.migrate(stored), start + stored.nbytes

    def migrate(self, stored: Records) -> Records:
        """Records of any earlier or later layout, in this one."""
        if stored.dtype is self.dtype:
            return stored
        records = self.blank(len(stored))
        _copy_fields(stored, records, self._renamed)
        return records

    @functools.cached_property
    def _description(self) -> bytes:
        return zlib.compress(orjson.dumps(_describe(self.dtype)))


def is_packed(data: bytes, offset: int = 0) -> bool:
    """Whether `Schema.pack` wrote what lies at `offset`."""
    return data[offset : offset + len(_MAGIC)] == _MAGIC


def _dtype(kind: str | Schema) -> np.dtype[Any]:
    return kind.plain if isinstance(kind, Schema) else np.dtype(kind).newbyteorder("<")


def _describe(dtype: np.dtype[Any]) -> Any:
    """A number's type as text, or a record's size and its fields' names, types, shapes, offsets."""
    if dtype.fields is None:
        return dtype.str
    fields = [(name, _describe(f[0].base), f[0].shape, f[1]) for name, f in dtype.fields.items()]
    return dtype.itemsize, fields


@functools.lru_cache(maxsize=32)
def _described(description: bytes) -> np.dtype[Any]:
    return _rebuild(
        orjson.loads(zlib.decompressobj().decompress(description, _LONGEST_DESCRIPTION))
    )


def _rebuild(described: Any) -> np.dtype[Any]:
    if isinstance(described, str):
        if np.dtype(described).kind not in _NUMBERS:
            raise ValueError(f"a field has the type {described!r:.20}, which is no number")
        return np.dtype(described)
    size, fields = described
    names, kinds, shapes, offsets = zip(*fields, strict=True)
    formats = [(_rebuild(kind), tuple(shape)) for kind, shape in zip(kinds, shapes, strict=True)]
    layout: Any = {"names": names, "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype(layout)  # type: ignore[no-any-return]


def _leaves(records: Records, prefix: str = "") -> Iterator[tuple[str, Records]]:
    """A view of each field that holds numbers, with its dotted path."""
    for name in records.dtype.names or ():
        if records[name].dtype.names:
            yield from _leaves(records[name], f"{prefix}{name}.")
        else:
            yield prefix + name, records[name]


def _copy_fields(stored: Records, records: Records, renamed: Mapping[str, str]) -> None:
    """Copy what both have. Of an array that has changed its length, that is the first items."""
    sources = dict(_leaves(stored))
    for path, target in _leaves(records):
        source = sources.get(path, sources.get(renamed.get(path, path)))
        if source is not None and source.ndim == target.ndim:
            shared = tuple(map(slice, map(min, source.shape, target.shape)))
            with np.errstate(over="ignore", invalid="ignore"):
                target[shared] = source[shared]
