"""Running the demo: on the embedded broker with a worker, or only feeding a broker."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import click

from stream_detector.config.root import Config, load_config
from stream_detector.controls import encode_control
from stream_detector.core.messages import Topic
from stream_detector.core.times import HOUR_MS, format_duration
from stream_detector.demo import stage
from stream_detector.demo.shop import REPEAT_MS, Shop
from stream_detector.demo.tour import Narrator, Page, sights
from stream_detector.stream.tools.demo import Feeder, Follower

_SETTINGS = Path(__file__).with_name("demo.toml")
_PREFIX = "STREAM_DETECTOR_"
# Any other variable is meant for a real cluster, which the demo must not touch.
_HONOURED = (f"{_PREFIX}CACHE_DIR", f"{_PREFIX}LISTEN", f"{_PREFIX}HTTP__")
_EMBEDDED = {
    "KAFKA__SHARDS": "1",
    "KAFKA__SESSION_TIMEOUT": "4s",  # this broker takes half of it to form a group
    "HISTORY__KEEP_RAW": "200d",
    "HISTORY__KEEP_HOURS": "200d",
}
_PAUSE_S = 0.1
_EVENTS = "/api/v1/events"
_FOLLOWED: tuple[Topic, ...] = ("situations", "alerts", "commands", "notices")

# Waits a moment, and says whether the demo goes on.
Pause = Callable[[float], bool]


class _Producer:
    """Sends the shop's values as their times come."""

    def __init__(self, config: Config) -> None:
        self.shop = Shop(_now_ms())
        self._sent_ms: int | None = None
        self.feeder = Feeder(config, (_topic(signal.series.metric) for signal in self.shop.signals))

    def wait_for_broker(self, pause: Pause) -> bool:
        while not self.feeder.is_ready():
            if not pause(_PAUSE_S):
                return False
        return True

    def send_due(self) -> int:
        # After a long sleep, as on a closed laptop, the values come an hour at a time.
        until_ms = _now_ms() if self._sent_ms is None else min(_now_ms(), self._sent_ms + HOUR_MS)
        records = self.shop.records(self._sent_ms, until_ms)
        self._sent_ms = max(until_ms, self._sent_ms or 0)
        for _, series, payload in records:
            self.feeder.send(_topic(series.metric), series.key, payload)
        return len(records)

    def close(self) -> None:
        self.feeder.close()


def feed(broker: str, pause: Pause) -> None:
    """Send history and then live values to a broker that is already there."""
    with contextlib.closing(_Producer(load_config(flags={"broker": broker}))) as producer:
        _note(f"Waiting for Kafka at {broker}")
        if producer.wait_for_broker(pause):
            _note(
                f"Sent {producer.send_due():,} values of history to metrics.*; live values follow"
            )
            while pause(_PAUSE_S):
                producer.send_due()


def present(listen: str | None, pause: Pause) -> None:
    """Run the broker and a worker, feed them, and print the worker's messages."""
    program = stage.find_broker()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stream-detector-")))
        config = _configure(listen, folder)
        page = Page(config)
        stage.check_free(*config.listen_address)
        _note("Starting a broker and a worker. A first start also compiles the models.")
        children = [
            stack.enter_context(contextlib.closing(child))
            for child in (
                stage.start_broker(program, config.broker, folder),
                stage.start_worker(os.environ, folder),
            )
        ]
        stack.enter_context(contextlib.closing(stage.start_compiler(folder)))

        def watchful_pause(seconds: float) -> bool:
            for child in children:
                child.check()
            return pause(seconds)

        _perform(config, page, watchful_pause)


def _configure(listen: str | None, folder: Path) -> Config:
    """Set the variables that this process and the worker both take their settings from."""
    for name in [n for n in os.environ if n.startswith(_PREFIX) and not n.startswith(_HONOURED)]:
        del os.environ[name]
    chosen = {"CONFIG": _SETTINGS, "BROKER": stage.free_address(), "STATE_DIR": folder / "state"}
    for name, value in (_EMBEDDED | chosen | {"LISTEN": listen}).items():
        if value is not None:
            os.environ[_PREFIX + name] = str(value)
    return load_config()


def _perform(config: Config, page: Page, pause: Pause) -> None:
    with contextlib.closing(_Producer(config)) as producer:
        if not producer.wait_for_broker(pause):
            return
        _note(f"Sent {producer.send_due():,} values, up to five months old; live values follow.")
        while page.get("/healthz") is None:
            if not pause(_PAUSE_S):
                return
        click.echo(f"The web UI is at {click.style(page.url + '/', bold=True)}")
        while page.get("/readyz") is None:
            producer.send_due()
            if not pause(_PAUSE_S):
                return
        _narrate(config, page, producer, pause)


def _narrate(config: Config, page: Page, producer: _Producer, pause: Pause) -> None:
    again = format_duration(REPEAT_MS)
    _note(f"A bad deploy will spread through one region, and again every {again}. Ctrl-C ends.")
    shop, tour, announced = producer.shop, None, None
    narrator = Narrator(page, shop.start_ms)
    with contextlib.closing(Follower(config, _FOLLOWED)) as follower:
        while pause(_PAUSE_S):
            producer.send_due()
            deploy = shop.deploy(_now_ms())
            if deploy and deploy != announced and page.post(_EVENTS, encode_control(deploy)):
                announced = deploy
            if tour is None and (tour := sights(shop, page)):
                click.echo(tour)
            for line in narrator.lines(follower.read()):
                click.echo(line)


def _topic(metric: str) -> str:
    return f"metrics.{metric}"


def _now_ms() -> int:
    return time.time_ns() // 1_000_000


def _note(text: str) -> None:
    click.echo(text, err=True)
