"""Made-up fleets of noisy daily waves, with faults, for tests and benchmarks."""

import numpy as np

from stream_detector.config.base import validated
from stream_detector.config.root import Config
from stream_detector.core.batch import Batch, Keys
from stream_detector.core.times import DAY_MS, MINUTE_MS, WEEK_MS
from stream_detector.engine.replay import Replay
from tests.support.evidence import START


class Fleet:
    """A column of values for each series. Times are minutes from START."""

    def __init__(self, series, days, step=5, seed=0, noise=0.02, blips_a_week=0.0):
        rng = np.random.default_rng(seed)
        self.series = list(series)
        self.minutes = np.arange(0, days * DAY_MS / MINUTE_MS, step)
        shape = len(self.minutes), len(self.series)
        wave = np.sin(2 * np.pi * self.minutes[:, None] * MINUTE_MS / DAY_MS)
        self.values = 100 * (1 + wave * rng.uniform(0, 0.4, shape[1]))
        self.values *= rng.normal(1, noise, shape)
        self.values[rng.random(shape) < blips_a_week * step * MINUTE_MS / WEEK_MS] *= 2.5

    def scale(self, first, length, factor, *metrics, **labels):
        """Multiply some series for a while. NaN makes them silent."""
        rows = (self.minutes >= first) & (self.minutes < first + length)
        columns = [
            labels.items() <= series.labels.items() and (not metrics or series.metric in metrics)
            for series in self.series
        ]
        self.values[np.ix_(rows, columns)] *= factor
        return self

    def batch(self):
        rows, columns = np.nonzero(~np.isnan(self.values))
        return Batch(
            Keys.of([series.key for series in self.series]),
            columns.astype(np.int32),
            START + (self.minutes[rows] * MINUTE_MS).astype(np.int64),
            self.values[rows, columns],
            np.zeros(len(rows), np.uint8),
        )

    def messages(self, changes=(), silence=False, **settings):
        replay = Replay(validated(Config, settings), self.batch(), changes, silence)
        return [message for outcome in replay for message in outcome.messages]

    def pages(self, *arguments, **settings):
        messages = self.messages(*arguments, **settings)
        return [b for topic, b in messages if topic == "situations" and b["status"] == "firing"]
