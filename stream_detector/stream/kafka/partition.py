"""The address of a partition."""

import zlib
from typing import NamedTuple


class Partition(NamedTuple):
    """One partition of a topic."""

    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic} partition {self.partition}"

    @property
    def mask(self) -> int:
        """The partition as an entry of a 63-bit Bloom filter: two bits for the topic, one for it.

        A series keeps the union of its inputs' masks, so a tick can name the blocked ones. A false
        match only puts off a silence while another input is blocked. Masks are stored in the
        series' state, so this can never change.
        """
        code = zlib.crc32(self.topic.encode())
        return 1 << (32 + code % 31) | 1 << (32 + code // 31 % 31) | 1 << (self.partition % 32)
