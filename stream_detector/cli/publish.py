"""`stream-detector publish`: files to Kafka."""

from pathlib import Path

import click

from stream_detector.cli.files import file_options, load, progress_bar
from stream_detector.config.root import load_config
from stream_detector.ingest.files.options import FileOptions

_NAMED_TOPICS = 5


@click.command("publish")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--broker", metavar="HOST:PORT", help="A Kafka broker.")
@click.option("--topic", help="One topic for all values.  [default: metrics.<metric>]")
@click.option("--config", "config_path", type=Path, metavar="FILE", help="The TOML configuration.")
@file_options
def command(
    files: tuple[str, ...],
    broker: str | None,
    topic: str | None,
    config_path: Path | None,
    file_options: FileOptions,
) -> None:
    """Send the values in files to Kafka, oldest first. Files may be gzipped; - is stdin."""
    from stream_detector.stream.tools.publish import check_topic, publish

    config = load_config(config_path, {"broker": broker})
    if topic is not None:
        check_topic(topic)
    batch = load(files, file_options, config).batch
    with progress_bar() as bar:
        task = bar.add_task("Publishing", total=len(batch))
        topics = publish(config, batch, topic, lambda count: bar.advance(task, count))
    where = ", ".join(topics) if len(topics) <= _NAMED_TOPICS else f"{len(topics):,} topics"
    click.echo(f"Published {len(batch):,} values to {where}.", err=True)
