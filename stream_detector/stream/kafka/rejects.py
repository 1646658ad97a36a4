"""The messages of `NAME.rejected`."""

import base64
import logging

from stream_detector.core.messages import Message, RejectionCause
from stream_detector.stream import meters
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.kafka.topics import MOST_RECORD_BYTES

MOST_PAYLOAD_BYTES = 128 * 1024
_MOST_ERROR_CHARACTERS = 2000
_OTHER_CHARACTERS = 200
# JSON writes a control character as six.
_MOST_ESCAPED_BYTES = 6

logger = logging.getLogger(__name__)


def rejection(
    partition: Partition,
    offset: int,
    cause: RejectionCause,
    error: str,
    payload: bytes | None,
    most_bytes: int = MOST_RECORD_BYTES,
) -> Message:
    """A message of at most `most_bytes` that says why a record, or a value in it, was not used."""
    whole = payload or b""
    room = most_bytes // _MOST_ESCAPED_BYTES - _MOST_ERROR_CHARACTERS - _OTHER_CHARACTERS
    kept = whole[: min(MOST_PAYLOAD_BYTES, room)]
    message = Message.of(
        "rejected",
        (*partition, offset, cause, kept),
        topic=partition.topic,
        partition=partition.partition,
        offset=offset,
        cause=cause,
        error=error[:_MOST_ERROR_CHARACTERS].encode(errors="replace").decode(),
        truncated=len(kept) < len(whole),
    )
    try:
        message.body["payload"] = None if payload is None else kept.decode()
    except UnicodeDecodeError:
        message.body["payload_base64"] = base64.b64encode(kept).decode()
    return message


def loss(partition: Partition, wanted: int, first: int) -> Message:
    """Log that reading goes on at `first` because `wanted` is gone, and give the message for it."""
    if wanted < first:
        error = f"offsets {wanted} to {first - 1} were deleted before they were read"
        meters.LOST.inc(first - wanted)
    else:
        error = f"the partition now ends before offset {wanted}, so it is read again from {first}"
    logger.error("DATA LOST in %s partition %d: %s", *partition, error)
    return rejection(partition, wanted, "lost", error, None)
