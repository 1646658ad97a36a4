"""The series of one shard. Each has a slot: its index in every array of state."""

import heapq
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import Subject
from stream_detector.config.base import Match
from stream_detector.config.metrics import MetricSettings
from stream_detector.config.root import Config
from stream_detector.core.batch import COUNTER, DECLARED, Keys
from stream_detector.core.errors import RunError
from stream_detector.core.series import Series
from stream_detector.core.store import Changes, Store
from stream_detector.core.units import unit_of
from stream_detector.detect.bank import ModelBank
from stream_detector.detect.verdicts import NO_INCIDENT
from stream_detector.engine.derive.recipes import Recipes, Slice, bound_of
from stream_detector.engine.series.activity import PAGE_SLOTS, SCHEMA, unpack_activity
from stream_detector.engine.series.index import NO_SLOT, SlotIndex
from stream_detector.engine.series.policy import Policy
from stream_detector.engine.series.sharding import TARGET_METRIC

NEVER_SILENT = -1

# What the configuration says about a series, in a form fit for whole columns. It is not saved.
_TRAITS = np.dtype(
    [
        ("id", np.uint64),
        ("silence_ms", np.int64),  # 0 where the series' rhythm decides, or NEVER_SILENT
        ("metric", np.uint32),  # a checksum of its name, to group rows by
        ("in_use", np.bool_),
        ("plain", np.bool_),  # its values are judged, and serve nothing else
        ("ignored", np.bool_),
        ("set_kind", np.uint8),  # as a row's kind: what the settings say of its type, or 0
        ("declared_kind", np.uint8),  # and what its metric's metadata says
        ("total", np.bool_),  # the sum over its metric's dimensions
        ("windowed", np.bool_),
        ("slice", np.bool_),
        ("rolled_up", np.bool_),
    ],
    align=True,
)
_BLANK = SCHEMA.blank().view(np.uint8)
_SERIES_PAGE, _MODELS_PAGE = b"s/", b"m/"


class Catalog:
    """Keys, settings, activity and models by slot, saved in pages of consecutive slots."""

    def __init__(self, config: Config, store: Store) -> None:
        self.policy = Policy(config, store)
        self._defaults = config.defaults
        self.recipes = Recipes(config)
        self.models = ModelBank()
        self.keys: list[bytes] = []  # empty where a slot is free
        self.settings: list[MetricSettings] = []
        self.aggregations: dict[int, Slice] = {}
        self.per_metric: Counter[str] = Counter()
        self.activity = SCHEMA.blank(0)
        self.traits = np.zeros(0, _TRAITS)
        self.changed_pages = np.zeros(0, np.bool_)
        # Whether any series has had such settings. Most shards can skip those steps whole.
        self.has_windows = self.has_rollups = False
        self.removals = 0
        self.revision = 0  # rises whenever the settings of any series may have changed
        self._stamped_pages: set[int] = set()
        self._free: list[int] = []
        self._index = SlotIndex()
        self._load(store)

    def __len__(self) -> int:
        return len(self.keys) - len(self._free)

    def find(self, ids: NDArray[np.uint64]) -> NDArray[np.int32]:
        """The slot of each series id, or NO_SLOT."""
        return self._index.find(ids)

    def slot_of_id(self, series_id: int) -> int | None:
        """The slot of one series id."""
        return self._index.get(series_id)

    def slot_of(self, key: bytes) -> int | None:
        """The slot of one series key."""
        return self.slot_of_id(id_of(key))

    def series(self, slot: int) -> Series:
        """The series in a slot."""
        return Series.from_key(self.keys[slot])

    def subject(self, slot: int) -> Subject:
        """The series in a slot, as alerting knows it."""
        series_id = int(self.traits["id"][slot])
        settings = self.settings[slot]
        return Subject(
            self.series(slot), self.keys[slot], series_id, settings.timezone, settings.for_ or 0
        )

    def quiet_ms(self, slot: int, now_ms: int) -> int:
        """How long it is, at a tick, since a series' last value arrived."""
        return max(now_ms - int(self.activity["arrived_ms"][slot]), 0)

    def unit(self, slot: int) -> str:
        """The unit of a series' values, as they arrive."""
        metric = self.series(slot).metric
        return unit_of(metric, self.settings[slot].unit or self.policy.declared_unit(metric))

    def is_plain(self, slots: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Whether each is the slot of a series whose values are judged and serve nothing else."""
        if not len(self.traits):
            return np.zeros(len(slots), np.bool_)
        plain: NDArray[np.bool_] = self.traits["plain"][slots] & (slots != NO_SLOT)
        return plain

    def is_ignored(self, series: Series, settings: MetricSettings) -> bool:
        """Whether a series goes unjudged. A bucket does, unless the configuration asks for it."""
        if settings.ignore is not None or bound_of(series) is None:
            return bool(settings.ignore)
        return not (self.recipes.dimensions_of(series) or self.policy.has_rule_on_buckets(series))

    def kinds_of(self, series: Series, settings: MetricSettings) -> tuple[int, int]:
        """What the settings, and what its metric's metadata, say of a series' type."""
        says = settings.counter, self.policy.is_declared_counter(series.metric)
        set_kind, declared = (0 if each is None else DECLARED | COUNTER * each for each in says)
        return set_kind, declared

    def slots_of_metrics(self, metrics: set[str]) -> list[int]:
        """The slots of all series of these metrics."""
        heads = {Series(metric, {}).key[:-3] for metric in metrics if metric in self.per_metric}
        keys = enumerate(self.keys if heads else ())
        return [slot for slot, key in keys if key[: key.find(b'",{') + 2] in heads]

    def reconfigure(self, slots: Iterable[int]) -> list[int]:
        """Give these series the settings now in force. Returns those that are newly ignored."""
        self.revision += 1
        ignored = []
        for slot in slots:
            was_ignored, before = self.traits["ignored"][slot], self.settings[slot]
            self._describe(slot, self.series(slot), int(self.traits["id"][slot]))
            if self.settings[slot] is not before:
                self.models.configure(slot, self.settings[slot])
                self.touch(slot)
            if self.traits["ignored"][slot] and not was_ignored:
                ignored.append(slot)
        return ignored

    def add(self, series: Series, series_id: int) -> int:
        """Give a new series the lowest free slot, and blank models."""
        slot = heapq.heappop(self._free) if self._free else self._append_slot()
        self._enter(slot, series, series_id)
        self.reset(slot)
        return slot

    def reset(self, slot: int) -> None:
        """Forget all that was learned in a slot."""
        self.activity[slot : slot + 1].view(np.uint8)[:] = _BLANK
        self.models.open(slot, self.settings[slot])
        self.touch(slot)

    def remove(self, slots: list[int]) -> None:
        """Free these slots."""
        self._index.remove(self.traits["id"][slots].tolist())
        for slot in slots:
            metric = self.series(slot).metric
            self.per_metric[metric] -= 1
            if not self.per_metric[metric]:
                del self.per_metric[metric]
            self.aggregations.pop(slot, None)
            self.keys[slot], self.settings[slot] = b"", self._defaults
            self.traits[slot] = 0
            self.reset(slot)
            heapq.heappush(self._free, slot)
            self.removals += 1

    def end_model_incident(self, slot: int) -> None:
        """Tell a slot's models that their incident is over."""
        self.models.end_incident(slot)
        self.activity["incident_ms"][slot] = NO_INCIDENT
        self.touch(slot)

    def touch(self, slot: int) -> None:
        """Note that a slot's models have changed."""
        self.changed_pages[slot // PAGE_SLOTS] = True

    def touch_activity(self, slots: NDArray[Any]) -> None:
        """Note that these slots' activity has changed, and their models have not."""
        self._stamped_pages.update(np.flatnonzero(np.bincount(slots // PAGE_SLOTS)).tolist())

    def save_pieces(self) -> Iterator[Changes]:
        """The state pages that changed since the last save, one at a time."""
        for page in sorted(self._stamped_pages.union(np.flatnonzero(self.changed_pages).tolist())):
            first, name = page * PAGE_SLOTS, page.to_bytes(4)
            keys = self.keys[first : first + PAGE_SLOTS]
            activity = SCHEMA.pack(self.activity[first : first + len(keys)])
            changes: Changes = {_SERIES_PAGE + name: b"\n".join(keys) + b"\0" + activity}
            if self.changed_pages[page]:
                changes[_MODELS_PAGE + name] = self.models.dump(first, len(keys))
            yield changes
        self.changed_pages[:] = False
        self._stamped_pages.clear()

    def _load(self, store: Store) -> None:
        pages = len(list(store.keys(_SERIES_PAGE)))
        self._make_room(pages)
        for page in range(pages):
            series_page = store.get(_SERIES_PAGE + page.to_bytes(4))
            models_page = store.get(_MODELS_PAGE + page.to_bytes(4))
            if series_page is None or models_page is None:
                raise RunError(f"the saved state lacks page {page} of its series")
            names, _, activity = series_page.partition(b"\0")
            keys = names.split(b"\n")
            slots = [self._append_slot() for _ in keys]
            self.activity[slots[0] : slots[-1] + 1] = unpack_activity(activity)
            self.models.load(slots[0], models_page)
            for slot, key, series_id in zip(slots, keys, Keys.of(keys).ids.tolist(), strict=True):
                if key:
                    self._enter(slot, Series.from_key(key), series_id)
                else:
                    self._free.append(slot)
                self.models.configure(slot, self.settings[slot])

    def _make_room(self, pages: int) -> None:
        self.changed_pages = _grown(self.changed_pages, pages)
        self.activity = _grown(self.activity, pages * PAGE_SLOTS)
        self.traits = _grown(self.traits, pages * PAGE_SLOTS)

    def _append_slot(self) -> int:
        slot = len(self.keys)
        if slot == len(self.activity):
            self._make_room(len(self.changed_pages) * 5 // 4 + 1)
        self.keys.append(b"")
        self.settings.append(self._defaults)
        return slot

    def _enter(self, slot: int, series: Series, series_id: int) -> None:
        self._describe(slot, series, series_id)
        self.keys[slot] = series.key
        self.per_metric[series.metric] += 1
        self._index.add(series_id, slot)

    def _describe(self, slot: int, series: Series, series_id: int) -> None:
        settings = self.settings[slot] = self.policy.settings_for(series)
        if place := self.recipes.slice_of(series):
            self.aggregations[slot] = place
        adds_up = settings.window is not None and settings.window_function != "mean"
        is_total = not place and bool(self.recipes.dimensions_of(series))
        is_ignored = self.is_ignored(series, settings)
        is_input = self.recipes.may_feed(series.metric) or series.metric == TARGET_METRIC
        set_kind, declared_kind = self.kinds_of(series, settings)
        # A slice's aggregate goes silent in its place, and an empty window is a zero.
        can_be_silent = settings.silence and not (place or adds_up or is_ignored)
        self.has_windows |= settings.window is not None
        self.has_rollups |= bool(settings.rollups)
        self.traits[slot] = (
            series_id,
            (settings.silence_after or 0) if can_be_silent else NEVER_SILENT,
            zlib.crc32(series.metric.encode()),
            True,
            not (is_ignored or is_input or is_total),
            is_ignored,
            DECLARED if adds_up or is_total else set_kind,
            declared_kind,
            is_total,
            settings.window is not None and not (is_total or is_ignored),
            place is not None,
            bool(settings.rollups) and not place,
        )


class Selection:
    """Which slots a match covers. Each slot is tested once, when it is first asked about."""

    _UNKNOWN, _OUT, _IN = range(3)

    def __init__(self, catalog: Catalog, match: Match) -> None:
        self._catalog = catalog
        self._match = match
        self._answers = np.zeros(0, np.uint8)
        self._removals = catalog.removals

    def covers(self, slots: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Whether the match covers each of `slots`."""
        catalog = self._catalog
        if self._removals != catalog.removals:  # a slot may hold another series now
            self._answers[:], self._removals = self._UNKNOWN, catalog.removals
        if len(self._answers) < len(catalog.keys):
            self._answers = _grown(self._answers, len(catalog.activity))
        for slot in set(slots[self._answers[slots] == self._UNKNOWN].tolist()):
            covered = self._match.covers(catalog.series(slot))
            self._answers[slot] = self._IN if covered else self._OUT
        return np.equal(self._answers[slots], self._IN)


def id_of(key: bytes) -> int:
    """The id of one series key."""
    return int(Keys.of([key]).ids[0])


def _grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    grown = np.zeros(length, array.dtype)
    grown.view(np.uint8)[: array.nbytes] = array.view(np.uint8)
    return grown
