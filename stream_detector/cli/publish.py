"""`stream-detector publish`: files to Kafka."""

import glob
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detector.cli.files import file_options, load, progress_bar
from stream_detector.config.base import Match
from stream_detector.config.root import Config, load_config
from stream_detector.core.times import format_duration
from stream_detector.ingest.files.options import FileOptions

if TYPE_CHECKING:
    from stream_detector.core.batch import Batch
    from stream_detector.stream.tools.uptake import Uptake

_NAMED_TOPICS = 5
_QUOTED_NOTICES = 5


@click.command("publish")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--broker", metavar="HOST:PORT", help="A Kafka broker.")
@click.option("--topic", help="One topic for all values.  [default: metrics.<metric>]")
@click.option(
    "--relearn",
    is_flag=True,
    help="Have series that are already live learn from this history, and not skip it as late.",
)
@click.option("--name", help="The workers' NAME, for --relearn and to hear what they skip.")
@click.option("--config", "config_path", type=Path, metavar="FILE", help="The TOML configuration.")
@file_options
def command(
    files: tuple[str, ...],
    broker: str | None,
    topic: str | None,
    relearn: bool,
    name: str | None,
    config_path: Path | None,
    file_options: FileOptions,
) -> None:
    """Send the values in files to Kafka, oldest first. Files may be gzipped; - is stdin."""
    from stream_detector.ingest.inspection import metrics_of
    from stream_detector.stream.tools.publish import check_topic, publish
    from stream_detector.stream.tools.uptake import Uptake

    config = load_config(config_path, {"broker": broker, "name": name})
    if topic is not None:
        check_topic(topic)
    batch = load(files, file_options, config).batch
    metrics, now_ms = metrics_of(batch), time.time_ns() // 1_000_000
    is_history = batch.time_ms[0] < now_ms - config.defaults.allowed_lateness
    uptake = Uptake(config) if is_history or relearn else None
    if uptake and relearn:
        _ask_to_relearn(config, metrics, uptake)
    with progress_bar() as bar:
        task = bar.add_task("Publishing", total=len(batch))
        topics = publish(config, batch, topic, lambda count: bar.advance(task, count))
    where = ", ".join(topics) if len(topics) <= _NAMED_TOPICS else f"{len(topics):,} topics"
    click.echo(f"Published {len(batch):,} values to {where}.", err=True)
    for warning in _warnings(config, batch, topics, now_ms):
        click.echo(f"warning: {warning}", err=True)
    if relearn:
        click.echo("Live series take on what they learn from it in about a minute.", err=True)
    elif uptake:
        _report_skipped(uptake.skipped(topics, metrics))


def _ask_to_relearn(config: Config, metrics: set[str], uptake: "Uptake") -> None:
    """The request must be in the shards' log before the values, which another worker may read."""
    from stream_detector.controls import Relearn
    from stream_detector.stream.kafka.clients import topic_name
    from stream_detector.stream.tools.send import send_changes

    send_changes(config, [Relearn(match=Match(metric=glob.escape(one))) for one in sorted(metrics)])
    uptake.wait_until_routed([topic_name(config, "events")])


def _warnings(config: Config, batch: "Batch", topics: list[str], now_ms: int) -> Iterator[str]:
    """What can be told without asking the workers."""
    from stream_detector.ingest.inspection import count_repeats

    if unread := [topic for topic in topics if not re.search(config.topics, topic)]:
        yield f"workers read {unread[0]} only if their --topics fits it; {config.topics} does not"
    if ahead := int((batch.time_ms > now_ms + config.kafka.max_ahead).sum()):
        limit = format_duration(config.kafka.max_ahead)
        yield f"{ahead:,} values will be rejected as more than {limit} ahead; check --timezone"
    if repeats := count_repeats(batch):
        yield (
            f"{repeats:,} values have the series and time of another, and will be skipped unless "
            "a window folds them; see --label-column"
        )


def _report_skipped(notices: list[str]) -> None:
    for text in notices[:_QUOTED_NOTICES]:
        click.echo(f"warning: the workers {text}", err=True)
    if len(notices) > _QUOTED_NOTICES:
        click.echo(f"warning: and {len(notices) - _QUOTED_NOTICES:,} more like these", err=True)
    if not notices:
        click.echo(
            "note: a series that is already live skips values older than its own; "
            "to have it learn from them, publish with --relearn",
            err=True,
        )
