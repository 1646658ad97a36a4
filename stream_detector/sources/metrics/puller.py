"""Walking a source's queries through time, a window at a time.

Each query has a cursor, the time of the last step that was fetched. Queries with the same cursor
are fetched together and merged, so that all the series of one fault arrive side by side. A query
that is new or failing has a cursor of its own, and holds up no other.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from stream_detector.config.sources.prometheus import PrometheusSource, Query
from stream_detector.core.batch import Batch
from stream_detector.core.errors import RunError
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS
from stream_detector.sources.metrics.client import PrometheusClient
from stream_detector.sources.metrics.connection import ServerError, TooMuchError
from stream_detector.sources.metrics.matrix import Result, Window, needs_types, read_matrix

# Prometheus refuses more than 11,000 points of a series in one answer.
_MOST_STEPS = 10_000
_VALUES_A_WINDOW = 100_000
# The server's work grows with the time that a query spans, however few values come of it.
_LONG_WINDOW_MS = DAY_MS
_STEPS_IN_A_LONG_WINDOW = 100
_REQUESTS_AT_ONCE = 4
_SHRINK = 8

_HISTORY_VALUES = 3_000_000
_RECENT_MS = 6 * HOUR_MS
_HISTORY_STEPS_MS = [minutes * MINUTE_MS for minutes in (1, 2, 5, 10, 15, 30, 60)]


class Pulled(NamedTuple):
    """One round: values in time order, and by query its new cursor and metrics, or its failure."""

    batch: Batch
    cursors: dict[str, int]
    metrics: dict[str, set[str]]
    failures: dict[str, RunError]


class Puller:
    """Fetches the next window for each query. The caller keeps the cursors."""

    def __init__(
        self, client: PrometheusClient, source: PrometheusSource, queries: Iterable[Query]
    ) -> None:
        self.queries = {query.name: query for query in queries}
        self._client, self._source = client, source
        self._series: dict[str, int] = {}
        self._history_step_ms = source.history_step
        self._most_steps = _MOST_STEPS
        self._turns = asyncio.Semaphore(_REQUESTS_AT_ONCE)
        self._has_answered = False
        self._server_error: RunError | None = None

    @property
    def series(self) -> int:
        """How many series the queries' latest answers had."""
        return sum(self._series.values())

    @property
    def history_step_ms(self) -> int:
        """The step for old values. Unless it is set, it is chosen in the first round."""
        return self._history_step_ms or self._source.step

    def first_cursor(self, now_ms: int) -> int:
        """Where a new query begins."""
        return self.last_step(now_ms) - self._source.history - 1

    def last_step(self, now_ms: int) -> int:
        """The latest time that can be fetched."""
        return (now_ms - self._source.delay) // self._source.step * self._source.step

    async def pull(self, cursors: Mapping[str, int], now_ms: int) -> Pulled:
        """One window for each of these queries that is behind."""
        until_ms = self.last_step(now_ms)
        self._has_answered, self._server_error = False, None
        pulled = Pulled(Batch.of([]), {}, {}, {})
        due = [name for name, cursor in cursors.items() if cursor < until_ms]
        # Windows are sized by the number of series, so a new query is first asked for one step.
        if new := [name for name in due if name not in self._series]:
            counts = await self.count_series(new, until_ms)
            pulled.failures.update({n: c for n, c in counts.items() if isinstance(c, RunError)})
            self._choose_history_step()
        groups = defaultdict(list)
        for name in due:
            if name not in pulled.failures:
                groups[cursors[name]].append(name)
        batches = []
        for cursor, names in sorted(groups.items(), reverse=True):
            window, results = await self._fetch_next(names, cursor, until_ms)
            for name, result in results.items():
                if isinstance(result, RunError):
                    pulled.failures[name] = result
                else:
                    batches.append(result.batch)
                    pulled.cursors[name], pulled.metrics[name] = window.end_ms, result.metrics
        return pulled._replace(batch=Batch.concat(batches).in_time_order())

    async def count_series(self, names: Sequence[str], time_ms: int) -> dict[str, int | RunError]:
        """How many series each query has at one time, or why it fails."""
        results = await self._fetch(names, Window(time_ms, time_ms, self._source.step))
        return {name: r if isinstance(r, RunError) else r.series for name, r in results.items()}

    def _choose_history_step(self) -> None:
        if self._history_step_ms is None and self._series:
            least_ms = self.series * self._source.history / _HISTORY_VALUES
            steps = [self._source.step, *(s for s in _HISTORY_STEPS_MS if s > self._source.step)]
            self._history_step_ms = next((s for s in steps if s >= least_ms), steps[-1])

    async def _fetch_next(
        self, names: Sequence[str], cursor: int, until_ms: int
    ) -> tuple[Window, dict[str, Result | RunError]]:
        """The window after `cursor`, made shorter for as long as it is too much for the server."""
        while True:
            window = self._window(cursor, until_ms, sum(self._series[name] for name in names))
            results = await self._fetch(names, window)
            steps = (window.end_ms - window.start_ms) // window.step_ms + 1
            if steps == 1 or not any(isinstance(r, TooMuchError) for r in results.values()):
                # Grow back slowly: the server may only have been busy.
                self._most_steps = min(self._most_steps + self._most_steps // 10 + 1, _MOST_STEPS)
                return window, results
            self._most_steps, self._server_error = max(steps // _SHRINK, 1), None

    def _window(self, cursor: int, until_ms: int, series: int) -> Window:
        """Times are multiples of the step, which is what the servers' caches want."""
        step_ms = self.history_step_ms
        last_ms = (until_ms - _RECENT_MS) // step_ms * step_ms
        if cursor >= last_ms or step_ms == self._source.step:
            step_ms, last_ms = self._source.step, until_ms
        start_ms = (cursor // step_ms + 1) * step_ms
        steps = min(
            self._most_steps,
            max(_VALUES_A_WINDOW // max(series, 1), 1),
            max(_LONG_WINDOW_MS // step_ms, _STEPS_IN_A_LONG_WINDOW),
        )
        return Window(start_ms, min(start_ms + (steps - 1) * step_ms, last_ms), step_ms)

    async def _fetch(self, names: Sequence[str], window: Window) -> dict[str, Result | RunError]:
        results = await asyncio.gather(*(self._fetch_one(name, window) for name in names))
        return dict(zip(names, results, strict=True))

    async def _fetch_one(self, name: str, window: Window) -> Result | RunError:
        query = self.queries[name]
        start_ms = window.start_ms - window.step_ms * query.transient
        async with self._turns:
            # When the server is away, the other queries need not each wait to learn it.
            if self._server_error and not self._has_answered:
                return self._server_error
            try:
                matrix = await self._client.query_range(query.query, start_ms, *window[1:])
                types = await self._client.types() if needs_types(matrix) else {}
                result = await asyncio.to_thread(
                    read_matrix, matrix, query, window, self._source.labels, types
                )
            except (ServerError, TooMuchError) as error:
                self._server_error = error
                return error
            except RunError as error:
                return error
        self._has_answered = True
        # An empty stretch of history says nothing of how large the next one is.
        self._series[name] = result.series or self._series.get(name, 0)
        return result
