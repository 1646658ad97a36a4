"""Made-up series and tables for the methods that look back."""

import itertools

import numpy as np

from stream_detector.core.times import DAY_MS, HOUR_MS, parse_time

MONDAY_MS = parse_time("2024-01-01")


def times(count, step_ms=DAY_MS):
    return MONDAY_MS + np.arange(count) * step_ms


def flagged(analysis):
    return np.flatnonzero(analysis.flagged).tolist()


def traffic(days, step_ms=HOUR_MS, seed=0, noise=0.02):
    """A daily wave with quiet weekends, and noise in proportion."""
    day = np.arange(days * DAY_MS // step_ms) * step_ms / DAY_MS
    shape = (1 + 0.6 * np.sin(2 * np.pi * day)) * np.where(day % 7 >= 5, 0.7, 1)
    return 1000 * shape * np.exp(np.random.default_rng(seed).normal(0, noise, len(day)))


def cube(**sizes):
    """All leaves of some dimensions, whose values are "0", "1" and so on."""
    combinations = itertools.product(*map(range, sizes.values()))
    return [dict(zip(sizes, map(str, cells), strict=True)) for cells in combinations]


def within(leaves, **labels):
    return np.array([labels.items() <= leaf.items() for leaf in leaves])


def write_csv(path, header, rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [header.split(), *rows]))
    return path
