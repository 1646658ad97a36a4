"""`stream-detector run`."""

import asyncio
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from stream_detector.config.root import Config


@click.command("run")
@click.option("--config", "path", type=Path, metavar="FILE", help="A TOML file of settings.")
@click.option("--broker", metavar="HOST:PORT", help="Kafka.  [default: 127.0.0.1:9092]")
@click.option("--topics", metavar="REGEX", help=r"The input.  [default: ^metrics([.-].+)?$]")
@click.option("--name", help="Names the group and its topics.  [default: stream-detector]")
@click.option("--state-dir", metavar="DIR", help="Local state.  [default: stream-detector-state]")
@click.option("--listen", metavar="HOST:PORT", help="HTTP.  [default: 127.0.0.1:6066]")
def command(path: Path | None, **flags: str | None) -> None:
    """Run one worker. Start more with the same name to share the load.

    SIGHUP makes it read the configuration again.
    """
    hangup = threading.Event()
    signal.signal(signal.SIGHUP, lambda *_: hangup.set())

    # NumPy would have 2 MiB cleared for each roomy buffer, of which a batch uses little.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")

    from stream_detector.config.root import load_config
    from stream_detector.stream.memory import share_arenas

    start_logging()
    config = load_config(path, flags)
    share_arenas()
    # Threads that wait on Kafka need the interpreter only for moments: let them have it soon.
    sys.setswitchinterval(0.001)
    asyncio.run(_run(config, hangup, lambda: load_config(path, flags)))


def start_logging() -> None:
    """Log to standard error. The worker tells of an absent broker itself, once, not each client."""
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("stream_detector").setLevel(logging.INFO)
    for name in ("librdkafka", "aiokafka"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    for name in ("faust", "mode", "stream_detector.stream.group"):
        logging.getLogger(name).setLevel(logging.ERROR)


async def _run(config: "Config", hangup: threading.Event, load: Callable[[], "Config"]) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    from stream_detector.worker.reload import Reloader
    from stream_detector.worker.worker import run_worker

    await run_worker(config, stop, Reloader(config, hangup, load))
