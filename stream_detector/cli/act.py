"""`stream-detector act`."""

import logging
import shutil
import signal
import sqlite3
import threading
from pathlib import Path

import click

from stream_detector.config.root import Config, load_config
from stream_detector.core.errors import InputError, RunError

_log = logging.getLogger(__name__)


@click.command("act")
@click.option("--config", "path", type=Path, metavar="FILE", help="TOML with an [act] table.")
@click.option("--broker", metavar="HOST:PORT", help="A Kafka broker.")
@click.option("--name", help="The workers' NAME.")
@click.option("--state-dir", type=Path, metavar="DIR", help="Where the journal is kept.")
@click.option("--dry-run", is_flag=True, help="Report what would be run, and run nothing.")
def command(
    path: Path | None, broker: str | None, name: str | None, state_dir: Path | None, dry_run: bool
) -> None:
    """Carry out the commands addressed to this host.

    Only the argument lists under [[act.commands]] are ever run. Each outcome goes to
    NAME.notices, and to standard output as a line of JSON.
    """
    from stream_detector.stream.tools.act import act

    flags = {"broker": broker, "name": name, "state_dir": state_dir, "act.dry_run": dry_run or None}
    config = load_config(path, flags)
    if not config.act.commands:
        raise InputError(f"{path or 'the configuration'} has no [[act.commands]] to carry out")
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    _announce(config)
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        # From a thread, because the handler may interrupt a wait that holds the event's lock.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    try:
        act(config, stop, click.echo)
    except sqlite3.Error as error:
        raise RunError(f"the journal in {config.state_dir} cannot be written: {error}") from None


def _announce(config: Config) -> None:
    targets = ", ".join((config.act.host, *config.act.aliases))
    _log.info("taking commands for %s%s", targets, " (dry run)" if config.act.dry_run else "")
    for index, allowed in enumerate(config.act.commands):
        program = allowed.run[0]
        if not shutil.which(
            (allowed.directory or Path()).absolute() / program if "/" in program else program
        ):
            _log.warning("act.commands[%d].run: %r is not an executable program", index, program)
