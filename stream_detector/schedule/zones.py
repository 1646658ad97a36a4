"""Between instants and local clocks. A wall time is what a clock shows, in ms since its 1970."""

import functools
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.times import DAY_MS, SECOND_MS, from_datetime, to_datetime

_MILLISECOND = timedelta(milliseconds=1)
_WALL_EPOCH = datetime(1970, 1, 1)
_TABLE_END_MS = 4_133_980_800_000  # the start of 2101
# Since 1970 no zone has changed its clocks and changed them back within less than this.
_PROBE_MS = 6 * DAY_MS


class Transitions(NamedTuple):
    """`offset_ms[i]` is added to UTC from `start_ms[i]` on. `start_ms[0]` is the least int64."""

    start_ms: NDArray[np.int64]
    offset_ms: NDArray[np.int64]


def offset_ms(time_ms: int, zone: ZoneInfo) -> int:
    """How far the clocks of `zone` are ahead of UTC at an instant."""
    return (to_datetime(time_ms, zone).utcoffset() or timedelta()) // _MILLISECOND


def to_wall(time_ms: int, zone: ZoneInfo) -> int:
    """The wall time of an instant."""
    return time_ms + offset_ms(time_ms, zone)


def from_wall(wall_ms: int, zone: ZoneInfo, *, latest: bool = False) -> int:
    """The instant of a wall time: of one that the clocks show twice, the first or the `latest`.

    A wall time that the clocks skip moves on by as much as they do.
    """
    moment = (_WALL_EPOCH + wall_ms * _MILLISECOND).replace(tzinfo=zone)
    first = from_datetime(moment)
    return max(first, from_datetime(moment.replace(fold=1))) if latest else first


@functools.cache
def transitions(zone_name: str) -> Transitions:
    """A zone's offsets from 1970 to 2100, for compiled code. The arrays are shared: only read."""
    zone = ZoneInfo(zone_name)
    starts, offsets = [np.iinfo(np.int64).min], [offset_ms(0, zone)]
    for probe_ms in range(_PROBE_MS, _TABLE_END_MS, _PROBE_MS):
        since_ms = probe_ms - _PROBE_MS
        while offset_ms(probe_ms, zone) != offsets[-1]:
            since_ms = _next_change(since_ms, probe_ms, zone)
            starts.append(since_ms)
            offsets.append(offset_ms(since_ms, zone))
    return Transitions(np.array(starts, np.int64), np.array(offsets, np.int64))


def _next_change(low_ms: int, high_ms: int, zone: ZoneInfo) -> int:
    before = offset_ms(low_ms, zone)
    while high_ms - low_ms > SECOND_MS:
        middle_ms = (low_ms + high_ms) // (2 * SECOND_MS) * SECOND_MS
        if offset_ms(middle_ms, zone) == before:
            low_ms = middle_ms
        else:
            high_ms = middle_ms
    return high_ms
