"""`stream-detector demo`."""

import math
import signal
import threading
import time

import click


@click.command("demo")
@click.option("--listen", metavar="HOST:PORT", help="The web UI.  [default: 127.0.0.1:6066]")
@click.option(
    "--duration",
    type=click.FloatRange(0, min_open=True),
    metavar="SECONDS",
    help="Stop after this long.  [default: at Ctrl-C]",
)
@click.option("--broker", metavar="HOST:PORT", help="Only send the metrics, to this Kafka.")
def command(listen: str | None, duration: float | None, broker: str | None) -> None:
    """Watch generated metrics on an embedded broker.

    A real worker learns months of a web shop's history, then judges the live values of its fleet.
    One fault raises dozens of alerts and pages once. Nothing is left running or on disk afterwards.
    """
    if listen and broker:
        raise click.UsageError("--broker starts no worker, so there is nothing to --listen")
    end_s = time.monotonic() + (duration or math.inf)
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: stop.set())

    def pause(seconds: float) -> bool:
        time.sleep(seconds)
        return not stop.is_set() and time.monotonic() < end_s

    from stream_detector.demo import show

    if broker:
        show.feed(broker, pause)
    else:
        show.present(listen, pause)
