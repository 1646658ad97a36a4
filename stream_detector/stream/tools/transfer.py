"""Taking the state out of Kafka and putting it back, with any number of shards."""

import asyncio
import contextlib
import logging
import tempfile
import threading
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from confluent_kafka import KafkaException

from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.engine.engine import Engine
from stream_detector.engine.state.transfer import copy_series
from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.detect.stage import DetectStage
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import TOPIC_IN_FLUX, topic_name
from stream_detector.stream.kafka.writer import WriteError
from stream_detector.stream.route.feeds import plan_feeds
from stream_detector.stream.state.archive import Archive, ArchiveWriter, write_archive
from stream_detector.stream.state.restore import restore

_ATTEMPTS = 60

logger = logging.getLogger(__name__)


async def export_state(config: Config, path: Path) -> None:
    """Judge what is left in the log of stopped workers, and write the state that results."""
    with _connected(config) as (cluster, scratch), write_archive(path) as archive:
        _look_up(cluster)
        _require_no_workers(cluster)
        for number in range(config.kafka.shards):
            async with _taken_over(cluster, number, scratch) as shard:
                await _drain(cluster, shard)
                archive.add(shard.store)
                archive.inputs |= shard.inputs
                logger.info("Exported shard %d: %d series", number, shard.series_count)
        _note_positions(cluster, archive)


async def export_checkpoints(config: Config, path: Path) -> None:
    """Write each shard's last checkpoint. It writes nothing to Kafka, so workers may run."""
    with _connected(config) as (cluster, scratch), write_archive(path) as archive:
        _look_up(cluster)
        for number in range(config.kafka.shards):
            changelog, origin = cluster.source("state", number), cluster.topic_id("state")
            store = restore(config, changelog, origin, scratch / str(number), threading.Event())
            with contextlib.closing(store.disk):
                archive.add(store)
            logger.info("Exported the last checkpoint of shard %d", number)


async def import_state(config: Config, path: Path, replace: bool) -> None:
    """Spread an export over `kafka.shards` shards. Nothing is deleted until it has been read."""
    with contextlib.closing(Archive(path)) as archive, _connected(config) as (cluster, scratch):
        shards = len(archive.stores)
        for store in archive.stores:
            Engine(config, store, shards)  # refuses state of a format that it does not know
        _require_no_workers(cluster)
        _make_room(cluster, replace)
        async with contextlib.AsyncExitStack() as stack:
            targets = [
                await stack.enter_async_context(_taken_over(cluster, number, scratch))
                for number in range(config.kafka.shards)
            ]
            for store in archive.stores:
                copy_series(Engine(config, store, shards), [shard.engine for shard in targets])
            for shard in targets:
                await _save_imported(cluster, shard, archive)


@contextlib.contextmanager
def _connected(config: Config) -> Iterator[tuple[KafkaAdmin, Path]]:
    with tempfile.TemporaryDirectory(prefix="stream-detector-") as scratch:
        try:
            yield KafkaAdmin(config), Path(scratch)
        except KafkaException as failure:
            raise RunError(f"the broker at {config.broker}: {failure.args[0].str()}") from None
        except WriteError as error:
            raise RunError(f"the broker at {config.broker}: {error}") from None


@contextlib.asynccontextmanager
async def _taken_over(cluster: KafkaAdmin, number: int, scratch: Path) -> AsyncIterator[Shard]:
    shard = Shard(cluster, number, scratch / str(number))
    try:
        await shard.take_over(asyncio.Semaphore())
        yield shard
        if shard.lost.is_set():
            raise RunError(f"shard {number} could not be written. Has a worker been started?")
    finally:
        await shard.close()


def _look_up(cluster: KafkaAdmin) -> None:
    state = topic_name(cluster.config, "state")
    if state not in cluster.topic_names():
        raise InputError(f"there is no topic {state} at {cluster.config.broker}: is --name right?")
    cluster.prepare()


def _require_no_workers(cluster: KafkaAdmin) -> None:
    if count := cluster.running_workers():
        raise RunError(f"stop the workers of {cluster.config.name} first: {count} in the group")


async def _drain(cluster: KafkaAdmin, shard: Shard) -> None:
    with contextlib.closing(DetectStage(cluster, {shard.number: shard})) as detector:
        while not (shard.recovered or shard.lost.is_set()):
            await detector.judge(await detector.fetch())
    await shard.checkpoint()


def _note_positions(cluster: KafkaAdmin, archive: ArchiveWriter) -> None:
    feeds = plan_feeds(cluster.config, cluster.inputs())
    names = {source: name for feed in feeds for source, name in feed.sources}
    committed = cluster.progress.committed(names)
    archive.inputs |= {names[source]: offset for source, offset in committed.items()}


def _make_room(cluster: KafkaAdmin, replace: bool) -> None:
    """Leave the log and the changelog empty, with a partition for each shard."""
    config = cluster.config
    names = {topic_name(config, "values"), topic_name(config, "state")}
    existing = sorted(names.intersection(cluster.topic_names()))
    if replace and existing:
        logger.info("Deleting %s", " and ".join(existing))
        cluster.delete_topics(existing)
    elif any(cluster.ends(cluster.sources_of(existing)).values()):
        raise InputError(f"{config.name} has state already. Give --replace, or another --name")
    for _ in range(_ATTEMPTS):
        try:
            cluster.prepare()
            cluster.ends(cluster.sources_of(sorted(names)))
            return
        except KafkaException as failure:  # brokers take a moment to learn of a new topic
            if failure.args[0].code() not in TOPIC_IN_FLUX:
                raise
            time.sleep(0.5)
    raise RunError(f"{' and '.join(sorted(names))} were created, but have no leaders")


async def _save_imported(cluster: KafkaAdmin, shard: Shard, archive: Archive) -> None:
    read = {shard.log: 0}
    for feed in plan_feeds(cluster.config, cluster.inputs()):
        for source, name in feed.sources:
            if feed.shard == shard.number and name in archive.inputs:
                read[source] = shard.inputs[name] = archive.inputs[name]
    await shard.commit([], [], read)
    await shard.checkpoint()
    logger.info("Imported shard %d: %d series", shard.number, shard.series_count)
