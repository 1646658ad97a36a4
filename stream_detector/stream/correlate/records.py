"""The records of `NAME.evidence`: what one shard's engine drained, with the shard's number."""

import struct

from stream_detector.core.errors import RunError
from stream_detector.stream.kafka.partition import Partition

_MAGIC = b"SD\x01E"
_HEADER = struct.Struct("<4sH")


def pack_evidence(shard: int, data: bytes) -> bytes:
    """The record for `data`."""
    return _HEADER.pack(_MAGIC, shard) + data


def unpack_evidence(record: bytes, log: Partition, offset: int) -> tuple[int, bytes]:
    """What `pack_evidence` was given. An error names `log` and `offset`."""
    if len(record) < _HEADER.size or not record.startswith(_MAGIC):
        raise RunError(
            f"offset {offset} of {log} is not in evidence format 1:"
            " a later release or another program wrote it"
        )
    return _HEADER.unpack_from(record)[1], record[_HEADER.size :]
