"""The stored form of the models of consecutive series.

A state page is a header, the states, and then the special models of the series that have any: each
a position in the state page, a length, and that many bytes. In format 2 the states describe their
own layout (see `core.schema`). Format 1 had a fixed layout, and is migrated as it is read.
"""

import struct
from collections.abc import Mapping

import numpy as np

from stream_detector.core.errors import RunError
from stream_detector.detect.special.registry import SpecialModels
from stream_detector.detect.state import format_1
from stream_detector.detect.state.records import Array
from stream_detector.detect.state.schema import STATE

VERSION = 2
_MAGIC = b"SDMB"
# The magic bytes, the format, the size of a state and the number of states.
_HEADER = struct.Struct("<4sHHI")
_SPECIALS = struct.Struct("<II")


def encode(states: Array, specials: Mapping[int, SpecialModels]) -> bytes:
    """A state page of states, and of special models by position."""
    parts = [_HEADER.pack(_MAGIC, VERSION, STATE.dtype.itemsize, len(states)), STATE.pack(states)]
    for position, models in specials.items():
        data = models.to_bytes()
        parts += [_SPECIALS.pack(position, len(data)), data]
    return b"".join(parts)


def decode(page: bytes) -> tuple[Array, dict[int, SpecialModels]]:
    """What `encode` was given, by this release or another."""
    try:
        states, offset = _states(page)
        specials = {}
        while offset < len(page):
            position, length = _SPECIALS.unpack_from(page, offset)
            offset += _SPECIALS.size + length
            if offset > len(page):
                raise ValueError("it is cut short")
            specials[position] = SpecialModels.from_bytes(page[offset - length : offset])
    except (struct.error, ValueError, TypeError, KeyError) as error:
        raise RunError(f"stored models are damaged: {error}") from None
    return states, specials


def _states(page: bytes) -> tuple[Array, int]:
    """The states, and the offset of their end."""
    magic, version, size, count = _HEADER.unpack_from(page)
    if magic != _MAGIC:
        raise ValueError("they have no header")
    if version == VERSION:
        return STATE.unpack(page, _HEADER.size)
    if (version, size) != (1, format_1.LAYOUT.itemsize):
        raise RunError(
            f"stored models have format {version} and this release reads up to {VERSION}; "
            "run the release that wrote them, or a later one"
        )
    stored = np.frombuffer(page, format_1.LAYOUT, count, _HEADER.size)
    return format_1.migrate(stored), _HEADER.size + stored.nbytes
