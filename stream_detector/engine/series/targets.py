"""Which of Prometheus's targets are down, going by their `up` series.

Prometheus marks a target's series stale both when a scrape fails and when the target is removed.
Only `up` tells the two apart: it is 0 in the first case, and stale itself in the second.
"""

from collections.abc import Callable
from dataclasses import dataclass

from stream_detector.core.documents import Documents, as_json
from stream_detector.core.series import Series
from stream_detector.core.store import Store

_MOST_DOWN = 100_000


@dataclass
class _DownTarget:
    time_ms: int
    idle_ms: int | None = None


class Targets:
    """The `up` series whose latest value is 0."""

    def __init__(self, store: Store) -> None:
        self.down = Documents(store, b"t/", as_json(_DownTarget))

    def note(self, key: bytes, time_ms: int, value: float) -> None:
        """Take in a value of `up`, or its stale marker."""
        known = self.down.get(key)
        if known and time_ms < known.time_ms:
            return
        if value == 0 and (known or len(self.down) < _MOST_DOWN):
            self.down[key] = _DownTarget(time_ms)
        elif known:
            del self.down[key]

    def checker(self) -> Callable[[Series], bool]:
        """A test of whether a series has all the labels of a target that is down now."""
        by_instance: dict[str | None, list[Series]] = {}
        for target in map(Series.from_key, self.down):
            by_instance.setdefault(target.labels.get("instance"), []).append(target)
        return lambda series: any(
            target.labels.items() <= series.labels.items()
            for target in by_instance.get(series.labels.get("instance"), ())
        )
