"""Routines: what keeps moving several hosts in the same way at one time of day. They do not page.

A nightly job differs a little each night, in its start, length or size. Each series' special model
then leaves a little unexplained, and over a whole fleet that adds up to a page every night.
"""

from collections.abc import Iterable
from dataclasses import replace

from stream_detector.core.messages import Message, stable_id
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, format_time
from stream_detector.correlate.past.memory import Memory, Past
from stream_detector.correlate.pool import Cluster
from stream_detector.correlate.population import labels_of
from stream_detector.correlate.profile import Profile

_MARGIN_MS = HOUR_MS  # before an earlier occurrence's start, and after its end
_LONGEST_MS = 6 * HOUR_MS
# It must have come on this many days of the last week, or of all, or on each of these days ago.
_DAYS, _LEAST_IN_A_WEEK, _LEAST_IN_ALL, _WEEKLY = 21, 3, 5, {7, 14, 21}
# It pages after all if a series is this many times as far off as any was, or it goes on longer.
_WORSE, _LONGER_MS = 2.0, 20 * MINUTE_MS
# A job that is early or late shows as a mild dip, where the seasons have come to expect it.
_MILD = 3.0


def excuse(memory: Memory, cluster: Cluster, profile: Profile, now_ms: int) -> list[Message] | None:
    """None unless the cluster is a routine. Otherwise its notice, if it is the first of its day."""
    if any(member.alerts for member in cluster.members):
        return None
    significance = max(member.significance for member in cluster.members)
    alike = memory.like(profile, either_way=significance <= _MILD)
    like = [past for past in alike if past.profile.target is None]
    earlier = _by_day(like, now_ms)
    today = earlier.pop(0, None)
    if not _keeps_a_schedule(like, earlier, now_ms) or memory.last_verdict(profile) == "real":
        return None
    if significance > _WORSE * max(1.0, *(past.significance for past in earlier.values())):
        return None
    notices = []
    if today is None:
        memory.forget_routines(now_ms - (_DAYS + 1) * DAY_MS)
        widest = max(earlier.values(), key=lambda past: past.profile.size)
        name = stable_id("routine", now_ms, cluster.members[0].key)
        today = Past(name, widest.profile, now_ms, cluster.score, [], is_routine=True)
        notices.append(_notice(today, like, len(cluster.members), len(earlier)))
    longest_ms = max(past.ended_ms - past.started_ms for past in earlier.values())
    if now_ms - today.started_ms > longest_ms + _LONGER_MS:
        return None
    if today.is_routine:
        significance = max(today.significance, significance)
        memory.keep(replace(today, ended_ms=now_ms, significance=significance))
    return notices


def _by_day(like: Iterable[Past], now_ms: int) -> dict[int, Past]:
    """The longest of those that were going on at about this time of day, by how many days ago."""
    found = {}
    for past in sorted(like, key=lambda past: past.ended_ms - past.started_ms):
        if (days_ago := _days_ago(past, now_ms, _MARGIN_MS)) is not None:
            found[days_ago] = past
    return found


def _days_ago(past: Past, now_ms: int, margin_ms: int) -> int | None:
    days_ago = (now_ms - past.started_ms + margin_ms) // DAY_MS
    is_brief = past.ended_ms - past.started_ms <= _LONGEST_MS
    is_near = now_ms - days_ago * DAY_MS <= past.ended_ms + margin_ms
    return days_ago if is_brief and is_near and 0 <= days_ago <= _DAYS else None


def _keeps_a_schedule(like: list[Past], earlier: dict[int, Past], now_ms: int) -> bool:
    """Whether it has come often enough at this time of day, and less often at all others."""
    recurs = sum(days_ago <= 7 for days_ago in earlier) >= _LEAST_IN_A_WEEK
    recurs |= len(earlier) >= _LEAST_IN_ALL or earlier.keys() >= _WEEKLY
    recent = (past for past in like if 0 <= now_ms - past.started_ms < _DAYS * DAY_MS)
    at_other_times = sum(_days_ago(past, now_ms, 3 * _MARGIN_MS) is None for past in recent)
    return recurs and at_other_times < len(earlier)


def _notice(today: Past, like: list[Past], series: int, days: int) -> Message:
    paged = [past for past in like if not past.is_routine]
    last = max(paged, key=lambda past: past.started_ms, default=None)
    text = f"Not paged: {series:,} series are off as at about this time on {days} earlier days."
    if last:
        text += f" If that is a fault, mark the situation {last.id} as real."
    return Message.of(
        "notices",
        ("routine", today.id),
        kind="routine",
        metric=None,
        labels=labels_of(today.profile.places),
        timestamp=format_time(today.started_ms),
        text=text,
    )
