"""Events from the lines of a log file."""

import asyncio
import glob
import logging
import re
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from stream_detector.config.base import Match
from stream_detector.config.sources.events import PLACEHOLDER, LinePattern, LogFile
from stream_detector.controls import Event
from stream_detector.core.errors import InputError
from stream_detector.core.messages import stable_id
from stream_detector.core.times import DAY_MS, LATEST_MS, MINUTE_MS, parse_time
from stream_detector.sources.events.base import Memory, Submit, make_event
from stream_detector.sources.events.tail import Chunk, Place, Tail

_MAX_OPEN_EVENTS = 200
_MAX_GROUP_CHARACTERS = 256
# Leaves room for the longest duration that can be configured.
_LATEST_START_MS = LATEST_MS - 36_526 * DAY_MS

_log = logging.getLogger(__name__)


class _LogMemory(Memory):
    place: Place | None = None
    # The events that a line matching `until` may still end.
    open_events: dict[str, Event] = {}


class _Line(NamedTuple):
    """A line that a pattern, or its `until`, has matched. `subject` pairs the two."""

    id: str
    pattern: LinePattern
    found: re.Match[str]
    is_ending: bool
    subject: str


class LogSource:
    """The first pattern that matches a new line makes an event of it, or ends one."""

    pause_s = 0.5

    def __init__(self, log: LogFile, folder: Path) -> None:
        self._log_file, self._tail = log, Tail(log.path)
        self._path = folder / f"log-{stable_id(log.path)}.json"
        self._memory = _LogMemory.load(self._path)
        self._patterns = [
            (each, re.compile(each.pattern), re.compile(each.until) if each.until else None)
            for each in log.patterns
        ]
        self._recent_ms: deque[int] = deque()
        self._is_flooded = False

    def __str__(self) -> str:
        return str(self._log_file.path)

    async def poll(self, submit: Submit, now_ms: int) -> None:
        """Submit the events in all new lines. The place moves on only once they are safe."""
        if (place := self._memory.place) is None:
            # A generation from the clock keeps ids apart from those before a lost disk.
            place = self._tail.end(generation=now_ms)
            await self._remember(_LogMemory(place=place))
        while (chunk := await asyncio.to_thread(self._tail.read, place)).place != place:
            memory = _LogMemory(place=chunk.place, open_events=self._memory.open_events)
            written_ms = min(chunk.written_ms, now_ms)
            for line in await asyncio.to_thread(self._matches, chunk):
                if line.is_ending:
                    if event := self._end(line, memory.open_events, written_ms):
                        await submit(event)
                elif self._is_within_rate(now_ms):
                    await submit(self._start(line, memory.open_events, written_ms))
                    self._recent_ms.append(now_ms)
            await self._remember(memory)
            place = chunk.place

    def close(self) -> None:
        """Let go of the file."""
        self._tail.close()

    async def _remember(self, memory: _LogMemory) -> None:
        await asyncio.to_thread(memory.save, self._path)
        self._memory = memory

    def _matches(self, chunk: Chunk) -> list[_Line]:
        lines = []
        for offset, text in chunk.lines:
            for pattern, start, until in self._patterns:
                if found := (until and until.search(text)) or start.search(text):
                    shared = start.groupindex.keys() & (until.groupindex if until else ())
                    groups = (found[name] for name in sorted(shared - {"time"}))
                    line_id = stable_id(self, chunk.place.generation, offset, text)
                    subject = stable_id(pattern.pattern, *groups)
                    lines.append(_Line(line_id, pattern, found, found.re is until, subject))
                    break
        return lines

    def _start(self, line: _Line, open_events: dict[str, Event], written_ms: int) -> Event:
        pattern, found = line.pattern, line.found
        title = _fill(pattern.title, found, str) if pattern.title else found.string
        # Escaped, or a line that says "*" would make an event for every series.
        match = Match(
            metric=_fill(pattern.match.metric, found, glob.escape),
            labels={k: _fill(v, found, glob.escape) for k, v in pattern.match.labels.items()},
            where=pattern.match.where,
        )
        event = make_event(pattern, line.id, title, self._time_ms(found, written_ms), match)
        if pattern.until:
            open_events.pop(line.subject, None)
            open_events[line.subject] = event
            if len(open_events) > _MAX_OPEN_EVENTS:
                del open_events[next(iter(open_events))]
        return event

    def _end(self, line: _Line, open_events: dict[str, Event], written_ms: int) -> Event | None:
        event = open_events.pop(line.subject, None)
        end_ms = self._time_ms(line.found, written_ms)
        if event is None or end_ms > event.start + line.pattern.lasts:
            return None
        return event.model_copy(update={"end": max(end_ms, event.start)})

    def _time_ms(self, found: re.Match[str], written_ms: int) -> int:
        if text := found.groupdict().get("time"):
            try:
                return min(parse_time(text, ZoneInfo(self._log_file.timezone)), _LATEST_START_MS)
            except InputError as error:
                _log.warning("event source %s: %s; using the time of writing", self, error)
        return written_ms

    def _is_within_rate(self, now_ms: int) -> bool:
        while self._recent_ms and self._recent_ms[0] <= now_ms - MINUTE_MS:
            self._recent_ms.popleft()
        most = self._log_file.max_events_per_minute
        was_flooded, self._is_flooded = self._is_flooded, len(self._recent_ms) >= most
        if self._is_flooded and not was_flooded:
            _log.warning("event source %s: dropping events beyond %d per minute", self, most)
        return not self._is_flooded


def _fill(template: str, found: re.Match[str], escape: Callable[[str], str]) -> str:
    return PLACEHOLDER.sub(
        lambda name: escape((found[name[1]] or "")[:_MAX_GROUP_CHARACTERS]), template
    )
