"""A source without Kafka. tests/worker/test_sources.py has one in a worker."""

import asyncio
import contextlib
import math
import threading

from stream_detector.config.base import validated
from stream_detector.config.sources.prometheus import PrometheusSource
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.sources.metrics import client, follow
from tests.support.prometheus import Prometheus, answer, stand_in


class Sink:
    def __init__(self):
        self.rows, self.events = [], []

    async def write(self, batch, progress):
        self.rows += [batch[row] for row in range(len(batch))]

    async def send(self, batch):
        await self.write(batch, {})

    async def announce(self, event):
        self.events.append(event)

    def values(self, metric):
        return [row.value for row in self.rows if row.series.metric == metric]


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.05)


def test_a_query_that_fails_and_then_hangs_holds_up_no_other():
    sink, tries, over = Sink(), [], threading.Event()

    def reply(asked):
        if asked["query"] == "quick":
            return answer()(asked)
        tries.append(asked)
        if len(tries) > 1:
            over.wait()
        return 422, {}, '{"status": "error", "error": "many-to-many matching"}'

    async def watch(url):
        given = {"url": url, "step": "1s", "history": "0s", "timeout": "1h"}
        source = validated(PrometheusSource, given | {"queries": ["quick", "slow"]})
        follower = follow.PrometheusFollower(source, source.queries, sink, {})
        running = asyncio.create_task(follower.run())
        await until(lambda: len(tries) > 1)
        before = len(sink.values("quick"))
        await until(lambda: len(sink.values("quick")) > before + 1)
        [problem] = [p for p in PROBLEMS.current() if p.kind == "query_failed"]
        assert "slow fails" in problem.text
        assert "many-to-many" in problem.text
        running.cancel()

    with stand_in(reply) as (url, _), contextlib.ExitStack() as stack:
        stack.callback(over.set)
        asyncio.run(watch(url))


def test_a_restart_is_an_outage_that_excuses_silence_and_blanks_only_ranges(tmp_path, monkeypatch):
    monkeypatch.setattr(follow, "_LEAST_PATIENCE_MS", 0)
    monkeypatch.setattr(client, "_FIRST_PAUSE_S", 0.01)
    queries = [
        {"metric": "instant", "query": "vector(1)"},
        {"metric": "range.d", "query": "max_over_time(vector(1)[1s:1s])"},
    ]
    sink = Sink()

    async def restart(server):
        given = {"url": server.url, "step": "1s", "delay": "0s", "history": "5s"}
        source = validated(PrometheusSource, given | {"queries": queries})
        follower = follow.PrometheusFollower(source, source.queries, sink, {})
        running = asyncio.create_task(follower.run())
        await until(lambda: sink.values(follow.UP_METRIC))
        server.stop()
        await until(lambda: sink.values(follow.UP_METRIC)[-1] == 0 and sink.events)
        [problem] = [p for p in PROBLEMS.current() if p.kind == "source_unreachable"]
        assert "Connection refused" in problem.text
        await asyncio.to_thread(server.start)
        await until(lambda: any(map(math.isnan, sink.values("range.d"))))
        await until(lambda: sink.values("range.d")[-1] == sink.values(follow.UP_METRIC)[-1] == 1)
        running.cancel()

    with Prometheus(tmp_path) as server:
        asyncio.run(restart(server))
    assert set(sink.values("instant")) == {1}
    assert sink.values("range.d")[:3] == [1] * 3
    opened, closed = sink.events[0], sink.events[-1]
    assert (opened.effect, opened.id) == ("expect_silence", closed.id)
    assert closed.end < opened.end
    covered = [opened.match.covers(Series(name, {})) for name in ("instant", "range.d", "ranged")]
    assert covered == [True, True, False]
