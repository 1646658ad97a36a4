"""The members that belong to no situation, and the search for the places where they gather."""

import heapq
import math
from collections.abc import Iterable
from typing import NamedTuple

from stream_detector.correlate.members import Member
from stream_detector.correlate.population import Place, Population
from stream_detector.correlate.scoring import Tally, cell_scores

_MOST_CANDIDATES = 24
# A metric that adds less than this share of what the best one adds is there by chance, unless
# most of its series in the place are members.
_STRAY_SHARE = 0.1


class Cluster(NamedTuple):
    """Members that together are worth a page."""

    members: list[Member]
    score: float


class _Candidate(NamedTuple):
    place: Place
    members: list[Member]
    cells: dict[str, float]

    @property
    def score(self) -> float:
        return math.fsum(self.cells.values())


class Pool:
    """Members, indexed by each place that they are in."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self._members: dict[Place, dict[str, Member]] = {}
        self._tallies: dict[Place, Tally] = {}

    def add(self, member: Member) -> None:
        """Put a member in. It must be taken out before its weight changes."""
        for place in member.entry.places:
            if place not in self._members:
                self._members[place], self._tallies[place] = {}, Tally()
            self._members[place][member.key] = member
            self._tallies[place].add(member)

    def remove(self, member: Member) -> None:
        """Take a member out."""
        for place in member.entry.places:
            del self._members[place][member.key]
            self._tallies[place].add(member, -1)
            if not self._members[place]:
                del self._members[place], self._tallies[place]

    def members(self, place: Place) -> list[Member]:
        """The members in a place that have any weight."""
        here = self._members.get(place, {})
        return [here[key] for key in sorted(here) if here[key].weight]

    def clusters(self, changed: Iterable[Member], threshold: int) -> list[Cluster]:
        """The clusters that the `changed` members have brought to the threshold, the best first.

        A member goes to the place that best explains its metric. That keeps two faults apart even
        where a wider place holds both. One that reaches the threshold alone is a cluster too.
        """
        changed = list(changed)
        candidates = self._candidates({p for m in changed for p in m.entry.places}, threshold)
        shares: dict[Place, dict[str, Member]] = {}
        for member in {m.key: m for c in candidates for m in c.members}.values():
            metric, places = member.entry.metric, member.entry.places
            # The narrowest come first, and the first of equals wins.
            best = max((c for c in candidates if c.place in places), key=lambda c: c.cells[metric])
            shares.setdefault(best.place, {})[member.key] = member
        parts = [self._scored(p, [ms[key] for key in sorted(ms)]) for p, ms in shares.items()]
        chosen = [part for part in parts if part.score >= threshold]
        if candidates and not chosen:
            chosen = [max(candidates, key=lambda candidate: candidate.score)]
        found = [Cluster(self._without_strays(part), part.score) for part in chosen]
        taken = {member.key for cluster in found for member in cluster.members}
        lone = (m for m in changed if (m.weight >= threshold or m.has_rule) and m.key not in taken)
        found += [Cluster([member], member.weight) for member in lone]
        return sorted(found, key=lambda cluster: (-cluster.score, cluster.members[0].key))

    def _candidates(self, places: set[Place], threshold: int) -> list[_Candidate]:
        """The best places that reach the threshold, the narrowest first."""
        bounds = [
            (tally.score(self._population.metrics(place)), place)
            for place in places
            if (tally := self._tallies.get(place)) and tally.weight >= threshold
        ]
        best = heapq.nlargest(_MOST_CANDIDATES, (pair for pair in bounds if pair[0] >= threshold))
        scored = (self._scored(place, self.members(place)) for _, place in best)
        return sorted(
            (candidate for candidate in scored if candidate.score >= threshold),
            key=lambda candidate: (self._population.size(candidate.place), candidate.place),
        )

    def _scored(self, place: Place, members: list[Member]) -> _Candidate:
        return _Candidate(place, members, cell_scores(members, self._population.metrics(place)))

    def _without_strays(self, part: _Candidate) -> list[Member]:
        population, counts = self._population.metrics(part.place), Tally(part.members).cells
        least = _STRAY_SHARE * max(part.cells.values())
        kept = {
            metric
            for metric, score in part.cells.items()
            if score >= least or 2 * counts[metric][0] > population.get(metric, 0)
        }
        return [member for member in part.members if member.entry.metric in kept]
