"""The messages of `NAME.rejected`."""

import base64
import logging

from stream_detector.core.messages import Message, RejectionCause
from stream_detector.stream import meters
from stream_detector.stream.kafka.partition import Partition

# Escaped as JSON, this much still fits in one Kafka record.
MOST_PAYLOAD_BYTES = 128 * 1024
_MOST_ERROR_CHARACTERS = 2000

logger = logging.getLogger(__name__)


def rejection(
    source: Partition, offset: int, cause: RejectionCause, error: str, payload: bytes | None
) -> Message:
    """Says why the record at `offset`, or a value in it, was not used."""
    whole = payload or b""
    kept = whole[:MOST_PAYLOAD_BYTES]
    try:
        original = {"payload": None if payload is None else kept.decode()}
    except UnicodeDecodeError:
        original = {"payload_base64": base64.b64encode(kept).decode()}
    message = Message.of(
        "rejected",
        (*source, offset, cause, kept),
        partition=source.partition,
        offset=offset,
        cause=cause,
        error=error[:_MOST_ERROR_CHARACTERS].encode(errors="replace").decode(),
        **original,
        truncated=len(kept) < len(whole),
    )
    message.body["topic"] = source.topic
    return message


def loss(source: Partition, wanted: int, first: int) -> Message:
    """Says, in the log too, that reading goes on at `first` because `wanted` is not there."""
    if wanted < first:
        error = f"offsets {wanted} to {first - 1} were deleted before they were read"
        meters.LOST.inc(first - wanted)
    else:
        error = f"the partition now ends before offset {wanted}, so it is read again from {first}"
    logger.error("DATA LOST in %s partition %d: %s", *source, error)
    return rejection(source, wanted, "lost", error, None)
