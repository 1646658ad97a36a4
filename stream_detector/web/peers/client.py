"""Puts questions to shards, wherever they are, so that any worker answers for all."""

import asyncio
import contextlib
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import aiohttp
import orjson

from stream_detector.core.batch import Keys
from stream_detector.engine.queries import Queries
from stream_detector.engine.series.sharding import Sharder
from stream_detector.web.http.replies import ApiError
from stream_detector.web.node import Node
from stream_detector.web.peers.questions import Inquiry, Question, SeriesQuestion

# The number is the version of what workers say to each other; it is no part of the public API.
PEER_PATH = "/internal/1/ask"

_MOST_WRITES = 64
_MOST_ANALYSES = 4

_log = logging.getLogger(__name__)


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
        self.analysis_turn = asyncio.Lock()
        self._session = session
        self._turn = asyncio.Lock()
        self._failing: set[str] = set()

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
        sharder = Sharder(self.node.config, self.node.shard_count)
        shard = int(sharder.shards(Keys.of([question.series.key]))[0])
        if answers := await self._ask([shard], question):
            return answers[shard]
        raise unavailable([shard])

    async def ask_here(self, shards: Iterable[int], question: Question) -> dict[int, Any]:
        """Ask those of `shards` that this worker holds."""
        answers = {}
        for shard in shards:
            # One shard's answer in a turn of the event loop, however many requests are waiting:
            # the sleep, with the lock held, is when scoring runs.
            async with self._turn:
                if (engine := self.node.engines.get(shard)) is not None:
                    answers[shard] = question.answer(Queries(engine))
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
        try:
            async with self._session.post(
                url + PEER_PATH, data=inquiry, allow_redirects=False, raise_for_status=True
            ) as response:
                answers = dict(orjson.loads(await response.read())["answers"])
        except (aiohttp.ClientError, TimeoutError, ValueError, KeyError, TypeError) as error:
            self._note_failure(url, error)
            return {}
        self._failing.discard(url)
        return answers

    def _note_failure(self, url: str, error: Exception) -> None:
        if url not in self._failing:
            self._failing.add(url)
            cause = str(error) or "no answer within http.peer_timeout"
            _log.warning("answers lack the shards of the worker at %s: %s", url, cause)


def unavailable(shards: Iterable[int]) -> ApiError:
    """The error for a question that only `shards` could have answered."""
    missing = list(shards)
    names = f"shard{'s' * (len(missing) > 1)} {', '.join(map(str, missing))}"
    message = f"no answer from {names}: a worker is down, or is still recovering"
    return ApiError(503, message, missing_shards=missing)
