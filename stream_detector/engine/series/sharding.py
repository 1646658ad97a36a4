"""Which shard a series lives on, and which other shards need a copy of its values.

A series lives where its key hashes to. A slice lives with its aggregate, and a bucket with its
histogram. A derived series is computed where its own key hashes to, from copies of its inputs, so
that a new `[[derive]]` table moves no series. Every shard gets a copy of Prometheus's `up`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.config.derive import BUCKET_ENDING
from stream_detector.config.root import Config
from stream_detector.core.batch import Batch, Keys
from stream_detector.core.compiled import compiled, inner
from stream_detector.core.series import Series
from stream_detector.engine.derive.recipes import (
    SUM_ENDING,
    Recipes,
    group_of_output,
)

# A bit of a row's `kind`: the series lives on another shard, and this one does not judge it.
COPY = 128
TARGET_METRIC = "up"

_MOST_REMEMBERED = 500_000
_HASH_BITS = 2**56 - 1
_QUOTE, _BACKSLASH = ord('"'), ord("\\")
_NAME_START = len('["')
_BUCKET, _SUM = (np.frombuffer(e.encode(), np.uint8).copy() for e in (BUCKET_ENDING, SUM_ENDING))


class Routes(NamedTuple):
    """Where the rows of a batch go, in order.

    If some go to several shards, `rows` repeats them, and `kind` replaces the column of that name.
    """

    shards: NDArray[np.int32]
    rows: NDArray[np.int64] | None
    kind: NDArray[np.uint8]


class Sharder:
    """Places series on shards."""

    def __init__(self, config: Config, shards: int | None = None) -> None:
        self._recipes = Recipes(config)
        self._has_dimensions = config.has_dimensions
        self._shards = shards or config.kafka.shards
        metrics = [TARGET_METRIC, *self._recipes.input_metrics]
        self._metrics = np.sort(_names(Keys.of([Series(m, {}).key for m in metrics]))[0])
        # Each distinct list of shards has a number. The first shard in a list is the series' own.
        self._list_of_id: dict[int, int] = {}
        self._lists: dict[tuple[int, ...], int] = {(shard,): shard for shard in range(self._shards)}
        self._tabulate()

    def shards(self, keys: Keys) -> NDArray[np.int32]:
        """The shard on which each series lives."""
        lists = self._lists_of(keys)
        shards: NDArray[np.int32] = self._listed[self._starts[lists]]
        return shards

    def candidates(self, series: Series) -> list[int]:
        """The shards that may hold `series`. A histogram's quantiles live with its mean."""
        mean = group_of_output(series)
        keys = Keys.of([series.key, *([mean.key] if mean else [])])
        return list(dict.fromkeys(self.shards(keys).tolist()))

    def route(self, batch: Batch) -> Routes:
        """The shard of each row, and of each copy."""
        lists = self._lists_of(batch.keys)[batch.series]
        if not len(lists) or lists.max() < self._shards:
            return Routes(lists, None, batch.kind)
        lengths = self._lengths[lists]
        rows = np.repeat(np.arange(len(lists)), lengths)
        turn = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
        kind = batch.kind[rows] | (turn > 0).astype(np.uint8) * np.uint8(COPY)
        return Routes(self._listed[self._starts[lists][rows] + turn], rows, kind)

    def _lists_of(self, keys: Keys) -> NDArray[np.int32]:
        lists = (keys.ids % np.uint64(self._shards)).astype(np.int32)
        if self._has_dimensions:
            chosen = np.arange(len(keys))
        else:
            names, is_special = _names(keys)
            is_special |= (
                self._metrics.take(self._metrics.searchsorted(names), mode="clip") == names
            )
            chosen = np.flatnonzero(is_special)
        if not len(chosen):
            return lists
        if len(self._list_of_id) > _MOST_REMEMBERED:
            self._list_of_id.clear()
        ids, known = keys.ids[chosen].tolist(), self._list_of_id
        for series_id, index in zip(ids, chosen.tolist(), strict=True):
            if series_id not in known:
                shards = self._shards_of(Series.from_key(keys[index]))
                known[series_id] = self._lists.setdefault(shards, len(self._lists))
        if len(self._lists) > len(self._lengths):
            self._tabulate()
        lists[chosen] = np.fromiter(map(known.__getitem__, ids), np.int32, len(ids))
        return lists

    def _shards_of(self, series: Series) -> tuple[int, ...]:
        home, feeds = series.key, self._recipes.feeds(series)
        if place := self._recipes.slice_of(series):
            home = place.aggregate_key
        elif feeds and feeds[-1].recipe.automatic and feeds[-1].bound is not None:
            home = feeds[-1].group
        groups = [feed.group for feed in feeds]
        own, *others = (each % self._shards for each in Keys.of([home, *groups]).ids.tolist())
        if series.metric == TARGET_METRIC:
            others = list(range(self._shards))
        return own, *sorted(set(others) - {own})

    def _tabulate(self) -> None:
        self._lengths = np.array([len(shards) for shards in self._lists])
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._listed = np.array([shard for shards in self._lists for shard in shards], np.int32)


def _names(keys: Keys) -> tuple[NDArray[np.uint64], NDArray[np.bool_]]:
    """A hash of each key's metric, and whether it ends as a part of a histogram does."""
    hashes, is_part = np.empty(len(keys), np.uint64), np.empty(len(keys), np.bool_)
    _scan_names(keys.blob, keys.ends, _BUCKET, _SUM, hashes, is_part)
    return hashes, is_part


@compiled
def _scan_names(blob: Any, ends: Any, bucket: Any, total: Any, hashes: Any, is_part: Any) -> None:
    start = 0
    for index in range(len(ends)):
        position, state, is_escaped = start + _NAME_START, 0, False
        while position < ends[index] and (is_escaped or blob[position] != _QUOTE):
            is_escaped = not is_escaped and blob[position] == _BACKSLASH
            state = (state * 33 + int(blob[position])) & _HASH_BITS
            position += 1
        hashes[index] = state
        is_part[index] = _ends_in(blob, start, position, bucket) or _ends_in(
            blob, start, position, total
        )
        start = ends[index]


@inner
def _ends_in(blob: Any, start: int, end: int, ending: Any) -> bool:
    matched = 0
    while matched < min(len(ending), end - start):
        if blob[end - 1 - matched] != ending[len(ending) - 1 - matched]:
            break
        matched += 1
    return matched == len(ending)
