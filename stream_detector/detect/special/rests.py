"""Finds the days on which a job never runs, so that it can be expected on the others.

Three runs cannot tell `every weekday` from `every day`. A fortnight can, and it also shows a job
that runs every other day. Bit n of a mask stands for the days that leave n when divided by 14.
"""

from dataclasses import replace

from stream_detector.schedule.days import Cycle, Weekly, weekday_of
from stream_detector.schedule.spans import OnDays, Recurrence

FORTNIGHT = 14


def without_rests(recurrence: Recurrence | None, seen: int, ran: int, day: int) -> OnDays | None:
    """A narrower schedule, if the days that were `seen` show one. The job has run on `day`."""
    if not (isinstance(recurrence, OnDays) and isinstance(recurrence.days, Weekly)):
        return None
    due = {n for n in range(FORTNIGHT) if weekday_of(n) in recurrence.days.weekdays}
    runs = {n for n in due if ran >> n & 1}
    if runs == due or not all(seen >> n & 1 for n in due):
        return None
    if runs == {(n + 7) % FORTNIGHT for n in runs}:
        return replace(recurrence, days=Weekly(frozenset(map(weekday_of, runs))))
    if runs == {(n + 2) % FORTNIGHT for n in runs}:
        return replace(recurrence, days=Cycle(2, day))
    return None
