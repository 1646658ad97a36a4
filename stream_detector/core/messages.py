"""What the product says on its output topics."""

import hashlib
from typing import Any, Literal, NamedTuple

import orjson

SCHEMA = 1

Topic = Literal["anomalies", "alerts", "commands", "notices", "rejected"]


class Message(NamedTuple):
    """One JSON object for the topic `NAME.<topic>`."""

    topic: Topic
    body: dict[str, Any]

    @classmethod
    def of(cls, topic: Topic, identity: tuple[object, ...], **fields: Any) -> "Message":
        """A message whose `id` follows from `identity`, so that a repeat can be told."""
        return cls(topic, {"schema": SCHEMA, "id": stable_id(topic, *identity), **fields})

    def encode(self) -> bytes:
        """The JSON text. NaN and infinities become null."""
        text = orjson.dumps(self.body, option=orjson.OPT_SERIALIZE_NUMPY)
        return memoryview(text).tobytes()  # what orjson returns holds on to 4 KB


def stable_id(*parts: object) -> str:
    """An id that is the same whenever `parts` are."""
    text = b"\0".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return hashlib.blake2b(text, digest_size=12).hexdigest()
