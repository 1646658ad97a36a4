"""`stream-detector pull`: history from Prometheus, to standard output or to Kafka."""

from __future__ import annotations

import asyncio
import functools
import glob
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stream_detector.cli.prometheus_options import (
    load_with_source,
    prometheus_options,
    source_flags,
)
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import format_duration, format_time

if TYPE_CHECKING:
    from stream_detector.config.root import Config
    from stream_detector.core.batch import Batch

_ATTEMPTS = 6
_REPORT_EVERY_S = 5


@click.command("pull")
@click.option("--url", required=True, help="Prometheus, VictoriaMetrics, Thanos or Mimir.")
@prometheus_options
@click.option("--broker", metavar="HOST:PORT", help="Publish to this Kafka, and print nothing.")
@click.option("--topic", help="With --broker, one topic for all.  [default: metrics.<metric>]")
@click.option(
    "--relearn", is_flag=True, help="With --broker, let series that are already live learn from it."
)
@click.option("--config", "path", type=Path, metavar="FILE", help="The TOML configuration.")
def command(
    url: str, broker: str | None, topic: str | None, relearn: bool, path: Path | None, **flags: Any
) -> None:
    """Print the history of PromQL queries up to now, as JSON Lines in time order.

    Without --query, it asks what the presets ask.
    """
    if (topic or relearn) and not broker:
        raise click.UsageError("--topic and --relearn need --broker")
    settings = source_flags(url, flags)
    settings["sources.prometheus"][0]["delay"] = "0s"
    config = load_with_source(path, settings | {"broker": broker})
    asyncio.run(_pull(config, _publisher(config, topic, relearn) if broker else _print))


async def _pull(config: Config, deliver: Callable[[Batch], object]) -> None:
    import numpy as np

    from stream_detector.cli.files import progress_bar
    from stream_detector.core.batch import is_stale
    from stream_detector.sources.metrics.client import PrometheusClient, QueryError
    from stream_detector.sources.metrics.connection import Connection, shown_url
    from stream_detector.sources.metrics.puller import Puller

    [source] = config.sources.prometheus
    server, now_ms = shown_url(source.url), time.time_ns() // 1_000_000
    warn = functools.cache(lambda text: click.echo(f"warning: {server}: {text}", err=True))
    values, missing, series, reported_s = 0, 0, set(), time.monotonic()
    with progress_bar() as bar:
        task = bar.add_task("Pulling", total=source.history)
        async with Connection(source.url, source) as connection:
            client = PrometheusClient(connection, _ATTEMPTS, warn)
            puller = Puller(client, source, config.queries_of(source))
            first_ms = reached_ms = puller.first_cursor(now_ms)
            while reached_ms < puller.last_step(now_ms):
                pulled = await puller.pull(dict.fromkeys(puller.queries, reached_ms), now_ms)
                for name, error in pulled.failures.items():
                    if isinstance(error, QueryError):
                        raise InputError(f"{server}: {name:.200}: {error}")
                    given = f"; values up to {format_time(reached_ms)} were pulled" * bool(values)
                    raise RunError(f"{server}: {error}{given}")
                is_end = is_stale(pulled.batch.value)
                batch = pulled.batch.take(np.flatnonzero(np.isfinite(pulled.batch.value) | is_end))
                deliver(batch)
                values += len(batch) - int(is_end.sum())
                missing += len(pulled.batch) - len(batch)
                series.update(batch.keys.ids.tolist())
                reached_ms = min(pulled.cursors.values())
                bar.update(task, completed=reached_ms - first_ms)
                if bar.disable and time.monotonic() - reported_s > _REPORT_EVERY_S:
                    click.echo(f"{values:,} values, up to {format_time(reached_ms)}", err=True)
                    reported_s = time.monotonic()
    steps = f"a step of {format_duration(source.step)}"
    if puller.history_step_ms != source.step:
        steps += f" for the last 6 hours and of {format_duration(puller.history_step_ms)} before"
    left_out = f"; {missing:,} were NaN or infinite, and left out" * bool(missing)
    click.echo(
        f"Pulled {values:,} values of {len(series):,} series at {steps}{left_out}.", err=True
    )
    if not values:
        warn(f"nothing matched in the last {format_duration(source.history)}")


def _print(batch: Batch) -> None:
    from stream_detector.ingest.encoder import encode

    if len(batch):
        sys.stdout.buffer.write(b"\n".join(encode(batch)) + b"\n")
        sys.stdout.flush()


def _publisher(config: Config, topic: str | None, relearn: bool) -> Callable[[Batch], None]:
    from stream_detector.config.base import Match
    from stream_detector.controls import Relearn
    from stream_detector.core.series import Series
    from stream_detector.stream.kafka.clients import topic_name
    from stream_detector.stream.tools.publish import check_topic, publish
    from stream_detector.stream.tools.send import send_changes
    from stream_detector.stream.tools.uptake import Uptake

    if topic is not None:
        check_topic(topic)
    announced: set[str] = set()

    def deliver(batch: Batch) -> None:
        metrics = {Series.from_key(batch.keys[n]).metric for n in range(len(batch.keys))}
        if relearn and (new := sorted(metrics - announced)):
            send_changes(config, [Relearn(match=Match(metric=glob.escape(name))) for name in new])
            announced.update(new)
            # The request travels on another topic, and must reach the shards before the values.
            Uptake(config).wait_until_routed([topic_name(config, "events")])
        if len(batch):
            publish(config, batch, topic)

    return deliver
