"""Moves series from one engine to others, which is how the number of shards is changed."""

from collections.abc import Sequence

from stream_detector.core.batch import Keys
from stream_detector.core.documents import owner_of
from stream_detector.engine.derive.recipes import group_of_output
from stream_detector.engine.engine import Engine
from stream_detector.engine.series.activity import DERIVED
from stream_detector.engine.series.catalog import id_of
from stream_detector.engine.series.sharding import Sharder
from stream_detector.engine.state.shard import State


def copy_series(source: Engine, targets: Sequence[Engine]) -> None:
    """Copy each series, whole, to the target that it hashes to, and what is shared to all."""
    old, states = source.state, [target.state for target in targets]
    sharder = Sharder(targets[0].config, len(targets))
    for new in states:
        _copy_shared(old, new)
    slots = [slot for slot, key in enumerate(old.catalog.keys) if key]
    shards = sharder.shards(Keys.of([_home_key(old, slot) for slot in slots])).tolist()
    homes: dict[bytes, State] = {}
    for slot, shard in zip(slots, shards, strict=True):
        if _copy_slot(old, slot, states[shard]):
            homes[old.catalog.keys[slot]] = states[shard]
    for kind, documents in enumerate(old.series_documents):
        for key, document in documents.items():
            if home := homes.get(owner_of(key)):
                home.series_documents[kind][key] = document
    for key, group in old.aggregates.groups.items():
        states[id_of(owner_of(key)) % len(states)].aggregates.adopt(key, group)
    for key, histogram in old.aggregates.histograms.items():
        states[id_of(owner_of(key)) % len(states)].aggregates.histograms[key] = histogram


def _copy_shared(old: State, new: State) -> None:
    new.policy.adopt(old.policy)
    for event in old.events.known.values():
        new.events.add(event)
    new.conditions.adopt(old.conditions.added)
    new.targets.down.update(old.targets.down)
    for key, times in old.commands_sent.items():
        new.commands_sent[key] = sorted({*times, *new.commands_sent.get(key, [])})


def _home_key(state: State, slot: int) -> bytes:
    """The key that places a series. A histogram's rate and quantiles go with its mean."""
    key, kind = state.catalog.keys[slot], state.catalog.activity["kind"][slot]
    is_part = kind & DERIVED and key not in state.aggregates.groups
    mean = group_of_output(state.catalog.series(slot)) if is_part else None
    return mean.key if mean else key


def _copy_slot(old: State, slot: int, new: State) -> bool:
    """Of two copies of a series, as a change of dimensions leaves, the later one is kept."""
    series_id = int(old.catalog.traits["id"][slot])
    place = new.catalog.slot_of_id(series_id)
    if place is None:
        place = new.catalog.add(old.catalog.series(slot), series_id)
    elif new.catalog.activity["last_ms"][place] >= old.catalog.activity["last_ms"][slot]:
        return False
    else:
        new.clear_series([place], "replaced")
    new.catalog.activity[place] = old.catalog.activity[slot]
    new.catalog.models.load(place, old.catalog.models.dump(slot, 1))
    new.catalog.models.configure(place, new.catalog.settings[place])
    new.catalog.touch(place)
    new.evidence.adopt(place, old.evidence, slot)
    if old.history is not None and new.history is not None:
        new.history.forget(place)
        new.history.import_series(place, old.history.export_series(slot))
    return True
