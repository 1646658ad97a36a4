"""A `[[sources.prometheus]]` table at work: its history first, and then each step as it comes."""

import asyncio
import contextlib
import functools
import logging
import re
import time
from collections.abc import Mapping, Sequence
from typing import Literal, Protocol

import orjson
from pydantic import BaseModel, ValidationError

from stream_detector.config.sources.prometheus import PrometheusSource, Query
from stream_detector.controls import Event
from stream_detector.core.batch import Batch, Reading
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS, SECOND_MS, format_duration, format_time
from stream_detector.sources.metrics.client import PrometheusClient, QueryError
from stream_detector.sources.metrics.connection import Connection, shown_url
from stream_detector.sources.metrics.downtime import Downtime
from stream_detector.sources.metrics.puller import Pulled, Puller

# 1 while the server answers. The preset `own` has the rule that pages when it is 0.
UP_METRIC = "stream_detector_source_up"

_ATTEMPTS = 3
_LONGEST_PAUSE_MS = MINUTE_MS
_LEAST_PATIENCE_MS = 5 * SECOND_MS
_EVENT_LASTS_MS = 10 * MINUTE_MS
_MOST_METRICS = 100
_MOST_MATCH_CHARACTERS = 4000
_WATCH_EVERY_S = 0.5
_LOG_EVERY_S = 10

logger = logging.getLogger(__name__)


class Sink(Protocol):
    """Where a source's values go."""

    async def write(self, batch: Batch, progress: Mapping[bytes, bytes]) -> None:
        """Store the values and the progress together, or neither."""

    async def send(self, batch: Batch) -> None:
        """Send values that may be lost or repeated, or raise a RunError."""

    async def announce(self, event: Event) -> None:
        """Send an event to the shards, or raise a RunError."""


class Progress(BaseModel):
    """What is stored for one query."""

    version: Literal[1] = 1
    cursor_ms: int
    # Whether the query has ever caught up, so that its series can be missed when they stop.
    is_live: bool = False
    metrics: list[str] = []


class PrometheusFollower:
    """Follows one server until it is cancelled. `stored` is all progress that was ever written."""

    def __init__(
        self,
        source: PrometheusSource,
        queries: Sequence[Query],
        sink: Sink,
        stored: Mapping[bytes, bytes],
    ) -> None:
        self._source, self._sink, self._stored = source, sink, stored
        self._title = f"{source.name} ({shown_url(source.url)})"
        self._connection = Connection(source.url, source)
        warn = functools.lru_cache(1000)(self._warn)  # each remark once
        self._client = PrometheusClient(self._connection, _ATTEMPTS, warn)
        self._puller = Puller(self._client, source, queries)
        self._progress: dict[str, Progress] = {}
        self._failures: dict[str, RunError] = {}
        self._retry_ms: dict[str, int] = {}
        self._under_way: set[str] = set()
        # A series is silent after three steps, so its absence must be explained after two.
        self._patience_ms = max(2 * source.step, _LEAST_PATIENCE_MS)
        self._unanswered_since_ms: int | None = None
        self._event: Event | None = None
        self._downtime: Downtime | None = None
        self._sent_up, self._stored_ms = (True, 1), 0
        self._history_values, self._logged_s = 0, time.monotonic()

    async def run(self) -> None:
        """Pull values, and beside that watch for an outage: a request may hang for long."""
        self._progress = {name: self._load(name) for name in self._puller.queries}
        try:
            async with self._connection, asyncio.TaskGroup() as tasks:
                retrying = Puller(self._client, self._source, self._puller.queries.values())
                tasks.create_task(self._pull(self._puller, failing=False))
                tasks.create_task(self._pull(retrying, failing=True))
                tasks.create_task(self._watch())
        finally:
            PROBLEMS.clear("source_unreachable", self._source.name)
            for name in self._failures:
                PROBLEMS.clear("query_failed", self._subject(name))

    def _key(self, name: str) -> bytes:
        return f"prometheus/{self._source.name}/{name}".encode()

    def _subject(self, name: str) -> str:
        return f"{self._source.name}/{name:.100}"

    def _load(self, name: str) -> Progress:
        if (record := self._stored.get(self._key(name))) is None:
            return Progress(cursor_ms=self._puller.first_cursor(_now_ms()))
        try:
            return Progress.model_validate_json(record)
        except ValidationError:
            raise RunError(
                f"the stored progress of the source {self._subject(name)} is damaged or from a"
                " later release. Give the source a new name to begin again"
            ) from None

    async def _pull(self, puller: Puller, failing: bool) -> None:
        """Fetch either the queries that work or those that fail, which may each take a time-out."""
        while True:
            now_ms = _now_ms()
            cursors = {
                name: progress.cursor_ms
                for name, progress in self._progress.items()
                if (name in self._failures) == failing
                and name not in self._under_way
                and progress.cursor_ms < puller.last_step(now_ms)
                and self._retry_ms.get(name, 0) <= now_ms
            }
            if not cursors:
                await asyncio.sleep(_WATCH_EVERY_S / 2)
                continue
            self._under_way |= cursors.keys()
            asked_ms = self._unanswered_since_ms = self._unanswered_since_ms or now_ms
            pulled = await puller.pull(cursors, now_ms)
            if pulled.cursors and self._unanswered_since_ms:
                await self._note_downtime(asked_ms)
            self._note_failures(pulled)
            if pulled.cursors:
                await self._store(pulled, puller.last_step(now_ms))
            self._under_way -= cursors.keys()

    async def _note_downtime(self, asked_ms: int) -> None:
        """After an outage: if the server has restarted, it was down, and not just out of reach."""
        if (now_ms := _now_ms()) - asked_ms > self._patience_ms:
            last_answer_ms = asked_ms - self._source.step
            if (await self._client.started_ms() or 0) > last_answer_ms:
                self._downtime = Downtime(last_answer_ms, now_ms)

    async def _store(self, pulled: Pulled, last_step_ms: int) -> None:
        if self._downtime:
            self._downtime.blank(pulled, self._puller.queries)
        advanced = {}
        for name, cursor_ms in pulled.cursors.items():
            before = self._progress[name]
            advanced[name] = Progress(
                cursor_ms=cursor_ms,
                is_live=before.is_live or cursor_ms >= last_step_ms,
                metrics=sorted({*before.metrics, *pulled.metrics[name]})[: _MOST_METRICS + 1],
            )
        records = {self._key(name): p.model_dump_json().encode() for name, p in advanced.items()}
        await self._sink.write(pulled.batch, records)
        was_loading = self._loading()
        self._progress |= advanced
        self._stored_ms = _now_ms()
        if was_loading:
            self._log_history(len(pulled.batch))

    def _loading(self) -> list[int]:
        """The cursors of the queries that are still in their history."""
        working = (p for name, p in self._progress.items() if name not in self._failures)
        return [progress.cursor_ms for progress in working if not progress.is_live]

    def _log_history(self, values: int) -> None:
        self._history_values += values
        if not (cursors := self._loading()):
            logger.info(
                "Source %s has its history: %s values at a step of %s",
                self._title,
                f"{self._history_values:,}",
                format_duration(self._puller.history_step_ms),
            )
            if not any(progress.metrics for progress in self._progress.values()):
                self._warn("no query has any series")
        elif time.monotonic() - self._logged_s > _LOG_EVERY_S:
            logger.info("Source %s has history up to %s", self._title, format_time(min(cursors)))
            self._logged_s = time.monotonic()

    def _note_failures(self, pulled: Pulled) -> None:
        for name in pulled.cursors:
            self._failures.pop(name, None)
            PROBLEMS.clear("query_failed", self._subject(name))
        self._failures |= pulled.failures
        pause_ms = min(self._source.step, _LONGEST_PAUSE_MS)
        self._retry_ms |= dict.fromkeys(pulled.failures, _now_ms() + pause_ms)
        server_works = len(self._failures) < len(self._progress)
        if pulled.cursors or any(isinstance(e, QueryError) for e in pulled.failures.values()):
            self._unanswered_since_ms = None
        for name, error in pulled.failures.items():
            if server_works or isinstance(error, QueryError):
                text = f"The query {name:.200} fails at {self._title}: {error}."
                PROBLEMS.report("query_failed", self._subject(name), text)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_EVERY_S)
            now_ms = _now_ms()
            is_up = self._check_server(now_ms)
            # If Kafka is away, so are the ticks that find silence, and the next turn tries again.
            with contextlib.suppress(RunError):
                await self._excuse_silence(now_ms)
                await self._send_up(is_up, now_ms)

    async def _send_up(self, is_up: bool, now_ms: int) -> None:
        """Send 1 after each round of live values, 0 at each step of an outage, and any change.

        Following each round also matters to the embedded broker, which does not count a
        transaction as read until a later record has been.
        """
        was_up, sent_ms = self._sent_up
        if is_up:  # while history loads, a value of the present would only disturb its order
            is_due = self._stored_ms >= sent_ms and not self._loading()
        else:
            is_due = now_ms - sent_ms >= self._source.step
        if is_due or is_up != was_up:
            series = Series(UP_METRIC, {"source": self._source.name})
            await self._sink.send(Batch.of([Reading(series, now_ms, is_up)]))
            self._sent_up = is_up, now_ms

    def _check_server(self, now_ms: int) -> bool:
        """Whether the server answers. A slow answer for a stretch of history is no outage."""
        is_failing = len(self._failures) == len(self._progress)
        since_ms = self._unanswered_since_ms
        is_overdue = since_ms is not None and now_ms - since_ms > self._patience_ms
        if since_ms is None or not (is_failing or (is_overdue and not self._loading())):
            PROBLEMS.clear("source_unreachable", self._source.name)
            return True
        cause = next(iter(self._failures.values())) if is_failing else "it does not answer"
        text = (
            f"The source {self._title} cannot be read: {cause}."
            " Its values will be fetched when it is back."
        )
        PROBLEMS.report("source_unreachable", self._source.name, text)
        return not is_overdue

    async def _excuse_silence(self, now_ms: int) -> None:
        """Keep an event going for as long as live series are held up on our side of the server."""
        overdue_ms = now_ms - self._source.delay - self._patience_ms
        held_up = [p for p in self._progress.values() if p.is_live and p.cursor_ms < overdue_ms]
        metrics = sorted({metric for progress in held_up for metric in progress.metrics})
        if not metrics:
            if self._event:
                await self._sink.announce(self._event.model_copy(update={"end": now_ms}))
                self._event = None
            return
        start_ms = self._event.start if self._event else now_ms
        event = Event.model_validate(
            {
                "id": f"source-{self._source.name}-{start_ms}",
                "kind": "source outage",
                "title": f"Values from {self._title:.300} are held up",
                "match": {"where": self._conditions(metrics)},
                "start": format_time(start_ms),
                "end": format_time(now_ms + _EVENT_LASTS_MS),
                "effect": "expect_silence",
            }
        )
        known = self._event
        if not known or known.match != event.match or known.until - now_ms < _EVENT_LASTS_MS // 2:
            await self._sink.announce(event)
            self._event = event

    def _conditions(self, metrics: Sequence[str]) -> str:
        """A selector for the source's series: by their metrics, unless there are too many."""
        conditions = [f"{_quoted(name)}={_quoted(v)}" for name, v in self._source.labels.items()]
        if len(metrics) <= _MOST_METRICS:
            conditions.append("__name__=~" + _quoted("|".join(map(re.escape, metrics))))
        while len(",".join(conditions)) > _MOST_MATCH_CHARACTERS:
            conditions.pop()
        return ",".join(conditions)

    def _warn(self, text: str) -> None:
        logger.warning("Source %s: %s", self._title, text)


def _quoted(text: str) -> str:
    return orjson.dumps(text).decode()


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
