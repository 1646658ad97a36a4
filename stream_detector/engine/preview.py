"""What an override would have made of a series' kept values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.incidents import breaks_run
from stream_detector.config.metrics import MetricSettings
from stream_detector.controls import Override
from stream_detector.core.times import HOUR_MS
from stream_detector.engine.engine import Engine

_RESOLVE_STEPS = 12


class Preview(NamedTuple):
    """The kept values with the bands and anomalies that they would have had."""

    time_ms: NDArray[np.int64]
    value: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    anomaly: NDArray[np.bool_]
    anomalies_before: int
    anomalies_after: int
    alerts_before: int
    alerts_after: int


def preview(
    engine: Engine, key: bytes, override: Override, start_ms: int, end_ms: int
) -> Preview | None:
    """Hold the kept values against their kept bands, scaled by the change in sensitivity.

    This is an estimate: the models are not run again, though they would have learned a little
    differently. None if the shard does not hold the series.
    """
    catalog, history = engine.state.catalog, engine.state.history
    if (slot := catalog.slot_of(key)) is None or history is None:
        return None
    before = catalog.settings[slot]
    after = catalog.policy.settings_with(catalog.series(slot), override)
    rows = history.read(slot, start_ms, end_ms)
    time_ms, value, expected = rows["time_ms"], rows["value"], rows["expected"]
    scale = before.sensitivity / after.sensitivity
    lower, upper = (expected + (rows[edge] - expected) * scale for edge in ("lower", "upper"))
    if (value >= 0).all():
        lower = np.where(rows["lower"] >= 0, np.maximum(lower, 0), lower)
    was_outside = (value < rows["lower"]) | (value > rows["upper"])
    is_outside = (value < lower) | (value > upper)
    # An anomaly inside its band was found in several values together. It stands while the limits
    # grow no wider. A value outside that was no anomaly was excused, unless by its direction.
    anomaly = rows["anomaly"] & (is_outside | (scale <= 1))
    anomaly |= is_outside & (~was_outside | ~_is_watched(before, value, expected))
    anomaly &= _is_watched(after, value, expected) & (not after.ignore)
    step_ms = int(catalog.activity["step_ms"][slot])
    counts = int(rows["anomaly"].sum()), int(anomaly.sum())
    alerts = (
        _alerts(time_ms[rows["anomaly"]], step_ms, before),
        _alerts(time_ms[anomaly], step_ms, after),
    )
    return Preview(time_ms, value, lower, upper, anomaly, *counts, *alerts)


def _is_watched(
    settings: MetricSettings, value: NDArray[np.float64], expected: NDArray[np.float64]
) -> NDArray[np.bool_]:
    watches = np.where(value > expected, settings.direction != "down", settings.direction != "up")
    return watches & (np.maximum(np.abs(value), np.abs(expected)) >= settings.min_volume)


def _alerts(times_ms: NDArray[np.int64], step_ms: int, settings: MetricSettings) -> int:
    """How many incidents these anomalies make that last long enough to alert."""
    quiet_ms = settings.resolve_after or min(_RESOLVE_STEPS * step_ms, HOUR_MS)
    alerts, has_fired, run_ms, last_ms = 0, False, 0, None
    for time_ms in times_ms.tolist():
        if last_ms is None or time_ms - last_ms > max(quiet_ms, step_ms):
            has_fired, run_ms = False, time_ms
        elif breaks_run(time_ms - last_ms, step_ms):
            run_ms = time_ms
        if not has_fired and time_ms - run_ms >= (settings.for_ or 0):
            alerts, has_fired = alerts + 1, True
        last_ms = time_ms
    return alerts
