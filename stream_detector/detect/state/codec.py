"""The stored form of the models of consecutive series.

A page is a header, then each STATE as it lies in memory (little-endian), then the diaries: each a
position in the page, a length, and that many bytes.
"""

import struct
from collections.abc import Mapping

import numpy as np

from stream_detector.core.errors import RunError
from stream_detector.detect.special.registry import SpecialModels
from stream_detector.detect.state.schema import STATE, Array

VERSION = 1
_MAGIC = b"SDMB"
_HEADER = struct.Struct("<4sHHI")
_DIARY = struct.Struct("<II")


def encode(states: Array, diaries: Mapping[int, SpecialModels]) -> bytes:
    """A page of states, given as rows of bytes, and of diaries by position."""
    parts = [_HEADER.pack(_MAGIC, VERSION, STATE.itemsize, len(states)), states.data]
    for position, diary in diaries.items():
        data = diary.to_bytes()
        parts += [_DIARY.pack(position, len(data)), data]
    return b"".join(parts)


def decode(page: bytes) -> tuple[Array, dict[int, SpecialModels]]:
    """What `encode` was given."""
    try:
        magic, version, size, count = _HEADER.unpack_from(page)
        if magic != _MAGIC:
            raise ValueError("it is no page of models")
        if (version, size) != (VERSION, STATE.itemsize):
            raise RunError(f"stored models have format {version}; this release reads {VERSION}")
        states = np.frombuffer(page, np.uint8, count * size, _HEADER.size).reshape(count, size)
        diaries, offset = {}, _HEADER.size + states.nbytes
        while offset < len(page):
            position, length = _DIARY.unpack_from(page, offset)
            offset += _DIARY.size + length
            if offset > len(page):
                raise ValueError("it is cut short")
            diaries[position] = SpecialModels.from_bytes(page[offset - length : offset])
    except (struct.error, ValueError) as error:
        raise RunError(f"a stored page of models is damaged: {error}") from None
    return states, diaries
