"""What a series' models expect further ahead."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.detect.forecast import seasons
from stream_detector.detect.forecast.holt_winters import LOCAL_DECAY
from stream_detector.detect.limits import band, noise, tolerance
from stream_detector.detect.readings import reading
from stream_detector.detect.settings import Calendar
from stream_detector.detect.special import match
from stream_detector.detect.special.model import Special
from stream_detector.detect.special.registry import SpecialModels
from stream_detector.detect.state.records import (
    DOWN,
    GROWTH,
    LONG_AGO,
    MONTHLY,
    NON_SEASONAL,
    UP,
    Record,
)

Floats = NDArray[np.float64]


def to_plain(record: Record) -> Any:
    """A copy of a record in plain Python numbers, which are far quicker to read one by one."""
    fields = {}
    for name in record.dtype.names:
        value = record[name]
        if value.dtype.names:
            fields[name] = [to_plain(each) for each in value] if value.shape else to_plain(value)
        else:
            fields[name] = value.tolist()
    return SimpleNamespace(**fields)


def ranked(state: Record) -> list[int]:
    """The models that have made predictions, the most accurate first."""
    tried = [kind for kind, model in enumerate(state.models) if model.count]
    return sorted(tried, key=lambda kind: state.models[kind].error[1]) or [NON_SEASONAL]


def leading(state: Record) -> int:
    """The most accurate of the models that have a level of their own."""
    return next(kind for kind in [*ranked(state), NON_SEASONAL] if kind != MONTHLY)


def forecast(
    state: Record, profile: Record, models: SpecialModels, calendar: Calendar, times_ms: list[int]
) -> tuple[Floats, Floats, Floats]:
    """The expected value and the band at each time, from a state made by `to_plain`."""
    order, rows = ranked(state), []
    specials: list[Special] = []
    known_from_ms = known_until_ms = LONG_AGO
    for time_ms in times_ms:
        if not known_from_ms <= time_ms < known_until_ms:
            visits, known_until_ms = models.covering(calendar, time_ms, None)
            specials, known_from_ms = [models.find(*visit[:2]) for visit in visits], time_ms
        wall_ms = time_ms + calendar.offset(time_ms)[0]
        steps = max((time_ms - state.forecast.learned_ms) / state.clock.step_ms, 1.0)
        kind, slow = _slow_prediction(state, order, wall_ms, steps)
        model = state.models[kind]
        base = slow + model.local[model.choice] * (1 - LOCAL_DECAY) ** (steps - 1)
        base = state.forecast.previous if state.run.is_flat else base
        expected, low, high = _with_specials(state, specials, wall_ms, base)
        down, up = (_reach(state, profile, kind, base, steps, side) for side in (DOWN, UP))
        rows.append((expected, low - down, high + up))
    table = np.array(rows).reshape(-1, 3)
    if state.reading.mode == GROWTH:
        table = _accumulated(state, table, times_ms)
    most = reading.ceiling(state)
    table = np.where(table[:, :1] <= most, np.minimum(table, most), table)
    expected_all, lower, upper = (table if state.reading.has_negatives else np.maximum(table, 0)).T
    return expected_all, lower, upper


def _accumulated(state: Record, rates: Floats, times_ms: list[int]) -> Floats:
    """The levels that rates of growth lead to, if there is no reset. Their errors add as noise."""
    order = np.argsort(times_ms)
    seconds = np.diff(np.array(times_ms)[order], prepend=state.gauge.last_ms) / 1000
    growth = rates[order] * np.maximum(seconds, 0)[:, None]
    expected = state.gauge.last + np.cumsum(growth[:, 0])
    reach = np.sqrt(np.cumsum((growth - growth[:, :1]) ** 2, axis=0))
    levels = np.empty_like(rates)
    levels[order] = expected[:, None] + reach * (0, -1, 1)
    return levels


def _slow_prediction(
    state: Record, order: list[int], wall_ms: int, steps: float
) -> tuple[int, float]:
    """By the most accurate model that knows this time."""
    for kind in order:
        model, season = state.models[kind], 0.0
        if kind != NON_SEASONAL:
            _, visits, season = seasons.look_up(state, kind, wall_ms)
            if visits <= seasons.UNSEEN:
                continue
        if kind == MONTHLY:
            others = [other for other in order if other != MONTHLY]
            return kind, _slow_prediction(state, others, wall_ms, steps)[1] + season
        # The trend fades out over about the time that it took to learn.
        memory_steps = min(
            1 / (model.trend_share * state.forecast.level_rate), state.clock.times_seen
        )
        trend_steps = memory_steps * -math.expm1(-steps / memory_steps)
        return kind, model.level + model.trend * state.clock.step_ms * trend_steps + season
    return NON_SEASONAL, state.models[NON_SEASONAL].level


def _with_specials(
    state: Record, specials: list[Special], wall_ms: int, base: float
) -> tuple[float, float, float]:
    """The expected value, and the least and greatest that some model expects."""
    expected = low = high = base
    for special in specials:
        if special.occurrences:
            expected = special.expected(base)
        elif special.origin == "special_day" and not special.misses:
            expected = match.weekend_prediction(state, wall_ms, match.SUNDAY, base)
        low, high = min(low, expected), max(high, expected)
    return expected, low, high


def _reach(
    state: Record, profile: Record, kind: int, base: float, steps: float, side: int
) -> float:
    """Half the band: the next value's, widened by all that the local level and the level may do."""
    near, far = (
        max(sigmas * state.noise.scale[n], state.peaks.limit[n][side], noise.floor(state, base))
        for n, sigmas in enumerate((noise.SIGMAS, noise.SLOW_SIGMAS))
    )
    weight = profile.local_weights[state.models[kind].choice]
    wandered = math.sqrt(steps - 1) * state.forecast.level_rate * math.hypot(near, far)
    reach = math.hypot(band.widened(near, far, weight, steps - 1), wandered)
    return float(tolerance.caution(state, profile) * reach + state.tolerance.margin)
