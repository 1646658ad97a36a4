"""How well flags match labels: as the pages that a person would get, and by the NAB score."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.times import HOUR_MS, MINUTE_MS, WEEK_MS

_PAGE_GAP_MS = HOUR_MS
_REPEAT_AFTER_GAPS = 6
_SLACK_ROWS = 2
_SITUATION_SLACK_MS = 15 * MINUTE_MS
_NAB_FALSE_COST = 0.11


class Trial(NamedTuple):
    """One series in time order. `opening` marks the first flagged row of each incident raised."""

    time_ms: NDArray[np.int64]
    labelled: NDArray[np.bool_]
    flagged: NDArray[np.bool_]
    opening: NDArray[np.bool_]


@dataclass(frozen=True)
class Score:
    """Counts that add up over series. A ratio with nothing to count is None."""

    series: int = 0
    watched_ms: int = 0
    incidents: int = 0
    delays_ms: tuple[int, ...] = ()  # one for each incident that was caught
    pages: int = 0
    false_pages: int = 0
    nab_gain: float = 0.0  # over a silent detector
    nab_most: float = 0.0

    @classmethod
    def total(cls, scores: Iterable["Score"]) -> "Score":
        """The score of all the series together."""
        parts = [vars(part) for part in scores]
        return cls(**{k: sum((part[k] for part in parts), zero) for k, zero in vars(cls()).items()})

    @property
    def precision(self) -> float | None:
        """The share of pages that touch an incident."""
        return 1 - self.false_pages / self.pages if self.pages else None

    @property
    def recall(self) -> float | None:
        """The share of incidents that have a flag."""
        return len(self.delays_ms) / self.incidents if self.incidents else None

    @property
    def f1(self) -> float | None:
        """The harmonic mean of precision and recall."""
        if not self.pages and not self.incidents:
            return None
        return float(statistics.harmonic_mean([self.precision or 0, self.recall or 0]))

    def to_json(self) -> dict[str, float | None]:
        """The figures that users see."""
        weeks = self.watched_ms / WEEK_MS
        return {
            "series": self.series,
            "incidents": self.incidents,
            "caught": len(self.delays_ms),
            "pages": self.pages,
            "false_pages": self.false_pages,
            "precision": self.precision,
            "recall": self.recall,
            "f1": self.f1,
            "delay_seconds": statistics.median(self.delays_ms) / 1000 if self.delays_ms else None,
            "false_pages_per_week": self.false_pages / weeks if weeks else None,
            "nab": 100 * self.nab_gain / self.nab_most if self.nab_most else None,
        }


def score(trial: Trial) -> Score:
    """Score one series. As in NAB, its first 15% or 750 rows, whichever is less, are left out."""
    times = trial.time_ms
    begin = _first_scored(len(times))
    windows = _true_runs(trial.labelled)
    flags = np.flatnonzero(trial.flagged[begin:]) + begin

    is_excused = np.zeros(len(times), np.bool_)
    incidents, delays_ms = 0, []
    for first, last in _joined(windows, times):
        low, high = max(first - _SLACK_ROWS, 0), last + _SLACK_ROWS + 1
        is_excused[low:high] = True
        if last >= begin:
            incidents += 1
            if len(inside := flags[flags.searchsorted(low) : flags.searchsorted(high)]):
                delays_ms.append(max(int(times[inside[0]] - times[first]), 0))

    step_ms = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    pages = _pages(times[flags].tolist(), is_excused[flags].tolist(), step_ms)
    return Score(
        1,
        int(times[-1] - times[begin]),
        incidents,
        tuple(delays_ms),
        len(pages),
        pages.count(False),
        *_nab(np.flatnonzero(trial.opening[begin:]) + begin, windows, begin),
    )


def score_situations(
    time_ms: NDArray[np.int64], labelled: NDArray[np.bool_], paged_ms: Sequence[int]
) -> Score:
    """Score the situations of a whole file, whose rows are in time order.

    A moment is in an incident if any of its rows is. Each incident may have one page, from a
    quarter of an hour or two steps before it to as long after it. Every other page is false.
    """
    times, first_rows = np.unique(time_ms, return_index=True)
    begin = _first_scored(len(times))
    step_ms = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    slack_ms = max(_SITUATION_SLACK_MS, _SLACK_ROWS * step_ms)
    unused = [page for page in paged_ms if page >= times[begin]]
    pages, delays_ms = len(unused), []
    runs = _joined(_true_runs(np.logical_or.reduceat(labelled, first_rows)), times)
    incidents = [(int(times[first]), int(times[last])) for first, last in runs if last >= begin]
    for start_ms, end_ms in incidents:
        if near := [page for page in unused if start_ms - slack_ms <= page <= end_ms + slack_ms]:
            unused.remove(near[0])
            delays_ms.append(max(near[0] - start_ms, 0))
    watched_ms = int(times[-1] - times[begin])
    return Score(1, watched_ms, len(incidents), tuple(delays_ms), pages, len(unused))


def _first_scored(rows: int) -> int:
    return min(int(0.15 * rows), 750)


def _true_runs(marks: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first and last row of each run of marks."""
    changes = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return list(zip(changes[::2].tolist(), (changes[1::2] - 1).tolist(), strict=True))


def _joined(windows: list[tuple[int, int]], times: NDArray[np.int64]) -> list[tuple[int, int]]:
    """Labelled runs that one page would cover are one incident."""
    incidents: list[tuple[int, int]] = []
    for first, last in windows:
        is_same = incidents and times[first] - times[incidents[-1][1]] <= _PAGE_GAP_MS
        incidents.append((incidents.pop()[0] if is_same else first, last))
    return incidents


def _pages(times_ms: list[int], excused: list[bool], step_ms: float) -> list[bool]:
    """Whether each page was right. One that drags on outside an incident pages again."""
    silence_ms = max(_PAGE_GAP_MS, 1.5 * step_ms)
    repeat_ms = _REPEAT_AFTER_GAPS * max(_PAGE_GAP_MS, step_ms)
    pages: list[bool] = []
    quiet_from_ms = repeat_from_ms = -math.inf
    for time_ms, is_excused in zip(times_ms, excused, strict=True):
        if time_ms > quiet_from_ms or (time_ms > repeat_from_ms and not is_excused):
            pages.append(is_excused)
            repeat_from_ms = time_ms + repeat_ms
        elif is_excused:
            pages[-1] = True
        quiet_from_ms = time_ms + silence_ms
    return pages


def _nab(
    detections: NDArray[np.intp], windows: list[tuple[int, int]], begin: int
) -> tuple[float, float]:
    """The gain over a silent detector, and a perfect one's, in NAB's standard profile.

    A window's first detection saves the cost of a miss, and earns more the earlier it is. Any
    detection outside a window costs, less so just after one.
    """
    starts = [first for first, _ in windows]
    latest_windows = np.searchsorted(starts, detections, "right") - 1
    gain, found = 0.0, set()
    for row, index in zip(detections.tolist(), latest_windows.tolist(), strict=True):
        if index < 0:
            gain -= _NAB_FALSE_COST
            continue
        first, last = windows[index]
        if row > last:
            gain += _NAB_FALSE_COST * _sigmoid((row - last) / max(last - first, 1))
        elif index not in found:
            found.add(index)
            gain += 1 + _sigmoid((row - last - 1) / (last - first + 1)) / _sigmoid(-1)
    return gain, len(windows) + sum(last >= begin for _, last in windows)


def _sigmoid(position: float) -> float:
    """Near 1 at a window's start (-1), 0 at its end, and -1 from three windows later."""
    return -1.0 if position > 3 else -math.tanh(2.5 * position)
