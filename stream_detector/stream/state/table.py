"""The Faust table that holds all state, and the RocksDB store driver behind it.

Every read and write of a task's state is `table[changelog partition, key]`. Two things differ from
a stock table, both for exactly-once:

- A write is not sent to the changelog on its own. The driver stages it, and the task's next
  checkpoint sends all that is staged in one transaction (`task.py`).
- Faust's recovery does not fill it. `restore.py` does, once the earlier owner is fenced.
"""

import logging
from collections.abc import Iterator, KeysView
from pathlib import Path
from typing import Any, NoReturn

import faust
from faust.stores.base import Store
from faust.types import TP

from stream_detector.config.root import Config
from stream_detector.core.store import Changes
from stream_detector.stream.kafka.clients import topic_name
from stream_detector.stream.kafka.partition import Partition
from stream_detector.stream.state.store import PartitionStore

TableKey = tuple[Partition, bytes]

# Services log under their module's name by default, and their starts are of no interest to users.
_FAUST_LOGGER = logging.getLogger("faust.tables")


class RocksDBDriver(Store[TableKey, bytes]):
    """A Faust store with one RocksDB for each changelog partition that this worker owns."""

    logger = _FAUST_LOGGER

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.partitions: dict[Partition, PartitionStore] = {}

    def partition_path(self, changelog: Partition) -> Path:
        """Where the RocksDB of `changelog` is: the folder that Faust's own driver would use."""
        kind = changelog.topic.rpartition(".")[2]
        return Path(self.app.conf.tabledir) / f"{kind}-{changelog.partition}.db"

    def __getitem__(self, key: TableKey) -> bytes:
        if (value := self.partitions[key[0]].get(key[1])) is None:
            raise KeyError(key)
        return value

    def __setitem__(self, key: TableKey, value: bytes) -> None:
        self.partitions[key[0]].put(key[1], value)

    def __delitem__(self, key: TableKey) -> None:
        self.partitions[key[0]].put(key[1], None)

    def __contains__(self, key: Any) -> bool:
        return key[0] in self.partitions and key[1] in self.partitions[key[0]]

    def __iter__(self) -> Iterator[TableKey]:
        for changelog, store in list(self.partitions.items()):
            yield from ((changelog, key) for key in store.keys(b""))

    def __len__(self) -> int:
        return sum(len(store.keys(b"")) for store in self.partitions.values())

    def __repr__(self) -> str:
        return f"<{self.label}>"

    def keys(self) -> KeysView[TableKey]:
        """The keys of every open partition."""
        return KeysView(self)

    def persisted_offset(self, tp: TP) -> int | None:
        """The last offset of `tp` that is on disk."""
        store = self.partitions.get(Partition(*tp))
        return store.disk.offset if store and store.disk.offset >= 0 else None

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("only a task's restore and checkpoints may change its partition")

    # Faust's recovery and backup commands would go round the checkpoints' checksums.
    apply_changelog_batch = reset_state = backup_partition = restore_backup = _refuse


class StateTable(faust.Table[TableKey, bytes]):
    """A table whose changelog is written by checkpoints."""

    data: RocksDBDriver
    logger = _FAUST_LOGGER

    def _new_store(self) -> RocksDBDriver:
        return RocksDBDriver("rocksdb://", self.app, self, table_name=self.name, loop=self.loop)

    def on_key_set(self, key: TableKey, value: bytes) -> None:
        """Tell Faust's sensors, and leave the changelog to the next checkpoint."""
        self._sensor_on_set(self, key, value)

    def on_key_del(self, key: TableKey) -> None:
        """Tell Faust's sensors, and leave the changelog to the next checkpoint."""
        self._sensor_on_del(self, key)


class TablePartition:
    """One partition of the table, as the `Store` that an engine or the correlator loads from."""

    def __init__(self, table: StateTable, changelog: Partition) -> None:
        self._table, self._changelog = table, changelog

    def get(self, key: bytes) -> bytes | None:
        """The bytes under `key`."""
        return self._table.get((self._changelog, key))

    def keys(self, prefix: bytes) -> list[bytes]:
        """The keys that start with `prefix`, in order. Faust's tables have no prefix scan."""
        return self._table.data.partitions[self._changelog].keys(prefix)

    def write(self, changes: Changes) -> None:
        """Take in one save, or a piece of one."""
        for key, value in changes.items():
            if value is None:
                del self._table[self._changelog, key]
            else:
                self._table[self._changelog, key] = value


def add_table(app: faust.App, config: Config) -> StateTable:
    """Declare the table. The group assigns its changelog's partitions, which are the shards."""
    changelog = app.topic(topic_name(config, "state"), acks=False)
    table = StateTable(
        app,
        name="state",
        partitions=config.kafka.shards,
        changelog_topic=changelog,
        beacon=app.tables.beacon,
    )
    app.tables.add(table)
    return table


def standalone_table(config: Config, folder: Path) -> StateTable:
    """The table of an app that never joins the group, for exports and imports."""
    return add_table(faust.App(config.name, datadir=folder, web_enabled=False), config)
