"""Tells a series that was replaced, as in a rollout, from one that has failed.

A successor has the same metric and label names, starts around the end of the old series, and has a
label value that is new, such as a pod's name. Each takes over from only one series.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

from stream_detector.core.times import MINUTE_MS
from stream_detector.correlate.members import Member
from stream_detector.correlate.population import Entry, Population

_ROLLOUT_MS = 30 * MINUTE_MS
_MOST_TRIED, _MOST_COMPARED = 500, 50
_MOST_OUT_OF_ORDER = 8


def find_successor(population: Population, old: Entry, ended_ms: int) -> Entry | None:
    """The series that is most like one that has ended, of those that may have taken over.

    Among equals it is the oldest, which leaves the newer ones for the series that end later.
    """
    born = list(islice(_born_since(population, old, _earliest_ms(old, ended_ms)), _MOST_TRIED))
    fits: list[tuple[int, Entry]] = []
    for new in reversed(born):
        if (moved := _labels_moved(population, old, ended_ms, new)) is not None:
            fits.append((moved, new))
        if moved == 0 or len(fits) == _MOST_COMPARED:
            break
    return min(fits, key=lambda fit: fit[0])[1] if fits else None


def find_predecessor(population: Population, silent: Iterable[Member], new: Entry) -> Member | None:
    """The silent member that a new series has taken over from."""
    fits = [
        (moved, member.key, member)
        for member in silent
        if not member.has_rule
        and (moved := _labels_moved(population, member.entry, member.silent_ms or 0, new))
        is not None
    ]
    return min(fits)[-1] if fits else None


def _born_since(population: Population, old: Entry, since_ms: int) -> Iterator[Entry]:
    # Series are added in the order of their birth, but for those of loaded history.
    older = 0
    for entry in population.latest(old.metric):
        older += entry.born_ms <= since_ms
        if older == _MOST_OUT_OF_ORDER:
            return
        if not entry.is_successor:
            yield entry


def _earliest_ms(old: Entry, ended_ms: int) -> int:
    """A series that lived beside the old one for half of its life is a peer, not a successor."""
    return max(ended_ms - _ROLLOUT_MS, (old.born_ms + ended_ms) // 2)


def _labels_moved(population: Population, old: Entry, ended_ms: int, new: Entry) -> int | None:
    """How many labels have changed to a value that existed, as when a pod moves to another node.

    None if `new` is no successor. It must keep more of the old labels than it moves.
    """
    since_ms = _earliest_ms(old, ended_ms)
    if not since_ms < new.born_ms <= ended_ms + _ROLLOUT_MS:
        return None
    if [place[:2] for place in new.places] != [place[:2] for place in old.places]:
        return None
    changed = [place for place in new.places if place not in old.places]
    moved = sum(any(e.born_ms <= since_ms for e in population.entries(p)) for p in changed)
    kept = len(new.places) - 1 - len(changed)
    return moved if moved < min(len(changed), max(kept, 1)) else None
