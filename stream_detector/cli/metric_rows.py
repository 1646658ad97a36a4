"""From all that a file holds to the one metric that `analyze` looks at."""

import numpy as np

from stream_detector.analysis.fit import Floats, Integers, usable
from stream_detector.analysis.leaves import LeafRows
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.text import suggestion
from stream_detector.core.times import SECOND_MS


def metric_rows(batch: Batch, metric: str | None, per: str | None) -> tuple[str, LeafRows]:
    """A title, and the rows of `metric` (or of the only one) with those of its denominator."""
    series = [Series.from_key(batch.keys[index]) for index in range(len(batch.keys))]
    names = sorted({series[index].metric for index in np.unique(batch.series).tolist()})
    others = [name for name in names if name != per]
    for name in filter(None, (per, metric if len(others) > 1 else None)):
        if name not in names:
            hint = suggestion(name, names)
            raise InputError(f"no metric is called {name!r:.60} among {names!r:.300}{hint}")
    if len(others) != 1 and metric not in others:
        raise InputError(f"the file holds the metrics {names!r:.300}: pick one with --metric")
    metric = metric if metric and metric in others else others[0]

    numbers: dict[bytes, int] = {}
    leaf_of = np.full(len(series), -1)
    for index, one in enumerate(series):
        if one.metric in (metric, per):
            leaf_of[index] = numbers.setdefault(Series("", one.labels).key, len(numbers))
    leaves = [Series.from_key(key).labels for key in numbers]
    is_per = np.array([one.metric == per for one in series])[batch.series]
    rows = np.flatnonzero(leaf_of[batch.series] >= 0)
    leaf, is_per = leaf_of[batch.series[rows]], is_per[rows]
    time_ms, value = batch.time_ms[rows], usable(batch.value[rows])
    counter = np.flatnonzero(batch.counter[rows] & ~np.isnan(value))
    value[counter] = _rates((2 * leaf + is_per)[counter], time_ms[counter], value[counter])

    title = f"{metric} per {per}" if per else f"{metric} a second" if len(counter) else metric
    title = str(Series(title, leaves[0])) if len(leaves) == 1 else title
    if per is None:
        return title, LeafRows(leaves, leaf, time_ms, value)
    return title, LeafRows(leaves, leaf, time_ms, value * ~is_per, value * is_per)


def _rates(series: Integers, time_ms: Integers, totals: Floats) -> Floats:
    """Counters' increase a second. A counter that fell was reset, and the rate there is unknown."""
    order = np.argsort(series, kind="stable")
    rise, elapsed_ms = np.diff(totals[order]), np.diff(time_ms[order])
    known = (np.diff(series[order]) == 0) & (rise >= 0) & (elapsed_ms > 0)
    rates = np.full(len(totals), np.nan)
    rates[order[1:][known]] = rise[known] / elapsed_ms[known] * SECOND_MS
    return rates
