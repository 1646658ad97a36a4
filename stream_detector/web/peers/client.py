"""Puts questions to shards, wherever they are, so that any worker answers for all."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Collection, Generator, Iterable, Iterator
from typing import Any, NamedTuple

import aiohttp
import orjson

from stream_detector.config.addresses import advertised_url
from stream_detector.config.metrics import MetricSettings
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.engine.engine import Engine
from stream_detector.engine.queries import Queries
from stream_detector.engine.series.sharding import Sharder
from stream_detector.web.http.replies import ApiError
from stream_detector.web.node import Node
from stream_detector.web.peers.questions import Inquiry, Problems, Question, SeriesQuestion

# The number is the version of the protocol between workers; it is no part of the public API.
PEER_PATH = "/internal/1/ask"

_MOST_WRITES = 64
_MOST_ANALYSES = 4
_MOST_SCANS = 4
_PEER_PROBLEM_SECONDS = 60


class Gathered(NamedTuple):
    """The answers of the shards that gave one, and the shards that did not."""

    answers: list[Any]
    missing: list[int]


class Quota:
    """A bound on the requests of one kind that are in progress. One more is refused at once."""

    def __init__(self, most: int, what: str) -> None:
        self._most, self._what, self._taken = most, what, 0

    @contextlib.contextmanager
    def place(self, status: int = 429) -> Iterator[None]:
        """Hold a place while the block runs."""
        if self._taken >= self._most:
            raise ApiError(status, f"this worker has {self._most} {self._what} in progress already")
        self._taken += 1
        try:
            yield
        finally:
            self._taken -= 1


class Peers:
    """The whole cluster as one worker sees it. Every route is given this."""

    def __init__(self, node: Node, session: aiohttp.ClientSession) -> None:
        self.node = node
        self.writes = Quota(_MOST_WRITES, "writes")
        self.analyses = Quota(_MOST_ANALYSES, "analyses")
        self.scans = Quota(_MOST_SCANS, "rankings and previews")
        self.analysis_turn = asyncio.Lock()
        self._session = session
        self._sharder = Sharder(node.config, node.shard_count)
        self._turn = asyncio.Lock()

    def settings_for(self, series: Series) -> MetricSettings:
        """A series' configured settings. The shards have them as they were last reloaded."""
        holder: Engine | Node = next(iter(self.node.engines.values()), self.node)
        return holder.config.settings_for(series)

    async def ask_all(self, question: Question) -> Gathered:
        """Ask every shard."""
        shards = range(self.node.shard_count)
        answers = await self._ask(shards, question)
        return Gathered(list(answers.values()), [shard for shard in shards if shard not in answers])

    async def ask_any(self, question: Question) -> Any:
        """Ask one shard, for something that all of them know."""
        one_for_each_peer = {url: shard for shard, url in self.node.peers.items()}
        for shard in [*self.node.engines, *one_for_each_peer.values()]:
            if answers := await self._ask([shard], question):
                return answers[shard]
        raise unavailable(range(self.node.shard_count))

    async def ask_owner(self, question: SeriesQuestion) -> Any:
        """Ask the shard on which the question's series lives, or would."""
        shards = self._sharder.candidates(question.series)
        answers = await self._ask(shards, question)
        found = next((answer for answer in answers.values() if answer is not None), None)
        if found is None and (missing := [shard for shard in shards if shard not in answers]):
            raise unavailable(missing)
        return found

    async def ask_workers(self, question: Problems, without: Collection[int]) -> dict[str, Any]:
        """Ask this worker, and each other one through a shard that is not in `without`, by URL."""
        shards = {url: shard for shard, url in self.node.peers.items() if shard not in without}
        answers = await self._ask(shards.values(), question)
        others = {url: answers[shard] for url, shard in shards.items() if shard in answers}
        return {advertised_url(self.node.config): question.answer(None), **others}

    async def ask_here(self, shards: Iterable[int], question: Question) -> dict[int, Any]:
        """Ask those of `shards` that this worker holds."""
        answers = {}
        for shard in shards:
            if (engine := self.node.engines.get(shard)) is None:
                continue
            steps = _steps(question, engine)
            # One step in a turn of the event loop, however many requests are waiting. Scoring
            # runs during the sleep, for which the lock is still held.
            while shard not in answers:
                async with self._turn:
                    if self.node.engines.get(shard) is not engine:
                        break
                    try:
                        next(steps)
                    except StopIteration as finished:
                        answers[shard] = finished.value
                    await asyncio.sleep(0)
        return answers

    async def _ask(self, shards: Iterable[int], question: Question) -> dict[int, Any]:
        here, elsewhere = [], defaultdict(list)
        engines, peers = self.node.engines, self.node.peers
        for shard in shards:
            if shard in engines:
                here.append(shard)
            elif shard in peers:
                elsewhere[peers[shard]].append(shard)
        parts = await asyncio.gather(
            *(self._ask_peer(url, theirs, question) for url, theirs in elsewhere.items()),
            self.ask_here(here, question),
        )
        return {shard: answer for part in parts for shard, answer in part.items()}

    async def _ask_peer(self, url: str, shards: list[int], question: Question) -> dict[int, Any]:
        inquiry = Inquiry(shards=shards, question=question).model_dump_json()
        name = self.node.config.http.tls_server_name if url.startswith("https:") else None
        try:
            async with self._session.post(
                url + PEER_PATH,
                data=inquiry,
                allow_redirects=False,
                raise_for_status=True,
                server_hostname=name,
            ) as response:
                answers = dict(orjson.loads(await response.read())["answers"])
        except (aiohttp.ClientError, TimeoutError, ValueError, KeyError, TypeError) as error:
            cause = str(error) or "no answer within http.peer_timeout"
            text = f"Answers lack the shards of the worker at {url}: {cause}"
            PROBLEMS.report("peer_unreachable", url, text, "warning", _PEER_PROBLEM_SECONDS)
            return {}
        PROBLEMS.clear("peer_unreachable", url)
        return answers


def _steps(question: Question, engine: Engine) -> Generator[None, None, Any]:
    """A question's answer. One that takes long is itself a generator, which yields to pause."""
    answer = question.answer(Queries(engine))
    return (yield from answer) if isinstance(answer, Generator) else answer


def unavailable(shards: Iterable[int]) -> ApiError:
    """The error for a question that only `shards` could have answered."""
    missing = list(shards)
    names = f"shard{'s' * (len(missing) > 1)} {', '.join(map(str, missing))}"
    message = f"no answer from {names}: a worker is down, or is still recovering"
    return ApiError(503, message, missing_shards=missing)
