"""Turnover: series that come and go for good, as pods do when they are scaled or run a job.

A producer that pushes its metrics sends no stale marker, so each such end looks like a silence.
Once their like has often gone and not returned, an end that leaves the usual number is no fault.
"""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from stream_detector.core.documents import Documents, as_json
from stream_detector.core.messages import Message, stable_id
from stream_detector.core.store import Changes, Store
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, format_time
from stream_detector.correlate.members import Member
from stream_detector.correlate.population import Place, Population, labels_of
from stream_detector.correlate.roster import Roster

_TOGETHER_MS = 10 * MINUTE_MS  # series that end this close together make one departure
_APART_MS = HOUR_MS  # and those that begin or end further apart do so on separate occasions
_FOR_GOOD_MS = 3 * HOUR_MS
_LEAST_OCCASIONS = 3
_REMEMBERED_MS, _MOST_REMEMBERED = 22 * DAY_MS, 300
_LONGER_LIFE = 2.0
_MOST_SILENT = 20_000  # more are an outage, and would take long to count


@dataclass(frozen=True)
class Departure:
    """Series that went silent together. `left` counts those still sending, in each place."""

    places: tuple[Place, ...]
    left: tuple[int, ...]
    born_ms: int
    ended_ms: int
    is_usual: bool = False  # if so its series have been forgotten

    @property
    def key(self) -> bytes:
        """Its name in the store."""
        return stable_id("departure", self.ended_ms, *map(str, self.places)).encode()

    def has(self, member: Member) -> bool:
        """Whether a silent member is one of its series."""
        is_then = 0 <= (member.silent_ms or 0) - self.ended_ms <= _TOGETHER_MS
        return is_then and all(place in member.entry.places for place in self.places)


class Turnover:
    """The latest departures of series that had joined after the oldest one."""

    def __init__(self, store: Store, population: Population) -> None:
        self._population = population
        self._departures = Documents(store, b"d/", as_json(Departure))

    def excuse(self, roster: Roster, ended_ms: int) -> tuple[list[Member], list[Message]]:
        """Note that series have gone silent. If that is usual, gives all that have left for good.

        Those include the earlier ones that paged. The message is the notice.
        """
        if sum(map(len, roster.silent.values())) > _MOST_SILENT:
            return [], []
        silent = [member for members in roster.silent.values() for member in members.values()]
        unruled = [m for m in silent if not m.has_rule and not _is_real(roster, m)]
        leaving = [
            member
            for member in unruled
            if member.key not in roster.homes
            and 0 <= ended_ms - (member.silent_ms or 0) <= _TOGETHER_MS
        ]
        if (latest := self._departure(leaving, silent)) is None:
            return [], []
        self._keep(latest)
        kind, earlier = self._like(latest, unruled)
        if _occasions(earlier) < _LEAST_OCCASIONS or not _is_usual(latest, kind, earlier):
            return [], []
        usual = [each for each in earlier if not each.is_usual and _is_usual(each, kind, earlier)]
        for departure in (*usual, latest):
            self._keep(replace(departure, is_usual=True))
        gone = [m for m in unruled if any(each.has(m) for each in (*usual, latest))]
        return sorted(gone, key=lambda m: m.key), [_notice(latest, len(leaving), earlier)]

    def save(self) -> Changes:
        """What changed since the last save."""
        return self._departures.save()

    def _departure(self, leaving: Sequence[Member], silent: Sequence[Member]) -> Departure | None:
        """None for series that have been there from the start: those do not come and go."""
        if not leaving:
            return None
        population, born_ms = self._population, min(m.entry.born_ms for m in leaving)
        places = sorted(set.intersection(*(set(m.entry.places) for m in leaving)))
        oldest = population.entries(places[0]) if places else ()
        if not oldest or born_ms < oldest[0].born_ms + _APART_MS:
            return None
        left = (population.size(p) - sum(p in m.entry.places for m in silent) for p in places)
        ended_ms = min(member.silent_ms or 0 for member in leaving)
        return Departure(tuple(places), tuple(left), born_ms, ended_ms)

    def _keep(self, latest: Departure) -> None:
        self._departures[latest.key] = latest
        if len(self._departures) > _MOST_REMEMBERED:
            del self._departures[min(self._departures.values(), key=lambda d: d.ended_ms).key]

    def _like(
        self, latest: Departure, silent: Sequence[Member]
    ) -> tuple[set[Place], list[Departure]]:
        """The lasting places of a departure, and the earlier ones for good that had just those.

        A place lasts if other series have it, or had it. A pod's name does not; its service does.
        """
        population, by_place = self._population, dict[Place, list[Departure]]()
        known = [
            departure
            for departure in self._departures.values()
            if 0 <= latest.ended_ms - departure.ended_ms <= _REMEMBERED_MS
        ]
        for departure in known:
            for place in departure.places:
                by_place.setdefault(place, []).append(departure)
        recurring = {place for place, found in by_place.items() if _occasions(found) > 1}
        # Some of the departing series may not be overdue yet, so only others count.
        kind = {
            place
            for place in latest.places
            if place in recurring
            or any(abs(e.born_ms - latest.born_ms) > _APART_MS for e in population.entries(place))
        }
        away = {member.key for member in silent}

        def lasts(place: Place) -> bool:
            return place in recurring or any(e.key not in away for e in population.entries(place))

        return kind, [
            departure
            for departure in known
            if latest.ended_ms - departure.ended_ms >= _FOR_GOOD_MS
            and set(filter(lasts, departure.places)) == kind
            and (departure.is_usual or any(map(departure.has, silent)))
        ]


def _is_real(roster: Roster, member: Member) -> bool:
    home = roster.homes.get(member.key)
    return home is not None and home.verdict == "real"


def _occasions(departures: Iterable[Departure]) -> int:
    count, last_ms = 0, None
    for ended_ms in sorted(departure.ended_ms for departure in departures):
        if last_ms is None or ended_ms - last_ms > _APART_MS:
            count, last_ms = count + 1, ended_ms
    return count


def _is_usual(departure: Departure, kind: set[Place], earlier: Sequence[Departure]) -> bool:
    """Whether its series were not much older than the earlier ones, and as many were left.

    One earlier outage must not excuse the next, so half of the usual number must be left too.
    """
    longest_ms = max(each.ended_ms - each.born_ms for each in earlier)
    if departure.ended_ms - departure.born_ms > _LONGER_LIFE * longest_ms:
        return False
    # Other places may shrink for reasons of their own, so only the narrowest is counted.
    left, place = min(
        pair for pair in zip(departure.left, departure.places, strict=True) if pair[1] in kind
    )
    before = [each.left[each.places.index(place)] for each in earlier]
    return left >= max(min(before), statistics.median(before) / 2)


def _notice(departure: Departure, series: int, earlier: Sequence[Departure]) -> Message:
    return Message.of(
        "notices",
        ("turnover", departure.key.decode()),
        kind="turnover",
        metric=None,
        labels=labels_of(departure.places),
        timestamp=format_time(departure.ended_ms),
        text=f"Not paged: {series:,} series have ended, as their like did for good on"
        f" {_occasions(earlier)} earlier occasions.",
    )
