"""Taking the state out of Kafka and putting it back, with any number of shards."""

import asyncio
import contextlib
import logging
import tempfile
import threading
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import Any, TypeVar

from confluent_kafka import KafkaException

from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.store import Store
from stream_detector.correlate.correlator import Correlator
from stream_detector.engine.engine import Engine
from stream_detector.engine.state.transfer import copy_series
from stream_detector.stream.correlate.task import CorrelatorTask
from stream_detector.stream.detect.shard import Shard
from stream_detector.stream.kafka.admin import KafkaAdmin
from stream_detector.stream.kafka.clients import TOPIC_IN_FLUX, OwnTopic, topic_name
from stream_detector.stream.kafka.writer import WriteError
from stream_detector.stream.route.feeds import plan_feeds
from stream_detector.stream.state.archive import Archive, ArchiveWriter, write_archive
from stream_detector.stream.state.restore import restore
from stream_detector.stream.state.stage import TaskStage
from stream_detector.stream.state.table import standalone_table
from stream_detector.stream.state.task import Task, TaskContext

AnyTask = TypeVar("AnyTask", bound=Task[Any])

_ATTEMPTS = 60
_STATE_TOPICS: tuple[OwnTopic, ...] = ("values", "state", "evidence", "correlator")

logger = logging.getLogger(__name__)


async def export_state(config: Config, path: Path) -> None:
    """Process what is left in the logs of stopped workers, and write the state that results."""
    with _connected(config) as context, write_archive(path, config.name) as archive:
        cluster = context.cluster
        _look_up(cluster)
        _require_no_workers(cluster)
        for number in range(config.kafka.shards):
            async with _taken_over(Shard(context, number)) as shard:
                await _drain(cluster, shard)
                archive.add(shard.store)
                archive.inputs |= shard.inputs
                logger.info("Exported shard %d: %d series", number, shard.series_count)
        async with _taken_over(CorrelatorTask(context)) as correlation:
            await _drain(cluster, correlation)
            archive.add(correlation.store, "correlator")
        _note_positions(cluster, archive)


async def export_checkpoints(config: Config, path: Path) -> None:
    """Write each task's last checkpoint. It takes over no task, so workers may run."""
    with _connected(config) as context, write_archive(path, config.name) as archive:
        _look_up(context.cluster)
        for number in range(config.kafka.shards):
            with _last_checkpoint(context, "state", number) as store:
                archive.add(store)
            logger.info("Exported the last checkpoint of shard %d", number)
        with _last_checkpoint(context, "correlator", 0) as store:
            archive.add(store, "correlator")


async def import_state(config: Config, path: Path, replace: bool) -> None:
    """Spread an export over `kafka.shards` shards. Nothing is deleted until it has been read."""
    with contextlib.closing(Archive(path)) as archive, _connected(config) as context:
        cluster, shards = context.cluster, len(archive.stores)
        # Loading refuses state of a format that this release does not know.
        for number, store in enumerate(archive.stores):
            Engine(config, store, shards, number)
        Correlator(config, archive.correlator, config.kafka.shards)
        _require_no_workers(cluster)
        _make_room(cluster, replace)
        async with contextlib.AsyncExitStack() as stack:
            targets = [
                await stack.enter_async_context(_taken_over(Shard(context, number)))
                for number in range(config.kafka.shards)
            ]
            for number, store in enumerate(archive.stores):
                source = Engine(config, store, shards, number)
                copy_series(source, [shard.engine for shard in targets])
            for shard in targets:
                await _save_imported(cluster, shard, archive)
        if archive.correlator:
            async with _taken_over(CorrelatorTask(context)) as correlation:
                correlation.adopt(archive.correlator)
                await correlation.commit([], [], {correlation.log: 0})
                await correlation.checkpoint()


@contextlib.contextmanager
def _connected(config: Config) -> Iterator[TaskContext]:
    with tempfile.TemporaryDirectory(prefix="stream-detector-") as scratch:
        try:
            yield TaskContext(KafkaAdmin(config), standalone_table(config, Path(scratch)))
        except KafkaException as failure:
            raise RunError(f"the broker at {config.broker}: {failure.args[0].str()}") from None
        except WriteError as error:
            raise RunError(f"the broker at {config.broker}: {error}") from None


@contextlib.asynccontextmanager
async def _taken_over(task: AnyTask) -> AsyncIterator[AnyTask]:
    try:
        await task.take_over(asyncio.Semaphore())
        yield task
        if task.suspect:
            raise RunError(
                f"{task.name} fails on its log. Run a worker, which sets the cause aside,"
                " or give --last-checkpoint"
            )
        if task.lost.is_set():
            raise RunError(f"{task.name} could not be written. Has a worker been started?")
    finally:
        await task.close()


@contextlib.contextmanager
def _last_checkpoint(context: TaskContext, topic: OwnTopic, number: int) -> Iterator[Store]:
    cluster = context.cluster
    changelog = cluster.partition(topic, number)
    path = context.table.data.partition_path(changelog)
    store = restore(cluster.config, changelog, cluster.topic_id(topic), path, threading.Event())
    with contextlib.closing(store.disk):
        yield store


def _look_up(cluster: KafkaAdmin) -> None:
    state = topic_name(cluster.config, "state")
    if state not in cluster.topic_names():
        raise InputError(f"there is no topic {state} at {cluster.config.broker}: is --name right?")
    prepare_topics(cluster)


def _require_no_workers(cluster: KafkaAdmin) -> None:
    if count := cluster.running_workers():
        raise RunError(f"stop the workers of {cluster.config.name} first: {count} in the group")


async def _drain(cluster: KafkaAdmin, task: Task[Any]) -> None:
    with contextlib.closing(TaskStage(cluster, {task.number: task})) as stage:
        while not (task.recovered or task.lost.is_set()):
            await stage.process(await stage.fetch())
    await task.checkpoint()


def _note_positions(cluster: KafkaAdmin, archive: ArchiveWriter) -> None:
    for feed in plan_feeds(cluster.config, cluster.inputs()):
        names, topic_ids = dict(feed.names), feed.topic_ids
        for partition, position in cluster.progress.positions(names).items():
            if position.belongs_to(topic_ids[partition]):
                archive.inputs[names[partition]] = position.offset


def _make_room(cluster: KafkaAdmin, replace: bool) -> None:
    """Leave the logs and changelogs empty, with as many partitions as the settings say."""
    config = cluster.config
    names = {topic_name(config, topic) for topic in _STATE_TOPICS}
    existing = sorted(names.intersection(cluster.topic_names()))
    if replace and existing:
        logger.info("Deleting %s", ", ".join(existing))
        cluster.delete_topics(existing)
    elif any(cluster.ends(cluster.sources_of(existing)).values()):
        raise InputError(f"{config.name} has state already. Give --replace, or another --name")
    prepare_topics(cluster)


def prepare_topics(cluster: KafkaAdmin) -> None:
    """Create the topics that are missing, and wait until the logs and changelogs have leaders."""
    names = {topic_name(cluster.config, topic) for topic in _STATE_TOPICS}
    for _ in range(_ATTEMPTS):
        try:
            cluster.prepare()
            cluster.ends(cluster.sources_of(sorted(names)))
            return
        except KafkaException as failure:  # brokers take a moment to learn of a new topic
            if failure.args[0].code() not in TOPIC_IN_FLUX:
                raise
            time.sleep(0.5)
    raise RunError(f"{', '.join(sorted(names))} were created, but have no leaders")


async def _save_imported(cluster: KafkaAdmin, shard: Shard, archive: Archive) -> None:
    read = {shard.log: 0}
    for feed in plan_feeds(cluster.config, cluster.inputs()):
        for partition, name in feed.names:
            if feed.shard == shard.number and name in archive.inputs:
                read[partition] = shard.inputs[name] = archive.inputs[name]
    await shard.commit([], [], read)
    await shard.checkpoint()
    logger.info("Imported shard %d: %d series", shard.number, shard.series_count)
