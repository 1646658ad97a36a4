"""How surprising each value is for its series, below the anomaly threshold too.

A value has two distances: from the models' forecast, and from the series' recent mean. Each is
divided by the series' usual six-hour peak of that distance, so a series that often misbehaves
needs a larger one. With r the smaller of the two ratios,

    surprise = min(ln r, 1.5) * maturity

The recent mean follows a lasting fault, so surprise marks the start of one. Its length is measured
apart, as the time for which the models have found the series anomalous, weighted by how far off.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.compiled import compiled, inner
from stream_detector.core.schema import Field, Schema
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS, WEEK_MS
from stream_detector.correlate.evidence import MOST_SURPRISE, SKETCH_SIZE, hold_ms, maturity
from stream_detector.detect.verdicts import Status

_MEAN_MS, _MEAN_STEPS = 15 * MINUTE_MS, 3
_BLOCK_MS, _BLOCK_STEPS, _BLOCKS = 6 * HOUR_MS, 48, 28
_PEAK_QUANTILE = 0.55
# Peaks are stored as 32 times their binary logarithm, which is exact to 1%.
_PEAK_STEPS, _NO_PEAK = 32.0, -32768
# A value this far inside the models' band is ordinary, whatever its distances are. So is one on a
# side that the user does not watch, since it scores nothing.
_ORDINARY_SIGNIFICANCE = 0.3
_LEAST_SURPRISE = 0.1
# An anomaly always counts for this much, so that many mild ones add up after the mean has followed.
_ANOMALY_SURPRISE = 0.4
# An anomalous value counts for its whole step at this ratio, and by the cube of it when nearer.
_FAR_RATIO, _LEAST_FARNESS, _MOST_FARNESS = 5.0, 0.02, 1.5
# The band is two or three times as wide as the usual peak. A wider one is believed.
_BAND_IN_PEAKS = 3.0
_LONGEST_COUNTED_GAP_MS = 10 * MINUTE_MS
# An anomaly that lasts this long is an episode. Each recent episode discounts the next.
_EPISODE_MS, _EPISODE_MEMORY_MS = 5 * MINUTE_MS, WEEK_MS
_SKETCH_MEMORY_MS, _SKETCH_MEMORY_STEPS, _SKETCH_UNIT = 2 * DAY_MS, (512, 4096), 256.0
_REPORT_EVERY_MS = 10 * SECOND_MS
_JUDGED, _WARMING_UP = int(Status.JUDGED), int(Status.WARMING_UP)

UNBORN = np.iinfo(np.int64).min
BASELINE = Schema(
    Field("born_ms", "i8", start=UNBORN),
    Field("last_ms", "i8"),
    Field("started_ms", "i8"),  # when the present anomaly, or run of evidence, began
    Field("reported_ms", "i8", start=UNBORN // 2),
    Field("alerted_ms", "i8", start=UNBORN),
    Field("mean", "f8"),
    Field("lasting_ms", "f4"),
    Field("episodes", "f4"),
    Field("reported_surprise", "f4"),
    Field("block_age", "f4"),  # the share of the present block that has passed
    # Each of these has one entry for the distance from the mean, and one for the forecast.
    Field("usual", "i2", 2, start=_NO_PEAK),
    Field("pending", "i2", 2, start=_NO_PEAK),  # peaks of the present run, not yet counted
    Field("peak", "i2", 2, start=_NO_PEAK),
    Field("peaks", "i2", (2, _BLOCKS), start=_NO_PEAK),
    Field("blocks", "u2"),
    Field("sketch", "i2", SKETCH_SIZE),
)

BORN, DEVIATES = 1, 2
REPORT = np.dtype(
    [
        ("row", np.int64),
        ("what", np.int64),
        ("started_ms", np.int64),
        ("surprise", np.float64),
        ("lasting_ms", np.float64),
        ("sketch", np.int8, SKETCH_SIZE),
    ]
)


@compiled
def weigh_rows(
    baselines: NDArray[Any],
    slots: NDArray[np.int32],
    time_ms: NDArray[np.int64],
    verdicts: NDArray[Any],
    speaks: NDArray[np.bool_],
    reports: NDArray[Any],
) -> int:
    """Learn each row that `speaks`. Fill in a report for each that is news, and count those."""
    count = 0
    for row in range(len(slots)):
        series, verdict, now = baselines[slots[row]], verdicts[row], time_ms[row]
        if verdict["status"] > _WARMING_UP or not speaks[row] or not verdict["newest"]:
            continue
        report = reports[count]
        if series["born_ms"] == UNBORN:
            series["born_ms"] = series["last_ms"] = now
            series["mean"] = verdict["value"]
            report["row"], report["what"] = row, BORN
            count += 1
        elif _weigh(series, verdict, now, report):
            report["row"], report["what"] = row, DEVIATES
            count += 1
    return count


@inner
def _weigh(series: Any, verdict: Any, now: int, report: Any) -> bool:
    step = max(verdict["step_ms"], 1)
    gap = now - series["last_ms"] if now > series["last_ms"] else step
    series["last_ms"], series["born_ms"] = now, min(series["born_ms"], now)
    from_mean = verdict["value"] - series["mean"]
    series["mean"] += from_mean * gap / (gap + max(_MEAN_MS, _MEAN_STEPS * step))
    if not math.isfinite(series["mean"]):
        series["mean"] = verdict["value"]
    if verdict["status"] != _JUDGED:
        _learn_peaks(series, _level(from_mean), _level(from_mean), False, gap, step)
        return False

    residual = verdict["value"] - verdict["expected"]
    levels = _level(from_mean), _level(residual)
    significance = verdict["score"] / verdict["threshold"]
    far = _log_ratio(levels[1], series["usual"][1])
    near = min(_log_ratio(levels[0], series["usual"][0]), far)
    weight = maturity(now - series["born_ms"])
    is_surprising = near >= _LEAST_SURPRISE and significance >= _ORDINARY_SIGNIFICANCE
    surprise = min(near, MOST_SURPRISE) * weight if is_surprising else 0.0
    if verdict["anomaly"]:
        surprise = max(surprise, _ANOMALY_SURPRISE * weight / (1 + series["episodes"]))
    if verdict["anomaly"] or series["lasting_ms"] > 0:
        ratio = min(math.exp(min(far, 10.0)), _BAND_IN_PEAKS * significance)
        _note_length(series, verdict["anomaly"], ratio, gap, step)

    is_news = (surprise > 0 or verdict["anomaly"]) and _is_due(series, surprise, now, step)
    if is_news:
        report["started_ms"], report["surprise"] = series["started_ms"], series["reported_surprise"]
        report["lasting_ms"] = series["lasting_ms"] * weight / (1 + series["episodes"])
        _write_sketch(series, report)
    _learn_peaks(series, levels[0], levels[1], surprise > 0 or verdict["anomaly"], gap, step)
    _learn_sketch(series, math.copysign(math.exp(min(near, 0.5)), residual), now, step)
    return is_news


@inner
def _level(distance: float) -> int:
    """A distance on the scale of the peaks."""
    level = _PEAK_STEPS * math.log2(abs(distance)) if abs(distance) > 0 else -math.inf
    return int(min(max(level, _NO_PEAK), -_NO_PEAK - 1))


@inner
def _log_ratio(level: int, usual: int) -> float:
    return -math.inf if level == _NO_PEAK else (level - usual) * math.log(2) / _PEAK_STEPS


@inner
def _note_length(series: Any, is_anomaly: bool, ratio: float, gap: int, step: int) -> None:
    """Add to the time spent far off. The first value adds nothing, so a blip has no length."""
    lasted = series["lasting_ms"]
    if is_anomaly:
        farness = min(max((ratio / _FAR_RATIO) ** 3, _LEAST_FARNESS), _MOST_FARNESS)
        added = min(farness * min(gap, step, _LONGEST_COUNTED_GAP_MS), _LONGEST_COUNTED_GAP_MS)
        series["lasting_ms"] = lasted + added if lasted > 0 else 1.0
        if lasted == 0:
            series["started_ms"] = series["last_ms"]
    elif lasted > 0:
        # A fault that flickers keeps most of its length.
        series["lasting_ms"] = max(lasted - max(lasted / 4, min(gap, _LONGEST_COUNTED_GAP_MS)), 0)
        if lasted >= _EPISODE_MS > series["lasting_ms"]:
            series["episodes"] += 1


@inner
def _is_due(series: Any, surprise: float, now: int, step: int) -> bool:
    """Whether to report. A fast series reports less often than it sends, unless it gets worse."""
    since = abs(now - series["reported_ms"])
    if since > 2 * hold_ms(step) and series["lasting_ms"] == 0:
        series["started_ms"] = now
    if since < min(_REPORT_EVERY_MS, 3 * step) and surprise <= 1.25 * series["reported_surprise"]:
        return False
    fading = series["reported_surprise"] * max(1 - since / hold_ms(step), 0.0)
    series["reported_ms"], series["reported_surprise"] = now, max(surprise, fading)
    return True


@inner
def _learn_peaks(series: Any, first: int, second: int, is_off: bool, gap: int, step: int) -> None:
    """Keep each block's peaks. A run of evidence counts once it ends, so it cannot hide itself."""
    length_ms = max(_BLOCK_MS, _BLOCK_STEPS * step)
    series["block_age"] += min(gap, 4 * step) / length_ms
    block_ends = series["block_age"] >= 1
    for kind in range(2):
        series["pending"][kind] = max(series["pending"][kind], second if kind else first)
        if block_ends or not is_off:
            series["peak"][kind] = max(series["peak"][kind], series["pending"][kind])
            series["pending"][kind] = _NO_PEAK
        if series["blocks"] == 0:
            series["usual"][kind] = series["peak"][kind]
    if block_ends:
        _end_block(series, length_ms)


@inner
def _end_block(series: Any, length_ms: int) -> None:
    count = min(series["blocks"] + 1, _BLOCKS)
    for kind in range(2):
        peaks = series["peaks"][kind]
        for index in range(count - 1, 0, -1):
            peaks[index] = peaks[index - 1]
        peaks[0], series["peak"][kind] = series["peak"][kind], _NO_PEAK
        series["usual"][kind] = _ranked(peaks, count, int(_PEAK_QUANTILE * count))
    series["blocks"], series["block_age"] = count, 0
    series["episodes"] *= math.exp(-length_ms / max(_EPISODE_MEMORY_MS, _BLOCKS * length_ms))


@inner
def _ranked(peaks: Any, count: int, rank: int) -> int:
    """The peak that has `rank` others below it."""
    found = _NO_PEAK
    for candidate in range(count):
        below = 0
        for other in range(count):
            below += peaks[other] < peaks[candidate]
        if below <= rank:
            found = max(found, peaks[candidate])
    return found


@inner
def _learn_sketch(series: Any, deviation: float, now: int, step: int) -> None:
    """Add to a count sketch of the deviations over time (Charikar, Chen and Farach-Colton, 2002).

    All series of one step hash a moment to the same cell and sign, so the cosine of two sketches
    estimates the correlation of the two series.
    """
    width = max((step + SECOND_MS // 2) // SECOND_MS, 1) * SECOND_MS
    mixed = (now // width % 2_147_483_647) * 1_103_515_245 % 2_147_483_647
    mixed = (mixed * mixed + 12_345) % 2_147_483_647
    cell, sign = (mixed >> 8) % SKETCH_SIZE, 1.0 if (mixed >> 20) & 1 else -1.0
    memory = min(max(_SKETCH_MEMORY_MS / step, _SKETCH_MEMORY_STEPS[0]), _SKETCH_MEMORY_STEPS[1])
    total = series["sketch"][cell] * (1 - SKETCH_SIZE / memory) + sign * deviation * _SKETCH_UNIT
    series["sketch"][cell] = int(min(max(total, -32767.0), 32767.0))


@inner
def _write_sketch(series: Any, report: Any) -> None:
    largest = 1
    for cell in range(SKETCH_SIZE):
        largest = max(largest, abs(series["sketch"][cell]))
    for cell in range(SKETCH_SIZE):
        report["sketch"][cell] = int(127.0 * series["sketch"][cell] / largest)
