"""`stream-detector state`."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from stream_detector.cli.run import start_logging

if TYPE_CHECKING:
    from stream_detector.config.root import Config


def _cluster_options(function: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--name", help="The workers' name.  [default: stream-detector]"),
        click.option("--broker", metavar="HOST:PORT", help="Kafka.  [default: 127.0.0.1:9092]"),
        click.option("--config", "path", type=Path, metavar="FILE", help="The workers' settings."),
        click.argument("file", type=click.Path(dir_okay=False, path_type=Path)),
    ):
        function = option(function)
    return function


def _configure(path: Path | None, flags: dict[str, str | None]) -> "Config":
    from stream_detector.config.root import load_config

    start_logging()
    return load_config(path, flags)


@click.group("state")
def command() -> None:
    """Export or import the workers' state. The two together change the number of shards."""


@command.command("export")
@_cluster_options
@click.option(
    "--last-checkpoint",
    is_flag=True,
    help="Only copy the last checkpoints, as a backup. The workers may be running.",
)
def export(file: Path, path: Path | None, last_checkpoint: bool, **flags: str | None) -> None:
    """Write all that stopped workers have learned to FILE."""
    config = _configure(path, flags)
    from stream_detector.stream.tools.transfer import export_checkpoints, export_state

    asyncio.run((export_checkpoints if last_checkpoint else export_state)(config, file))


@command.command("import")
@_cluster_options
@click.option("--replace", is_flag=True, help="First delete the state and log that NAME has.")
def import_(file: Path, path: Path | None, replace: bool, **flags: str | None) -> None:
    """Make FILE the workers' state, spread over as many shards as the settings say."""
    config = _configure(path, flags)
    from stream_detector.stream.tools.transfer import import_state

    asyncio.run(import_state(config, file, replace))
