"""Moves series from one engine to others, which is how the number of shards is changed."""

from collections.abc import Sequence

from stream_detector.core.batch import Keys
from stream_detector.core.documents import owner_of
from stream_detector.engine.engine import Engine
from stream_detector.engine.series.sharding import Sharder
from stream_detector.engine.state.shard import State


def copy_series(source: Engine, targets: Sequence[Engine]) -> None:
    """Copy each series, whole, to the target that it hashes to, and events and rules to all."""
    old = source.state
    slots = [slot for slot, key in enumerate(old.catalog.keys) if key]
    keys = [old.catalog.keys[slot] for slot in slots]
    shards = Sharder(targets[0].config, len(targets)).shards(Keys.of(keys)).tolist()
    homes: dict[bytes, State] = {}
    for slot, key, shard in zip(slots, keys, shards, strict=True):
        if _copy_slot(old, slot, targets[shard].state):
            homes[key] = targets[shard].state
    for kind, documents in enumerate(old.series_documents):
        for key, document in documents.items():
            if home := homes.get(owner_of(key)):
                home.series_documents[kind][key] = document
    for new in (target.state for target in targets):
        for event in old.events.known.values():
            new.events.add(event)
        new.conditions.adopt(old.conditions.added)
        for key, times in old.commands_sent.items():
            new.commands_sent[key] = sorted({*times, *new.commands_sent.get(key, [])})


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
