"""A range query's answer as a batch of values."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.sources.prometheus import Query
from stream_detector.core.batch import COUNTER, DECLARED, STALE, Batch, Keys
from stream_detector.core.selectors import NAME_LABEL
from stream_detector.core.series import Series
from stream_detector.sources.metrics.client import QueryError

_RATE = re.compile(r"\b(i?rate|increase|i?delta|deriv|histogram_quantile)\s*\(")
_PARTS_OF_A_DISTRIBUTION = ("_count", "_sum", "_bucket")
_MAX_NAME_CHARACTERS = 200


class Window(NamedTuple):
    """The multiples of `step_ms` from `start_ms` to `end_ms`, both included."""

    start_ms: int
    end_ms: int
    step_ms: int


class Result(NamedTuple):
    """A query's values, the metrics that they belong to, and how many series there were."""

    batch: Batch
    metrics: set[str]
    series: int


def needs_types(matrix: list[Any]) -> bool:
    """Whether some series are as they were scraped, so that a declared type holds for them."""
    labels = (entry.get("metric") for entry in matrix if isinstance(entry, dict))
    return any(isinstance(given, dict) and NAME_LABEL in given for given in labels)


def read_matrix(
    matrix: list[Any],
    query: Query,
    window: Window,
    labels: Mapping[str, str],
    types: Mapping[str, str],
) -> Result:
    """The values within `window`. Earlier ones serve only to tell which series have ended."""
    try:
        return _read(matrix, query, window, labels, types)
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError):
        raise QueryError("the answer's series are not in Prometheus's form") from None


def _read(
    matrix: list[Any],
    query: Query,
    window: Window,
    added: Mapping[str, str],
    types: Mapping[str, str],
) -> Result:
    keys: dict[bytes, None] = {}
    metrics, times, values, kinds = set(), [], [], []
    for entry in matrix:
        labels = {name: str(value) for name, value in entry["metric"].items()}
        own_name = labels.pop(NAME_LABEL, "")
        series = Series(query.metric or own_name or _text_as_name(query), {**labels, **added})
        if "values" not in entry and "histograms" in entry:
            raise QueryError("it gives native histograms: ask for histogram_quantile() of them")
        if series.key in keys:
            raise QueryError(f"two of its series would both be {series!s:.200}: give no metric")
        keys[series.key] = None
        metrics.add(series.metric)
        time_ms, value = _points(entry["values"], window, query.transient)
        times.append(time_ms)
        values.append(value)
        kinds.append(_kind(series.metric, own_name, query, types))
    if not keys:
        return Result(Batch.of([]), metrics, 0)
    index = np.repeat(np.arange(len(keys), dtype=np.int32), [len(part) for part in times])
    columns = np.concatenate(times), np.concatenate(values), np.array(kinds, np.uint8)[index]
    return Result(Batch(Keys.of(list(keys)), index, *columns), metrics, len(keys))


def _text_as_name(query: Query) -> str:
    return query.name[:_MAX_NAME_CHARACTERS]


def _points(
    pairs: list[Any], window: Window, transient: bool
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    time_ms = np.array([round(float(pair[0]) * 1000) for pair in pairs], np.int64)
    value = np.array([float(pair[1]) for pair in pairs], np.float64)
    value[~np.isfinite(value)] = np.nan
    if transient:
        # As Prometheus does for a recording rule: a stale marker at the first step without a value.
        ends = np.setdiff1d(time_ms + window.step_ms, time_ms)
        time_ms = np.concatenate([time_ms, ends])
        value = np.concatenate([value, np.full(len(ends), STALE)])
    # A server that caches may answer for a wider range than it was asked for.
    wanted = (time_ms >= window.start_ms) & (time_ms <= window.end_ms)
    return time_ms[wanted], value[wanted]


def _kind(metric: str, own_name: str, query: Query, types: Mapping[str, str]) -> int:
    """Whether the series is cumulative: by its declared type, by the query, or by its name."""
    if not own_name and _RATE.search(query.query):
        return DECLARED
    declared = types.get(own_name)
    if declared in ("counter", "gauge"):
        return DECLARED | COUNTER * (declared == "counter")
    is_part = own_name.endswith(_PARTS_OF_A_DISTRIBUTION)
    if is_part and types.get(own_name.rpartition("_")[0]) in ("histogram", "summary"):
        return DECLARED | COUNTER
    return COUNTER * (is_part or (own_name or metric).endswith("_total"))
