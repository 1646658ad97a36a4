"""Where a fault is and what it looks like, and whether two faults are one."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from stream_detector.correlate.members import Member, Symptom
from stream_detector.correlate.population import Place, Population

# A label pair belongs to a fault's place if this much of the fault's weight has it.
_COMMON_SHARE = 0.85
_MOST_SYMPTOMS = 100
SAME_SYMPTOMS = 0.65
# A place with more than this share of all series says little of what lies in it.
_NARROW = 0.6
# A fault is still spreading until it has half of its place. A few series elsewhere in that place
# are part of it until it has nearly all.
_FEW, _NEARLY_ALL = 2, 0.9


class Profile(NamedTuple):
    """A summary of some members.

    `places` are those that the members have in common, the narrowest first. `target` is the one
    thing that they measure, if there is one. `symptoms` has length 1 as a vector. `density` is the
    share of the series of those symptoms in the narrowest place that are members.
    """

    places: tuple[Place, ...]
    target: Place | None
    symptoms: Mapping[Symptom, float]
    density: float
    size: int

    @classmethod
    def of(cls, members: Collection[Member], population: Population) -> "Profile":
        """The profile of at least one member."""
        by_place: Counter[Place] = Counter()
        by_symptom: Counter[Symptom] = Counter()
        for member in members:
            weight = max(member.peak, 1)
            by_symptom[member.symptom] += weight
            for place in member.entry.places:
                by_place[place] += weight
        least = _COMMON_SHARE * by_symptom.total()
        common = [place for place, weight in by_place.items() if weight >= least]
        heaviest = max(members, key=lambda member: (member.peak, member.key)).entry
        places = sorted(
            common or heaviest.places[:1],
            key=lambda place: (population.size(place), not place.label, place),
        )
        target = population.target(heaviest)
        top = sorted(by_symptom.items(), key=lambda item: (-item[1], item[0]))[:_MOST_SYMPTOMS]
        length = math.hypot(*(weight for _, weight in top))
        counts = population.metrics(places[0])
        possible = sum(counts.get(metric, 0) for metric in {metric for metric, _ in by_symptom})
        return cls(
            tuple(places),
            target if target in places else None,
            {symptom: weight / length for symptom, weight in top},
            len(members) / max(possible, len(members)),
            len(members),
        )

    def likeness(self, other: "Profile") -> float:
        """The cosine of the two faults' symptoms."""
        return math.fsum(w * other.symptoms.get(symptom, 0) for symptom, w in self.symptoms.items())

    def has_symptoms_of(self, other: "Profile", either_way: bool = False) -> bool:
        """Whether the other has most of these symptoms, whatever else it has."""
        others: Collection[Symptom] = other.symptoms
        if either_way:
            others = {(m, way) for m, was in others if was != "silent" for way in ("up", "down")}
        shared = (w * w for symptom, w in self.symptoms.items() if symptom in others)
        return math.fsum(shared) >= SAME_SYMPTOMS

    def is_inside(self, other: "Profile") -> bool:
        """Whether this lies in the other's place."""
        return all(place in self.places for place in other.places)

    def is_narrow(self, population: Population) -> bool:
        """Whether the place leaves out enough series for lying inside it to mean something."""
        narrowest = self.places[0]
        return population.size(narrowest) <= _NARROW * population.size(Place(narrowest.partition))

    def is_same_place(self, other: "Profile") -> bool:
        """Whether two faults have one target, or the same labels."""
        return (self.target is not None and self.target == other.target) or (
            self.places == other.places and bool(self.places[0].label)
        )

    def leads_to(self, later: "Profile", population: Population) -> bool:
        """Whether a fault that begins while this one goes on is best taken for its spread."""
        if Place(self.places[0].partition) not in later.places:
            return False
        share_a_label = any(place.label and place in later.places for place in self.places)
        is_silence = self._is_silence() and later._is_silence()
        return (
            self.likeness(later) >= SAME_SYMPTOMS
            or (self.is_narrow(population) and later.is_inside(self))
            or (share_a_label and (is_silence or later.has_symptoms_of(self)))
            or self._spreads_over(later)
            or later._spreads_over(self)
        )

    def takes(self, member: Member) -> bool:
        """Whether one more series plainly belongs to this fault."""
        places = member.entry.places
        if self.target in (places[1:] or places):
            return True
        return member.symptom in self.symptoms and all(place in places for place in self.places)

    def dump(self) -> list[Any]:
        """The profile as JSON."""
        symptoms = [[*symptom, weight] for symptom, weight in self.symptoms.items()]
        target = self.target and tuple(self.target)
        return [list(map(tuple, self.places)), target, symptoms, self.density, self.size]

    @classmethod
    def load(cls, row: list[Any]) -> "Profile":
        """The profile that `dump` wrote."""
        places, target, symptoms, density, size = row[:5]
        return cls(
            tuple(map(Place._make, places)),
            target and Place(*target),
            {(metric, direction): weight for metric, direction, weight in symptoms},
            density,
            size,
        )

    def _spreads_over(self, other: "Profile") -> bool:
        """Whether this has reached only a part of its place so far, and the other lies there."""
        is_partial = self.density < (_NEARLY_ALL if other.size <= _FEW else 0.5)
        return is_partial and bool(self.places[0].label) and other.is_inside(self)

    def _is_silence(self) -> bool:
        return all(direction == "silent" for _, direction in self.symptoms)
