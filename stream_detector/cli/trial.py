"""`stream-detector trial`."""

import math
import signal
import threading
import time
from pathlib import Path
from typing import Any

import click

from stream_detector.cli.prometheus_options import (
    load_with_source,
    prometheus_options,
    source_flags,
)


@click.command("trial")
@click.argument("files", nargs=-1, metavar="[FILE]...")
@click.option("--prometheus", "--url", "url", metavar="URL", help="A server to pull values from.")
@prometheus_options
@click.option("--config", "path", type=Path, metavar="FILE", help="The TOML configuration.")
@click.option("--listen", metavar="HOST:PORT", help="The web UI.  [default: 127.0.0.1:6066]")
@click.option(
    "--duration",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Stop after this long.  [default: at Ctrl-C]",
)
def command(
    files: tuple[str, ...],
    url: str | None,
    path: Path | None,
    listen: str | None,
    duration: float | None,
    **flags: Any,
) -> None:
    """Run a real worker on your own data, with an embedded broker in place of Kafka.

    It learns the history in Prometheus or in the files, prints what would have paged, and goes on
    watching. Nothing is kept when it ends.
    """
    end_s = time.monotonic() + (duration or math.inf)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())

    def pause(seconds: float) -> bool:
        time.sleep(seconds)
        return not stop.is_set() and time.monotonic() < end_s

    from stream_detector.cli.files import load
    from stream_detector.config.root import load_config
    from stream_detector.demo.trial import run_trial
    from stream_detector.ingest.files.options import FileOptions

    settings: dict[str, Any] = {"listen": listen}
    if url:
        settings |= source_flags(url, flags)
        config = load_with_source(path, settings)
    else:
        settings["presets"] = list(flags.pop("preset")) or None
        if given := next((name for name, value in flags.items() if value), None):
            raise click.UsageError(f"--{given.replace('_', '-')} needs --prometheus")
        config = load_config(path, settings)
    batch = load(files, FileOptions(), config).batch if files else None
    run_trial(config, path, settings, batch, pause)
