"""Puts members into situations: which opens one, which joins one, and what keeps one open."""

from dataclasses import dataclass

from stream_detector.core.messages import Message, stable_id
from stream_detector.core.times import MINUTE_MS
from stream_detector.correlate.announce import Announcer
from stream_detector.correlate.events import KnownEvents
from stream_detector.correlate.members import Member, Scale
from stream_detector.correlate.past import routines
from stream_detector.correlate.past.memory import Memory
from stream_detector.correlate.past.turnover import Turnover
from stream_detector.correlate.pool import Cluster
from stream_detector.correlate.population import Population
from stream_detector.correlate.profile import Profile
from stream_detector.correlate.roster import Roster
from stream_detector.correlate.situation import SPREAD_MS, Situation

# A situation stays open on this share of the evidence that it takes to open one.
_STAY_OPEN = 0.4
# More faults than this that begin together in one partition are one storm.
_MOST_AT_ONCE, _AT_ONCE_MS = 3, 5 * MINUTE_MS
_MOST_OPEN = 200


@dataclass(frozen=True)
class Context:
    """What all timelines share."""

    population: Population
    scale: Scale
    events: KnownEvents
    memory: Memory
    announcer: Announcer
    turnover: Turnover


class Grouping:
    """The open situations of one timeline, and the members in and outside them."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.situations: dict[str, Situation] = {}
        self.roster = Roster(context.population)
        self.notices: list[Message] = []  # those of the last review

    def review(self, changed: list[Member], now_ms: int) -> list[Situation]:
        """Act on the members whose weight has just changed. Returns the situations that open."""
        by_home: dict[Situation | None, list[Member]] = {}
        for member in changed:
            if self.roster.members.get(member.key) is member:
                by_home.setdefault(self.roster.homes.get(member.key), []).append(member)
        loose = by_home.pop(None, [])
        for situation, members in by_home.items():
            assert situation is not None
            self._weigh(situation, members, now_ms)
        opened: list[Situation] = []
        self.notices = []
        while loose:
            clusters = self.roster.pool.clusters(loose, self._context.scale.threshold)
            if not self._place(clusters, opened, now_ms):
                break
            loose = [member for member in loose if member.key not in self.roster.homes]
        return opened

    def home_for(self, member: Member, now_ms: int) -> Situation | None:
        """The open situation that takes a series as it is."""
        for situation in self.situations.values():
            if situation.takes(member, now_ms, self._context.population):
                return situation
        return None

    def has_support(self, situation: Situation) -> bool:
        """Whether the present evidence is enough to keep a situation open."""
        counts = self._context.population.metrics(situation.profile.places[0])
        heaviest = max((member.weight for member in situation.members.values()), default=0)
        least = _STAY_OPEN * self._context.scale.threshold
        return max(situation.tally.score(counts), heaviest) >= least

    def _weigh(self, situation: Situation, changed: list[Member], now_ms: int) -> None:
        """Keep a situation open, and list its new members, if there is enough evidence."""
        population, threshold = self._context.population, self._context.scale.threshold
        counts = population.metrics(situation.profile.places[0])
        score = max(situation.tally.score(counts), *(member.weight for member in changed))
        if score < _STAY_OPEN * threshold and not any(member.alerts for member in changed):
            return
        listed = situation.listed
        is_surprising = situation.tally.score(counts, of_surprise=True) >= _STAY_OPEN * threshold
        situation.list_members(m for m in changed if is_surprising or m.incident)
        situation.score = max(situation.score, score)
        if not all(member.has_rule for member in changed):
            since_ms = now_ms - SPREAD_MS
            new = (m for m in changed if m.incident and m.started_ms > since_ms)
            if spreads := any(is_surprising or m.alerts or m.weight >= threshold for m in new):
                situation.spread_ms = now_ms
            situation.keep_open(now_ms, is_growing=is_surprising or spreads)
        if situation.listed > listed:
            situation.refresh_profile(population)

    def _place(self, clusters: list[Cluster], opened: list[Situation], now_ms: int) -> bool:
        """Add each cluster to a situation, or open one for it. Returns whether any was taken."""
        population, memory = self._context.population, self._context.memory
        wanted = []
        for cluster in clusters:
            profile = Profile.of(cluster.members, population)
            if self._is_routine(cluster, profile, now_ms):
                continue
            ruled = [member for member in cluster.members if member.has_rule]
            if cluster.score >= memory.least_score(profile):
                wanted.append((cluster, profile))
            elif ruled:
                wanted.append((Cluster(ruled, cluster.score), Profile.of(ruled, population)))
        for cluster, profile in wanted:
            home = self._same_fault(profile, now_ms) or self._storm(profile, opened, now_ms)
            if home is None:
                opened.append(home := self._open(cluster, profile, now_ms))
            self._join(home, cluster, now_ms)
        return bool(wanted)

    def _is_routine(self, cluster: Cluster, profile: Profile, now_ms: int) -> bool:
        if self._same_fault(profile, now_ms):
            return False
        notices = routines.excuse(self._context.memory, cluster, profile, now_ms)
        self.notices += notices or []
        return notices is not None

    def _same_fault(self, profile: Profile, now_ms: int) -> Situation | None:
        growing = [s for s in self.situations.values() if now_ms < s.growing_until_ms]
        alike = (
            s
            for s in growing
            if s.profile.is_same_place(profile)
            or (s.may_spread(now_ms) and s.profile.leads_to(profile, self._context.population))
        )
        return max(alike, key=lambda s: s.profile.likeness(profile), default=None)

    def _storm(self, profile: Profile, opened: list[Situation], now_ms: int) -> Situation | None:
        """The situation that takes all, when too many have begun at once or are open."""
        partition = profile.places[0].partition
        near = [
            situation
            for situation in self.situations.values()
            if situation.profile.places[0].partition == partition and not situation.is_dismissed
        ]
        recent = [s for s in near if s.fired_ms > now_ms - _AT_ONCE_MS]
        if storm := next((situation for situation in recent if situation.is_storm), None):
            return storm
        if len(recent) < _MOST_AT_ONCE:
            return near[-1] if len(near) >= _MOST_OPEN else None
        storm = max(recent, key=lambda situation: situation.score)
        storm.is_storm = True
        for other in [s for s in recent if s in opened and s is not storm]:
            members = list(other.members.values())
            self.roster.disband(other)
            for member in members:
                self.roster.add(member)
            self._join(storm, Cluster(members, other.score), now_ms)
            opened.remove(self.situations.pop(other.id))
        return storm

    def _open(self, cluster: Cluster, profile: Profile, now_ms: int) -> Situation:
        first, steps = cluster.members[0], sorted(member.step_ms for member in cluster.members)
        situation = Situation(
            stable_id("situation", now_ms, first.key, first.started_ms, *first.alerts),
            profile,
            started_ms=now_ms,
            fired_ms=now_ms,
            step_ms=steps[len(steps) // 2],
        )
        self.situations[situation.id] = situation
        return situation

    def _join(self, situation: Situation, cluster: Cluster, now_ms: int) -> None:
        for member in cluster.members:
            self.roster.move(member, situation)
        situation.list_members(cluster.members)
        situation.score = max(situation.score, cluster.score)
        situation.refresh_profile(self._context.population)
        unruled = sum(member.weight for member in cluster.members if not member.rules)
        if unruled >= self._context.scale.threshold or not situation.rules:
            situation.raise_severity("warning")
            situation.keep_open(now_ms, is_growing=True)
        situation.last_evidence_ms = situation.spread_ms = now_ms
        situation.open_until_ms = max(situation.open_until_ms, now_ms)
        situation.keep_growing(now_ms)
