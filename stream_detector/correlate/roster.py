"""Where each member is: in the pool, or in a situation."""

import contextlib
import heapq
from collections.abc import Iterator

from stream_detector.correlate.members import Member
from stream_detector.correlate.pool import Pool
from stream_detector.correlate.population import Population
from stream_detector.correlate.situation import Situation


class Roster:
    """The current member of each series, with the time at which its evidence runs out."""

    def __init__(self, population: Population) -> None:
        self.pool = Pool(population)
        self.members: dict[str, Member] = {}
        self.homes: dict[str, Situation] = {}
        self.silent: dict[str, dict[str, Member]] = {}
        self._expiries: list[tuple[int, str]] = []

    def add(self, member: Member, home: Situation | None = None) -> None:
        """Put a member into a situation, or into the pool."""
        (home or self.pool).add(member)
        if member.is_retired:
            return
        self.members[member.key] = member
        if home:
            self.homes[member.key] = home
        if member.silent_ms is not None:
            self.silent.setdefault(member.entry.metric, {})[member.key] = member
        if self._expires(member):
            heapq.heappush(self._expiries, (member.until_ms, member.key))

    def remove(self, member: Member) -> Situation | None:
        """Take a member out, and return the situation that it was in."""
        home = self.homes.pop(member.key, None)
        (home or self.pool).remove(member)
        del self.members[member.key]
        if member.silent_ms is not None:
            del self.silent[member.entry.metric][member.key]
            if not self.silent[member.entry.metric]:
                del self.silent[member.entry.metric]
        return home

    @contextlib.contextmanager
    def changing(self, member: Member) -> Iterator[None]:
        """Keep the tallies right while a member changes. One that has nothing left is dropped."""
        home = self.remove(member)
        yield
        if member.weight or member.alerts or member.is_listed:
            self.add(member, home)

    def move(self, member: Member, home: Situation) -> None:
        """Move a member from the pool into a situation."""
        self.remove(member)
        self.add(member, home)

    def retire(self, member: Member) -> None:
        """Free a member's series for another fault. Its situation goes on listing it."""
        with self.changing(member):
            member.weight = member.surprise = 0
            member.alerts, member.silent_ms, member.is_retired = {}, None, True

    def disband(self, situation: Situation) -> None:
        """Forget the members of a situation that is over."""
        for member in [member for member in situation.members.values() if not member.is_retired]:
            self.remove(member)

    @property
    def next_expiry_ms(self) -> int | None:
        """When some member's evidence next runs out."""
        while self._expiries:
            until_ms, key = self._expiries[0]
            member = self.members.get(key)
            if member and member.until_ms == until_ms and self._expires(member):
                return until_ms
            heapq.heappop(self._expiries)
        return None

    def pop_expired(self, now_ms: int) -> list[Member]:
        """The members whose evidence has run out by now."""
        expired = {}
        while (until_ms := self.next_expiry_ms) is not None and until_ms <= now_ms:
            key = heapq.heappop(self._expiries)[1]
            expired[key] = self.members[key]
        return list(expired.values())

    def _expires(self, member: Member) -> bool:
        """An alert keeps its weight, but a silence that has not paged yet grows with time."""
        if member.alerts:
            return member.silent_ms is not None and member.key not in self.homes
        return member.weight > 0
