"""How often live values are routed. A round costs the broker about the same however small it is."""

import statistics
from collections import deque

# Every shard that routes writes to every shard's log in each round. So that the whole group's
# transactions a second stay the same however many shards route, each adds this to a round's length.
_ROUND_S_PER_SHARD = 0.02
# A slow broker is left a third of the time, in which it can take the shards' output.
_ROUND_PER_COMMIT = 1.5
_LONGEST_ROUND_S = 0.5


class Pace:
    """`next_round_at` is the monotonic time before which no live values are fetched."""

    def __init__(self) -> None:
        self.next_round_at = 0.0
        self._durations_s: deque[float] = deque(maxlen=9)

    def note_round(self, began: float, committed: float, routing_shards: int) -> None:
        """`routing_shards` counts those of all workers."""
        self._durations_s.append(committed - began)
        usual_s = statistics.median_low(self._durations_s)
        round_s = max(routing_shards * _ROUND_S_PER_SHARD, usual_s * _ROUND_PER_COMMIT)
        self.next_round_at = began + min(round_s, _LONGEST_ROUND_S)
