"""A trial: the user's own data through a real worker and the embedded broker."""

import asyncio
import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TextIO

import click
import orjson

from stream_detector.config.root import Config, load_config
from stream_detector.config.variables import CONFIG_VARIABLE, PREFIX
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import parse_time, to_datetime
from stream_detector.demo import stage
from stream_detector.demo.tour import Page
from stream_detector.sources.metrics.client import QueryError
from stream_detector.sources.metrics.connection import printable, shown_url
from stream_detector.sources.metrics.follow import UP_METRIC
from stream_detector.sources.metrics.survey import survey
from stream_detector.stream.tools.demo import Follower
from stream_detector.stream.tools.publish import publish

NOT_KEPT = """\
This is a trial, and it keeps nothing. The broker holds all values in memory, which grows for as
long as it runs. When it ends, the models, situations, feedback and overrides are gone, and nothing
is watched. To keep them, use `stream-detector run` with Kafka."""

_FILE_TOPIC = "metrics.files"
# This broker takes half of the session's time-out to form a group.
_EMBEDDED = {"shards": 1, "session_timeout": "4s"}
_PAUSE_S = 0.25
# Time for the last situations to be published and read.
_SETTLE_S = 2

# Waits a moment, and says whether the trial goes on.
Pause = Callable[[float], bool]


def run_trial(
    config: Config, path: Path | None, flags: Mapping[str, Any], batch: Batch | None, pause: Pause
) -> None:
    """Run until `pause` says to stop. `config` is what the file at `path` and the `flags` give."""
    program = stage.find_broker()
    stage.check_free(*config.listen_address)
    _check_sources(config)
    click.echo(NOT_KEPT, err=True)
    if config.report.alertmanagers or config.report.webhooks or config.report.mail:
        click.echo("The configured receivers get real pages.", err=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stream-detector-")))
        config = _configure(path, flags, folder)
        click.echo("Starting a broker and a worker. A first start also compiles.", err=True)
        broker = stage.start_broker(program, config.broker, folder)
        stack.callback(broker.close)
        worker = stage.start_worker(os.environ, folder)
        stack.callback(worker.close)
        log = stack.enter_context((folder / "worker.log").open(errors="replace"))
        page = Page(config)

        def watchful_pause(seconds: float) -> bool:
            broker.check()
            worker.check()
            _relay(log)
            return pause(seconds)

        while page.get("/readyz") is None:
            if not watchful_pause(_PAUSE_S):
                return
        click.echo(f"The web UI is at {click.style(page.url + '/', bold=True)}", err=True)
        if batch is not None:
            publish(config, batch, _FILE_TOPIC)
        elif not config.sources.prometheus:
            click.echo(
                f"Send values by remote-write to {page.url}/api/v1/write, as JSON to"
                f" {page.url}/api/v1/values, or to topics metrics.* at {config.broker}.",
                err=True,
            )
        _narrate(config, page, batch is not None or bool(config.sources.prometheus), watchful_pause)


def _check_sources(config: Config) -> None:
    """A wrong address or query is better told now than as a problem of the running worker."""
    for source in config.sources.prometheus:
        server = shown_url(source.url)
        found = asyncio.run(survey(source, config.queries_of(source)))
        for name, result in found.items():
            if isinstance(result, QueryError) and any(q.name == name for q in source.queries):
                raise InputError(f"{server}: {name:.200}: {result}")
        counts = [result for result in found.values() if isinstance(result, int)]
        if not counts:
            raise RunError(f"{server}: {next(iter(found.values()))}")
        used = f"{sum(map(bool, counts))} of {len(found)} queries"
        click.echo(f"{server} has {sum(counts):,} series for {used}.", err=True)


def _configure(path: Path | None, flags: Mapping[str, Any], folder: Path) -> Config:
    """Set the variables that this process and the worker both take their settings from.

    They replace all that names a real cluster, which a trial must not touch.
    """
    chosen = {key: value for key, value in flags.items() if value is not None} | {
        "broker": stage.free_address(),
        "state_dir": str(folder / "state"),
        "topics": Config.model_fields["topics"].default,
        "kafka": _EMBEDDED,
    }
    for key, value in chosen.items():
        variable = PREFIX + key.upper().replace(".", "__")
        for name in [name for name in os.environ if name.startswith(f"{variable}__")]:
            del os.environ[name]
        os.environ[variable] = value if isinstance(value, str) else orjson.dumps(value).decode()
    if path:
        os.environ[CONFIG_VARIABLE] = str(path)
    return load_config()


def _relay(log: TextIO) -> None:
    """Pass on what the worker says of its sources, and its errors."""
    for line in log.readlines():
        _, _, text = line.partition(" ERROR ")
        if not text and " Source " in line:
            text = line[line.index("Source ") :]
        if text:
            click.echo(text.rstrip(), err=True)


def _narrate(config: Config, page: Page, has_history: bool, pause: Pause) -> None:
    start_s, past_pages = time.time(), 0
    history = _History(config, page) if has_history else None
    with contextlib.closing(Follower(config, ("situations",))) as follower:
        while pause(_PAUSE_S):
            for _, situation in follower.read():
                is_past = parse_time(situation["timestamp"]) < start_s * 1000 - _delay_ms(config)
                past_pages += is_past and situation["status"] == "firing"
                if line := _line(situation, is_past, page.url):
                    click.echo(line)
            if history and history.is_judged():
                pages = f"{past_pages:,} page" + "s" * (past_pages != 1)
                click.echo(f"The history would have made {pages}. Now watching; Ctrl-C ends.")
                history = None


def _delay_ms(config: Config) -> int:
    return max((source.delay + source.step for source in config.sources.prometheus), default=0)


class _History:
    """Asks the worker whether it is through with the history."""

    def __init__(self, config: Config, page: Page) -> None:
        self._page, self._sources = page, len(config.sources.prometheus)
        self._loaded_s: float | None = None
        self._asked_s = 0.0

    def is_judged(self) -> bool:
        if time.time() < self._asked_s + 1:
            return False
        self._asked_s = time.time()
        if self._loaded_s is None:
            # A source says that it is up only after its history, and in the same log.
            answer = self._page.get(f"/api/v1/series?metric={UP_METRIC}")
            series = orjson.loads(answer)["series"] if answer else []
            if sum(one["value"] == 1 for one in series) >= self._sources:
                self._loaded_s = time.time()
            return False
        lines = (self._page.get("/metrics") or b"").splitlines()
        name = b"stream_detector_correlator_caught_up_timestamp_seconds "
        caught_up_s = next((float(line[len(name) :]) for line in lines if line.startswith(name)), 0)
        return caught_up_s > self._loaded_s + _SETTLE_S


def _line(situation: Mapping[str, Any], is_past: bool, url: str) -> str | None:
    """A page, or the end of a live one."""
    when = f"{to_datetime(parse_time(situation['timestamp'])):%Y-%m-%d %H:%M:%S}Z"
    reason = printable(situation["reason"])
    if situation["status"] == "firing":
        label = "would have paged" if is_past else click.style("PAGE", fg="red", bold=True)
        return f"{when}  {label}  {reason}\n  {url}/#/situations/{situation['situation']}"
    if situation["status"] == "resolved" and not is_past:
        return f"{when}  {click.style('resolved', fg='green')}  {reason}"
    return None
