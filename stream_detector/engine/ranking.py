"""What changed in a period: all of a shard's series, ranked by their kept values.

A value's deviation is its distance from the expected value, over the distance from there to the
edge of its band. A series' score is the root mean square of its deviations in the period, so a
score of 1 is a series that stayed at the edge throughout. Values inside the band count too.
"""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import Keys
from stream_detector.core.search import parse_search
from stream_detector.core.series import Series
from stream_detector.core.times import HOUR_MS, LATEST_MS
from stream_detector.engine.engine import Engine
from stream_detector.engine.history.rows import Rows, joined

# A flat series has a band of almost no width, and one wild value is not to outrank a lasting fault.
_MOST_DEVIATION = 20.0
# A series without a band yet is compared with the time before: the band is this many standard
# deviations wide on each side, and at least this share of the mean.
_BAND_SIGMAS, _LEAST_BAND_SHARE = 4.0, 0.02
_LEAST_VALUES_BEFORE = 3
# A series that misses this many steps at the period's end has gone silent, and has this score.
_SILENT_STEPS, _SILENT_SCORE = 5, 3.0
_ROWS_A_TURN = 2**15
_TOTALS = ("before", "before_sum", "before_squares", "count", "sum", "judged", "expected")
_TALLY = np.dtype(
    [(name, np.float64) for name in (*_TOTALS, "squares", "anomalies")]
    + [("first_ms", np.int64), ("last_ms", np.int64)]
)

Ranked = tuple[list[dict[str, Any]], int]


def rank_series(
    engine: Engine, start_ms: int, end_ms: int, search: str, limit: int
) -> Generator[None, None, Ranked]:
    """The `limit` highest scores, and how many series were ranked.

    It yields between parts of the history, so that the caller can let the engine work.
    """
    catalog, history = engine.state.catalog, engine.state.history
    if history is None:
        return [], 0
    keys, since_ms = list(catalog.keys), 2 * start_ms - end_ms
    raw = yield from _tally(history.scan(since_ms, end_ms, "raw"), len(keys), start_ms)
    first_hour_ms = start_ms // HOUR_MS * HOUR_MS
    rolled = history.scan(min(since_ms, first_hour_ms - HOUR_MS), end_ms, "hour")
    hours = yield from _tally(rolled, len(keys), first_hour_ms)
    # Hourly means stand in for a series whose raw values in the period have begun to expire.
    coarse = np.maximum(hours["first_ms"], first_hour_ms) + HOUR_MS <= raw["first_ms"]
    coarse &= (hours["count"] > 0) & ((raw["before"] == 0) | (raw["first_ms"] > start_ms))
    tally = np.where(coarse, hours, raw)

    wanted = parse_search(search).select([key for key in keys if key])
    slots = catalog.find(Keys.of(wanted).ids) if wanted else np.zeros(0, np.int32)
    same = [0 <= slot < len(keys) and keys[slot] == catalog.keys[slot] for slot in slots.tolist()]
    slots = slots[np.array(same, np.bool_)]
    tally, step_ms = tally[slots], catalog.activity["step_ms"][slots]
    present_ms = min(end_ms, int(catalog.activity["last_ms"].max(initial=0)))
    step_ms = np.where(coarse[slots], np.maximum(step_ms, HOUR_MS), step_ms)
    silent = (step_ms > 0) & (tally["before"] + tally["count"] >= _LEAST_VALUES_BEFORE)
    silent &= present_ms - tally["last_ms"] > _SILENT_STEPS * step_ms
    figures = _figures(tally, silent)
    ranked = np.flatnonzero(np.isfinite(figures["score"]))
    best = ranked[np.argsort(-figures["score"][ranked], kind="stable")[:limit]]
    return [
        Series.from_key(keys[slots[index]])._asdict()
        | {name: _plain(column[index]) for name, column in figures.items()}
        for index in best
    ], len(ranked)


def _tally(blocks: Iterator[Rows], slots: int, start_ms: int) -> Generator[None, None, Rows]:
    """Each slot's totals for the rows before `start_ms`, and for those from then on."""
    tally = np.zeros(slots, _TALLY)
    tally["first_ms"] = LATEST_MS
    waiting: list[Rows] = []
    for block in blocks:
        waiting.append(block[(block["slot"] < slots) & np.isfinite(block["value"])])
        if sum(map(len, waiting)) >= _ROWS_A_TURN:
            _add(tally, joined(waiting), start_ms)
            waiting.clear()
        yield
    if waiting:
        _add(tally, joined(waiting), start_ms)
    return tally


@np.errstate(all="ignore")
def _add(tally: Rows, rows: Rows, start_ms: int) -> None:
    count = rows["count"] if "count" in (rows.dtype.names or ()) else 1  # An hour holds sums.
    value, expected = rows["value"] / count, rows["expected"] / count
    edge = np.where(value < expected, rows["lower"], rows["upper"]) / count
    # fmin ignores NaN, so a value on a band of no width has to be caught first.
    deviation = np.where(value == expected, 0, np.abs((value - expected) / (edge - expected)))
    deviation = np.fmin(np.where(np.isinf(edge), 0, deviation), _MOST_DEVIATION)
    deviation = np.maximum(deviation, rows["anomaly"])
    inside = rows["time_ms"] >= start_ms
    judged = inside & np.isfinite(expected)
    slots = rows["slot"].astype(np.intp)
    for name, chosen, weights in (
        ("before", ~inside, 1.0),
        ("before_sum", ~inside, value),
        ("before_squares", ~inside, value**2),
        ("count", inside, 1.0),
        ("sum", inside, value),
        ("judged", judged, 1.0),
        ("expected", judged, expected),
        ("squares", judged, deviation**2),
        ("anomalies", judged, rows["anomaly"]),
    ):
        tally[name] += np.bincount(slots, np.where(chosen, weights, 0), len(tally))
    np.minimum.at(tally["first_ms"], slots, rows["time_ms"])
    np.maximum.at(tally["last_ms"], slots, rows["time_ms"])


@np.errstate(all="ignore")
def _figures(tally: Rows, silent: NDArray[np.bool_]) -> dict[str, NDArray[Any]]:
    """The columns of the answer. The score is NaN for a series of which nothing can be said."""
    value, before = tally["sum"] / tally["count"], tally["before_sum"] / tally["before"]
    sigma = np.sqrt(np.maximum(tally["before_squares"] / tally["before"] - before**2, 0))
    band = np.maximum(_BAND_SIGMAS * sigma, _LEAST_BAND_SHARE * np.abs(before))
    shift = np.where(value == before, 0, np.minimum(np.abs(value - before) / band, _MOST_DEVIATION))
    shift[tally["before"] < _LEAST_VALUES_BEFORE] = np.nan
    judged = tally["judged"] > 0
    score = np.where(judged, np.sqrt(tally["squares"] / tally["judged"]), shift)
    expected = np.where(judged, tally["expected"] / tally["judged"], before)
    return {
        "score": np.where(silent, np.fmax(score, _SILENT_SCORE), score),
        "direction": np.where(silent, "silent", np.where(value < expected, "down", "up")),
        "value": value,
        "expected": expected,
        "before": before,
        "anomalous": tally["anomalies"] > 0,
    }


def _plain(cell: np.generic) -> Any:
    return None if isinstance(cell, np.floating) and not np.isfinite(cell) else cell.item()
