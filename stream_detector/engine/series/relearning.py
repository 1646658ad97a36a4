"""Lets live series learn from history that arrives after they have.

A model takes values only in time order. So the values that the live model finds late train a second
one, while the first goes on judging. When the history stops, the second model catches up on the
values that the shard has kept since, and takes over.
"""

import base64
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_detector.alerting.findings import MODELS, notice
from stream_detector.alerting.incidents import incident_key
from stream_detector.config.base import Match
from stream_detector.controls import Relearn, Tick
from stream_detector.core.documents import Codec, Documents, as_json
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Message, stable_id
from stream_detector.core.store import Store
from stream_detector.core.times import HOUR_MS, LATEST_MS, MINUTE_MS, SECOND_MS, format_time
from stream_detector.detect.bank import ModelBank
from stream_detector.detect.verdicts import Status, Verdicts
from stream_detector.engine.checks.resolution import Resolution
from stream_detector.engine.events import Events
from stream_detector.engine.history import History
from stream_detector.engine.rows import Judged, Rows
from stream_detector.engine.series.catalog import Catalog

MOST_REQUESTS = 10_000
# Each takes as much memory as a series. The history of further series is skipped, and reported.
MOST_LEARNERS = 4000
# A request lapses when no history has come for this long.
_REQUEST_MS = HOUR_MS
_HISTORY_ENDS_AFTER_MS = MINUTE_MS
# Catching up holds the event loop, so a tick does only this many series.
_MOST_PER_TICK = 200


@dataclass
class _Request:
    match: Match
    arrived_ms: int | None = None


@dataclass
class _Learner:
    """A second model. `live` is its series' newest live reading, which a counter goes on from."""

    first_ms: int
    last_ms: int
    values: int = 0
    arrived_ms: int | None = None
    live: tuple[int, float] | None = None
    models: str = ""
    slot: int = -1


_LEARNER_CODEC = as_json(_Learner)


class Relearning:
    """The requests to relearn, and the second models that are being trained."""

    def __init__(
        self,
        catalog: Catalog,
        events: Events,
        resolution: Resolution,
        history: History | None,
        store: Store,
    ) -> None:
        self._catalog, self._events = catalog, events
        self._resolution, self._history = resolution, history
        self._bank, self._slots = ModelBank(), 0
        self._requests_by_id: dict[int, bytes | None] = {}
        self.requests = Documents(store, b"l/request/", as_json(_Request))
        self.learners = Documents(store, b"l/model/", Codec(self._encode, _LEARNER_CODEC.decode))
        for key, learner in self.learners.items():
            learner.slot = self._new_slot()
            self._bank.load(learner.slot, base64.b64decode(learner.models))
            self._bank.configure(learner.slot, catalog.settings[self._slot_of(key)])
            learner.models = ""

    def request(self, relearn: Relearn) -> None:
        """Expect history for the series that it matches, and for those derived from them."""
        derived = self._catalog.recipes.derived_from(relearn.match.metric)
        matches = [relearn.match, *(Match(metric=metric) for metric in derived)]
        keys = [stable_id(match.model_dump_json()).encode() for match in matches]
        if len(self.requests) + sum(key not in self.requests for key in keys) > MOST_REQUESTS:
            raise InputError(f"there are {MOST_REQUESTS} requests to relearn already")
        self.requests.update(zip(keys, map(_Request, matches), strict=True))
        self._requests_by_id.clear()

    def take(self, judged: Judged) -> Judged:
        """Learn the late rows that were asked for. Gives `judged` with new verdicts for them."""
        if not (self.requests or self.learners):
            return judged
        rows, statuses = judged.rows, judged.verdicts.rows["status"]
        chosen = self._requested(rows.slots, statuses == Status.LATE)
        verdicts = Verdicts(judged.verdicts.rows.copy(), judged.verdicts.explanations)
        born = self._learn(judged, np.flatnonzero(chosen), verdicts) if chosen.any() else {}
        is_live = judged.verdicts.rows["newest"] & judged.verdicts.rows["counter"]
        for row, _, slot, time_ms, *_ in judged.values(is_live) if self.learners else ():
            key = self._catalog.keys[slot]
            if (learner := self.learners.get(key)) and row > born.get(slot, -1):
                learner.live = time_ms, float(rows.value[row])
                self.learners[key] = learner
        usable = verdicts.rows["status"] <= Status.WARMING_UP
        return replace(judged, verdicts=verdicts, usable=usable)

    def tick(self, tick: Tick) -> list[Message]:
        """Let the second models take over where their history has stopped."""
        for key in _idle(self.requests, tick, _REQUEST_MS):
            del self.requests[key]
            self._requests_by_id.clear()
        due = _idle(self.learners, tick, _HISTORY_ENDS_AFTER_MS)
        ready = [key for key in due if self._can_finish(key, tick)][:_MOST_PER_TICK]
        messages = [message for key in ready for message in self._finish(key, tick)]
        if self._slots and not self.learners:
            self._bank, self._slots = ModelBank(), 0
        return messages

    def reconfigure(self) -> None:
        """Give the second models their series' settings."""
        for key, learner in self.learners.items():
            self._bank.configure(learner.slot, self._catalog.settings[self._slot_of(key)])
            self.learners[key] = learner

    def _requested(self, slots: NDArray[np.int32], late: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which of the late rows a request covers, as far as there is room for their learners."""
        distinct, firsts = np.unique(slots[late], return_index=True)
        in_order = distinct[np.argsort(firsts)]
        self._match_requests(in_order)
        room, chosen = MOST_LEARNERS - len(self.learners), []
        for slot in in_order.tolist():
            if request := self._requests_by_id[int(self._catalog.traits["id"][slot])]:
                self.requests[request] = _Request(self.requests[request].match)
                is_new = self._catalog.keys[slot] not in self.learners
                if room > 0 or not is_new:
                    chosen.append(slot)
                    room -= is_new
        return late & np.isin(slots, chosen)

    def _match_requests(self, slots: NDArray[np.int32]) -> None:
        """Find the first request that covers each series. Most name one metric in full."""
        pairs = zip(slots.tolist(), self._catalog.traits["id"][slots].tolist(), strict=True)
        unknown = [pair for pair in pairs if pair[1] not in self._requests_by_id]
        by_metric: dict[str | None, list[tuple[bytes, Match]]] = {}
        for key, request in self.requests.items() if unknown else ():
            metric = None if set(request.match.metric) & set("*?[") else request.match.metric
            by_metric.setdefault(metric, []).append((key, request.match))
        for slot, series_id in unknown:
            series = self._catalog.series(slot)
            candidates = *by_metric.get(series.metric, ()), *by_metric.get(None, ())
            found = (key for key, match in candidates if match.covers(series))
            self._requests_by_id[series_id] = next(found, None)

    def _learn(self, judged: Judged, at: NDArray[np.int64], verdicts: Verdicts) -> dict[int, int]:
        """Returns the row at which each new learner began, by its series' slot."""
        catalog, rows = self._catalog, judged.rows.select(at)
        slots, firsts, places = np.unique(rows.slots, return_index=True, return_inverse=True)
        learners, born = [], {}
        for slot, first in zip(slots.tolist(), firsts.tolist(), strict=True):
            if (learner := self.learners.get(catalog.keys[slot])) is None:
                learner = _Learner(LATEST_MS, -LATEST_MS, slot=self._new_slot())
                self._bank.open(learner.slot, catalog.settings[slot])
                for special in catalog.models.describe(slot)["special_models"]:
                    if special["origin"] == "operator":
                        self._bank.add_special(learner.slot, special["name"])
                born[slot] = int(at[first])
            learner.arrived_ms = None
            self.learners[catalog.keys[slot]] = learner
            learners.append(learner)
        own_slots = np.array([learner.slot for learner in learners], np.int32)[places]
        found = self._train(rows, own_slots, judged.verdicts.rows["counter"][at])
        found["anomaly"] = False  # These raised no messages, so the charts show none.
        verdicts.rows[at] = found
        taken = found["newest"]
        spans = np.array([(each.first_ms, each.last_ms) for each in learners])
        np.minimum.at(spans[:, 0], places[taken], rows.time_ms[taken])
        np.maximum.at(spans[:, 1], places[taken], rows.time_ms[taken])
        counts = np.bincount(places[taken], minlength=len(slots)).tolist()
        for learner, span, count in zip(learners, spans.tolist(), counts, strict=True):
            (learner.first_ms, learner.last_ms), learner.values = span, learner.values + count
        if self._history is not None:
            is_new = rows.time_ms < catalog.activity["first_ms"][rows.slots]
            is_new &= found["status"] <= Status.WARMING_UP
            self._history.append(rows.slots[is_new], rows.time_ms[is_new], found[is_new])
        return born

    def _train(
        self, rows: Rows, slots: NDArray[np.int32], counter: NDArray[np.bool_]
    ) -> NDArray[Any]:
        learn = np.ones(len(slots), np.bool_)
        for _, covered in self._events.covering(rows.slots, rows.time_ms):
            learn &= ~covered
        return self._bank.judge(slots, rows.time_ms, rows.value, counter, learn=learn).rows

    def _can_finish(self, key: bytes, tick: Tick) -> bool:
        """A counter waits for a live reading, unless it seems to have stopped."""
        learner, activity = self.learners[key], self._catalog.activity[self._slot_of(key)]
        waited_ms = tick.now - (learner.arrived_ms or tick.now)
        has_waited = waited_ms > _HISTORY_ENDS_AFTER_MS + 2 * activity["step_ms"]
        return bool(learner.live or has_waited or not activity["counter"])

    def _finish(self, key: bytes, tick: Tick) -> list[Message]:
        catalog, learner, slot = self._catalog, self.learners.pop(key), self._slot_of(key)
        series = catalog.series(slot)
        if self._bank.is_warming_up(learner.slot):
            text = (
                f"kept its models, because {learner.values:,} past values are too few to learn from"
            )
            return [notice(series, "change_refused", tick.now, text)]
        self._catch_up(learner, slot)
        messages = self._resolution.end(incident_key(key, MODELS), "the series was relearned")
        catalog.models.load(slot, self._bank.dump(learner.slot, 1))
        catalog.models.configure(slot, catalog.settings[slot])
        catalog.end_model_incident(slot)
        catalog.activity["first_ms"][slot] = min(
            learner.first_ms, catalog.activity["first_ms"][slot]
        )
        text = f"relearned from {learner.values:,} values since {format_time(learner.first_ms)}"
        return [*messages, notice(series, "series_relearned", tick.now, text)]

    def _catch_up(self, learner: _Learner, slot: int) -> None:
        if self._history is None:
            return
        kept = self._history.read(slot, learner.last_ms + 1, LATEST_MS)
        time_ms, value = kept["time_ms"], kept["value"]
        is_counter = bool(self._catalog.activity["counter"][slot])
        if is_counter:
            time_ms, value = _totals(time_ms, value, learner.live)
        count = len(time_ms)
        empty = Rows.of([(0, slot, 0, 0.0, 0, 0)]).select(np.zeros(count, np.int64))
        rows = empty._replace(time_ms=time_ms, value=value)
        self._train(rows, np.full(count, learner.slot, np.int32), np.full(count, is_counter))

    def _slot_of(self, key: bytes) -> int:
        slot = self._catalog.slot_of(key)
        assert slot is not None, "a learner is removed with its series"
        return slot

    def _new_slot(self) -> int:
        self._slots += 1
        return self._slots - 1

    def _encode(self, learner: _Learner) -> bytes:
        models = base64.b64encode(self._bank.dump(learner.slot, 1)).decode()
        return _LEARNER_CODEC.encode(replace(learner, models=models, slot=-1))


def _idle(
    documents: Documents[_Request] | Documents[_Learner], tick: Tick, for_ms: int
) -> list[bytes]:
    """Stamp the documents that were used since the last tick, and list those long unused."""
    idle = []
    for key in documents:
        document = documents[key]
        if document.arrived_ms is None:
            document.arrived_ms = tick.now
            documents.touch(key)
        elif tick.now - max(document.arrived_ms, tick.since) >= for_ms:
            idle.append(key)
    return idle


def _totals(
    time_ms: NDArray[np.int64], rates: NDArray[np.float64], live: tuple[int, float] | None
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """A counter's readings since its last reset, worked back from its newest and its kept rates."""
    if live is None:
        return time_ms[:0], rates[:0]
    before = time_ms < live[0]
    times = np.append(time_ms[before], live[0])
    increases = np.append(rates, 0.0)[1 : len(times)] * np.diff(times) / SECOND_MS
    totals = live[1] - np.append(np.cumsum(increases[::-1])[::-1], 0.0)
    if live[1].is_integer():
        totals = totals.round()
    return times[totals >= 0], totals[totals >= 0]
