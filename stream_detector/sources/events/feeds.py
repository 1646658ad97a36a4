"""Events from an RSS or Atom feed."""

import asyncio
import html
import io
import logging
import re
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple

import aiohttp
from yarl import URL

from stream_detector.config.sources.events import Feed
from stream_detector.controls import Event
from stream_detector.core import http
from stream_detector.core.errors import InputError
from stream_detector.core.messages import stable_id
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import DAY_MS, format_duration
from stream_detector.sources.events.base import Memory, SourceError, Submit, make_event
from stream_detector.sources.events.dates import parse_date

_MAX_REDIRECTS = 5
_REDIRECTS = (301, 302, 303, 307, 308)
_REMEMBERED_ENTRIES = 5000
_LATEST_AHEAD_MS = 366 * DAY_MS
_PROBLEM_LASTS_S = 3600
# A response's validators, and the request headers that send them back.
_CONDITIONS = {"ETag": "If-None-Match", "Last-Modified": "If-Modified-Since"}

_log = logging.getLogger(__name__)


class _FeedMemory(Memory):
    conditions: dict[str, str] = {}
    seen: list[str] = []


class _Document(NamedTuple):
    body: bytes
    content_type: str
    conditions: dict[str, str]


class FeedSource:
    """Each entry that has a keyword becomes one event, which starts when it was published."""

    def __init__(self, feed: Feed, folder: Path) -> None:
        self._feed = feed
        self.pause_s = feed.interval / 1000
        # One feed can be listed several times, for different keywords or series.
        self._identity = stable_id(feed.url, feed.kind, feed.match.model_dump_json(), feed.keywords)
        self._path = folder / f"feed-{self._identity}.json"
        self._memory = _FeedMemory.load(self._path)
        words = (r"\s+".join(map(re.escape, keyword.split())) for keyword in feed.keywords)
        self._keywords = re.compile("|".join(rf"(?<!\w){w}(?!\w)" for w in words), re.IGNORECASE)

    def __str__(self) -> str:
        """The address without its login and query, which may be secret."""
        return str(URL(self._feed.url).with_user(None).with_query(None))

    async def poll(self, submit: Submit, now_ms: int) -> None:
        """Fetch the feed if it has changed, and submit what is new in it."""
        document = await self._fetch()
        if document is None:
            return
        events = await asyncio.to_thread(self._events, document, now_ms)
        seen = set(self._memory.seen)
        new = [event for event in events if event.id not in seen]
        if len(new) > (most := self._feed.max_events):
            _log.warning("event source %s: took the newest %d of %d entries", self, most, len(new))
        for event in reversed(new[:most]):
            await submit(event)
        present = dict.fromkeys([*(event.identity for event in events), *self._memory.seen])
        remembered = list(present)[: max(_REMEMBERED_ENTRIES, len(events))]
        self._memory = _FeedMemory(conditions=document.conditions, seen=remembered)
        await asyncio.to_thread(self._memory.save, self._path)

    async def _fetch(self) -> _Document | None:
        headers = {"User-Agent": "stream-detector", **self._memory.conditions}
        try:
            async with (
                asyncio.timeout(self._feed.timeout / 1000),
                aiohttp.ClientSession(headers=headers, trust_env=True) as session,
            ):
                url = URL(self._feed.url)
                for _ in range(_MAX_REDIRECTS + 1):
                    async with session.get(url, allow_redirects=False) as response:
                        if response.status not in _REDIRECTS:
                            return await self._read(response)
                        url = _redirected(url, response.headers.get("Location", ""))
        except TimeoutError:
            raise SourceError(f"no answer in {format_duration(self._feed.timeout)}") from None
        except aiohttp.ClientResponseError as error:  # its text would show the whole address
            raise SourceError(f"not an HTTP answer: {error.message:.200}") from None
        except http.REQUEST_ERRORS as error:
            raise SourceError(http.cause_of(error)) from None
        raise SourceError(f"more than {_MAX_REDIRECTS} redirects")

    async def _read(self, response: aiohttp.ClientResponse) -> _Document | None:
        if response.status == HTTPStatus.NOT_MODIFIED:
            return None
        if response.status != HTTPStatus.OK:
            raise SourceError(f"HTTP status {response.status}")
        body = bytearray()
        async for chunk in response.content.iter_chunked(64 * 1024):
            body += chunk
            if len(body) > self._feed.max_bytes:
                raise SourceError(f"larger than max_bytes, {self._feed.max_bytes}")
        headers = response.headers
        conditions = {
            ask: headers[given]
            for given, ask in _CONDITIONS.items()
            if given in headers and headers[given].isprintable()
        }
        return _Document(bytes(body), headers.get("Content-Type", "text/xml"), conditions)

    def _events(self, document: _Document, now_ms: int) -> list[Event]:
        """The events for the entries that pass the filters, newest first."""
        events = {}
        for entry in _entries(document):
            title, summary = _text(entry, "title"), _text(entry, "summary")
            tags = " ".join(tag.get("term") or "" for tag in entry.get("tags", ()))
            if not self._keywords.search(f"{title} | {summary} | {tags}"):
                continue
            date = entry.get("published") or dict(entry).get("updated") or ""
            try:
                dated_ms = parse_date(date, self._feed.timezone)
            except InputError as error:
                text = f"An entry of the feed {self} is left out: {error}."
                PROBLEMS.report("feed_date", str(self), text, "warning", _PROBLEM_LASTS_S)
                continue
            start_ms = now_ms if dated_ms is None else dated_ms
            if -self._feed.max_age <= start_ms - now_ms <= _LATEST_AHEAD_MS:
                name = entry.get("id") or (entry.get("link"), title or summary, dated_ms)
                event_id = stable_id(self._identity, ascii(name))
                events[event_id] = make_event(
                    self._feed, event_id, title or summary, start_ms, self._feed.match
                )
        return sorted(events.values(), key=lambda event: -event.start)


def _redirected(url: URL, location: str) -> URL:
    """Only the configured host is ever asked, so a feed cannot point us at an inner service."""
    target = url.join(URL(location))
    is_upgrade = url.scheme == "http" and target.scheme == "https" and target.is_default_port()
    is_same = (url.scheme, url.port) == (target.scheme, target.port)
    if target.host != url.host or not (is_same or is_upgrade):
        shown = f"{target.scheme}://{target.host_port_subcomponent}{target.raw_path}"
        raise SourceError(f"it has moved to {shown:.200}; if that is right, change its url")
    return target


def _entries(document: _Document) -> list[Any]:
    import feedparser  # slow to load, and most workers have no feeds

    # Entities can make a small document huge. Without NULs, UTF-16 and UTF-32 read as ASCII.
    if b"<!ENTITY" in document.body.replace(b"\0", b""):
        raise SourceError("it declares XML entities")
    try:
        # As a stream, because feedparser takes other input for a file's name or an address.
        parsed = feedparser.parse(
            io.BytesIO(document.body),
            response_headers={"content-type": document.content_type},
            sanitize_html=False,
            resolve_relative_uris=False,
        )
    except Exception as error:  # its lenient parser fails in many ways on broken markup
        raise SourceError(f"unreadable: {error!r:.200}") from None
    if not parsed.get("version"):
        raise SourceError("not an RSS or Atom feed")
    return list(parsed.entries)


def _text(entry: Any, field: str) -> str:
    text: str = entry.get(field, "")
    if entry.get(f"{field}_detail", {}).get("type") == "text/plain":
        return text
    return html.unescape(re.sub(r"</?[A-Za-z][^<>]*>", " ", text))
