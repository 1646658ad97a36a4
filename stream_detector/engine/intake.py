"""From a batch to the rows to judge: without copies and ignored series, and with derived values."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_detector.core.batch import COUNTER, DECLARED, Batch, Keys, is_stale
from stream_detector.core.series import Series
from stream_detector.engine.derive.deriver import Derived, Deriver, Input
from stream_detector.engine.derive.recipes import Feed
from stream_detector.engine.rows import NO_ROWS, Rows
from stream_detector.engine.series.admission import Admission, Candidates
from stream_detector.engine.series.catalog import Catalog, id_of
from stream_detector.engine.series.index import NO_SLOT
from stream_detector.engine.series.sharding import COPY, TARGET_METRIC
from stream_detector.engine.series.targets import Targets

_MOST_PLANS = 200_000
_TYPE_BITS = COUNTER | DECLARED


class Taken(NamedTuple):
    """Rows to judge, the derived ones by slot and time, and the input rows turned away."""

    rows: Rows
    derived: dict[tuple[int, int], Derived]
    refused: list[tuple[int, str]]


class _Plan(NamedTuple):
    """What to do with the values of a series that is not simply judged."""

    is_ignored: bool = False
    feeds: tuple[Feed, ...] = ()
    target: bytes | None = None
    set_kind: int = 0
    declared_kind: int = 0


_JUDGE_ONLY = _Plan()


class Intake:
    """The first step of a batch. Shard `number` of `shards` derives only the series it holds."""

    def __init__(
        self,
        catalog: Catalog,
        admission: Admission,
        deriver: Deriver,
        targets: Targets,
        counts: Counter[str],
        shard: tuple[int | None, int],
    ) -> None:
        self._catalog, self._admission, self._counts = catalog, admission, counts
        self._deriver, self._targets = deriver, targets
        self._number, self._shards = shard
        self._plans: dict[int, _Plan] = {}
        self._revision, self._may_ignore = catalog.revision, catalog.policy.ignores_any()

    def take(self, batch: Batch, inputs: NDArray[np.uint64]) -> Taken:
        """The rows that a batch gives. New series get their slots in the order of their rows."""
        catalog = self._catalog
        by_key = catalog.find(batch.keys.ids)
        slots = by_key[batch.series]
        rows = Rows(np.arange(len(batch)), slots, batch.time_ms, batch.value, batch.kind, inputs)
        is_plain = catalog.is_plain(by_key)
        if is_plain.all() and batch.kind.max(initial=0) <= _TYPE_BITS:
            self._counts["values"] += len(batch)
            return Taken(rows, {}, [])
        plans = self._plans_for(batch.keys, np.flatnonzero(~is_plain))
        is_own = batch.kind < COPY
        is_ignored = _mask(len(by_key), [n for n, plan in plans.items() if plan.is_ignored])
        is_judged = is_own & ~is_ignored[batch.series]
        rows = rows._replace(kind=batch.kind & np.uint8(_TYPE_BITS))
        derived = self._derive(rows, batch.series, plans, len(by_key))
        own = Candidates(rows.select(is_judged), batch.series[is_judged], batch.keys)
        taken = self._admit([own], derived)
        self._counts["values"] += int(is_own.sum()) - sum(is_own[row] for row, _ in taken.refused)
        self._counts["ignored"] += int(is_own.sum() - is_judged.sum())
        return taken

    def take_derived(self, derived: list[Derived]) -> Taken:
        """The rows of derived values."""
        return self._admit([], derived)

    def _admit(self, parts: list[Candidates], derived: list[Derived]) -> Taken:
        if not (parts or derived):
            return Taken(NO_ROWS, {}, [])
        if derived:
            keys = Keys.of([each.key for each in derived])
            found = self._catalog.find(keys.ids)
            plans = self._plans_for(keys, np.flatnonzero(~self._catalog.is_plain(found)))
            kept = np.flatnonzero(~_mask(len(keys), [n for n in plans if plans[n].is_ignored]))
            made = Rows.of([(d.origin, 0, d.time_ms, d.value, d.kind, d.inputs) for d in derived])
            made = made._replace(slots=found).select(kept)
            parts = [*parts, Candidates(made, kept.astype(np.int32), keys)]
        refused = self._admission.admit_all(parts)
        self._counts["refused"] += len(refused)
        sources = {}
        if derived:
            pairs = zip(parts[-1].rows.slots.tolist(), parts[-1].series.tolist(), strict=True)
            made_of = [(slot, derived[n]) for slot, n in pairs if derived[n].recent]
            sources = {(slot, each.time_ms): each for slot, each in reversed(made_of)}
        rows = [part.rows.select(part.rows.slots != NO_SLOT) for part in parts]
        return Taken(rows[0].merged(rows[1]) if len(rows) > 1 else rows[0], sources, refused)

    def _derive(
        self, rows: Rows, series: NDArray[np.int32], plans: dict[int, _Plan], keys: int
    ) -> list[Derived]:
        wanted = _mask(keys, [n for n, plan in plans.items() if plan.feeds or plan.target])[series]
        rows, derived = rows.select(wanted), []
        columns = series[wanted], is_stale(rows.value), rows.origin, *rows[2:]
        for index, is_marker, origin, time_ms, value, kind, inputs in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            _, feeds, target, set_kind, declared_kind = plans[index]
            if target:
                self._targets.note(target, time_ms, value)
            known_kind = set_kind or (kind if kind & DECLARED else declared_kind or kind)
            row = Input(origin, time_ms, value, known_kind, inputs)
            for feed in feeds:
                if is_marker:
                    derived += self._deriver.end(feed, origin, time_ms)
                else:
                    derived += self._deriver.take(feed, row)
        return derived

    def _plans_for(self, keys: Keys, indices: NDArray[Any]) -> dict[int, _Plan]:
        if self._revision != self._catalog.revision or len(self._plans) > _MOST_PLANS:
            self._plans, self._revision = {}, self._catalog.revision
            self._may_ignore = self._catalog.policy.ignores_any()
        plans = {}
        for index, series_id in zip(indices.tolist(), keys.ids[indices].tolist(), strict=True):
            if (plan := self._plans.get(series_id)) is None:
                plan = self._plans[series_id] = self._plan(keys[index])
            plans[index] = plan
        return plans

    def _plan(self, key: bytes) -> _Plan:
        catalog, series = self._catalog, Series.from_key(key)
        target = key if series.metric == TARGET_METRIC else None
        if not (self._may_ignore or target or catalog.recipes.may_feed(series.metric)):
            return _JUDGE_ONLY
        settings = catalog.policy.settings_for(series)
        feeds = tuple(
            feed
            for feed in catalog.recipes.feeds(series)
            if not (feed.recipe.automatic and feed.bound is not None and settings.ignore)
            and (self._number is None or id_of(feed.group) % self._shards == self._number)
        )
        is_ignored = catalog.is_ignored(series, settings)
        if not (is_ignored or feeds or target):
            return _JUDGE_ONLY
        return _Plan(is_ignored, feeds, target, *catalog.kinds_of(series, settings))


def _mask(length: int, chosen: list[int]) -> NDArray[np.bool_]:
    mask = np.zeros(length, np.bool_)
    mask[chosen] = True
    return mask
