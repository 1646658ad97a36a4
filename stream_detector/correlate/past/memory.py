"""Earlier situations and routines, and what people said of them."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import orjson

from stream_detector.core.documents import Codec, Documents
from stream_detector.core.messages import SimilarSituation, Verdict
from stream_detector.core.store import Changes, Store
from stream_detector.core.times import format_time
from stream_detector.correlate.population import labels_of
from stream_detector.correlate.profile import SAME_SYMPTOMS, Profile

MOST_REMEMBERED = 500
MOST_INCIDENTS = 500
_MOST_SIMILAR = 3
# To page again, the like of a false alarm must score this many times what that one reached.
_FALSE_ALARM_FACTOR = 1.5


@dataclass
class Past:
    """What is kept of a situation. `incidents` are those of its most telling members."""

    id: str
    profile: Profile
    started_ms: int
    score: float
    incidents: list[str]
    verdict: Verdict | None = None
    feedbacks: int = 0
    ended_ms: int = 0
    significance: float = 0.0  # of its worst member
    is_routine: bool = False  # if so it did not page, and is no situation

    def takes_in(self, profile: Profile, either_way: bool = False) -> bool:
        """Whether a fault lies in this one's place, and has its symptoms or their opposites."""
        return profile.is_inside(self.profile) and profile.has_symptoms_of(self.profile, either_way)


def _encode(past: Past) -> bytes:
    return orjson.dumps(vars(past) | {"profile": past.profile.dump()})


def _decode(data: bytes) -> Past:
    saved: dict[str, Any] = orjson.loads(data)
    known = {f.name: saved[f.name] for f in fields(Past) if f.name in saved}
    known["profile"] = Profile.load(saved["profile"])
    return Past(**known)


class Memory:
    """The latest situations, open ones too. Those with feedback are forgotten last."""

    def __init__(self, store: Store) -> None:
        self._past = Documents(store, b"h/", Codec(_encode, _decode))

    def get(self, situation: str) -> Past | None:
        """What is kept of one situation."""
        return self._past.get(situation.encode())

    def keep(self, past: Past) -> None:
        """Remember a situation, or a change in it."""
        self._past[past.id.encode()] = past
        if len(self._past) > MOST_REMEMBERED:
            others = (other for other in self._past.values() if other is not past)
            oldest = min(others, key=lambda other: (other.verdict is not None, other.started_ms))
            del self._past[oldest.id.encode()]

    def forget_routines(self, before_ms: int) -> None:
        """Drop old occurrences of routines, which would in time crowd the situations out."""
        for past in list(self._past.values()):
            if past.is_routine and past.started_ms < before_ms:
                del self._past[past.id.encode()]

    def similar(self, situation: str, profile: Profile, started_ms: int) -> list[SimilarSituation]:
        """The earlier situations with these symptoms: first those in this place, latest first."""
        found = [
            past
            for past in self._of_partition(profile)
            if past.id != situation
            and not past.is_routine
            and past.started_ms < started_ms
            and past.profile.likeness(profile) >= SAME_SYMPTOMS
        ]
        found.sort(key=lambda past: (past.profile.places != profile.places, -past.started_ms))
        return [
            {
                "situation": past.id,
                "started_at": format_time(past.started_ms),
                "labels": labels_of(past.profile.places),
                "verdict": past.verdict,
            }
            for past in found[:_MOST_SIMILAR]
        ]

    def least_score(self, profile: Profile) -> float:
        """What a fault must score if the last verdict on its like was that it is a false alarm."""
        last = self._last_judged(profile)
        return _FALSE_ALARM_FACTOR * last.score if last and last.verdict == "false_alarm" else 0.0

    def last_verdict(self, profile: Profile) -> Verdict | None:
        """What was last said of the like of a fault."""
        last = self._last_judged(profile)
        return last.verdict if last else None

    def like(self, profile: Profile, either_way: bool = False) -> Iterator[Past]:
        """The earlier situations and routines that take a fault in."""
        return (p for p in self._of_partition(profile) if p.takes_in(profile, either_way))

    def save(self) -> Changes:
        """What changed since the last save."""
        return self._past.save()

    def _last_judged(self, profile: Profile) -> Past | None:
        judged = (p for p in self._of_partition(profile) if p.verdict and p.takes_in(profile))
        return max(judged, key=lambda past: past.started_ms, default=None)

    def _of_partition(self, profile: Profile) -> Iterator[Past]:
        partition = profile.places[0].partition
        return (p for p in self._past.values() if p.profile.places[0].partition == partition)
