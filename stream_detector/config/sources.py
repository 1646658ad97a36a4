"""Where events come from."""

import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from stream_detector.config.base import Duration, Match, Section, Zone, duration
from stream_detector.core.times import SECOND_MS

PLACEHOLDER = re.compile(r"\{(\w+)\}")


def _regex(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"{text!r} is not a regular expression: {error}") from None
    return text


Regex = Annotated[str, AfterValidator(_regex)]


class EventTemplate(Section):
    """What the events of a source have in common."""

    kind: str = Field(min_length=1, max_length=100)
    match: Match = Match()
    effect: Literal["suppress", "widen", "annotate"] | None = None
    factor: float = Field(2.0, ge=1, le=1000)
    lasts: Duration = duration("15m", gt=0)


class Feed(EventTemplate):
    """A `[[sources.feeds]]` table: an RSS or Atom feed."""

    url: str
    kind: str = Field("news", min_length=1, max_length=100)
    lasts: Duration = duration("1h", gt=0)
    keywords: tuple[Annotated[str, Field(pattern=r"\S")], ...] = ()
    interval: Duration = duration("5m", ge=SECOND_MS)
    timeout: Duration = duration("20s", gt=0)
    max_bytes: int = Field(1024 * 1024, ge=1024)
    max_age: Duration = duration("1d", gt=0)
    max_events: int = Field(20, ge=1, le=1000)

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("it must be an http:// or https:// address")
        return url


class LinePattern(EventTemplate):
    """A `[[sources.logs.patterns]]` table: the lines that are events."""

    pattern: Regex
    until: Regex | None = None
    title: str | None = None

    @model_validator(mode="after")
    def _placeholders_are_groups(self) -> "LinePattern":
        groups = re.compile(self.pattern).groupindex
        for text in (self.title or "", self.match.metric, *self.match.labels.values()):
            for name in PLACEHOLDER.findall(text):
                if name not in groups:
                    raise ValueError(f"{{{name}}} needs a group (?P<{name}>...) in the pattern")
        return self


class LogFile(Section):
    """A `[[sources.logs]]` table: a file to follow."""

    path: Path
    patterns: tuple[LinePattern, ...] = Field(min_length=1)
    timezone: Zone = "UTC"
    max_events_per_minute: int = Field(60, ge=1)


class SourceSettings(Section):
    """The `[sources]` table."""

    feeds: tuple[Feed, ...] = ()
    logs: tuple[LogFile, ...] = ()

    @field_validator("logs")
    @classmethod
    def _paths_differ(cls, logs: tuple[LogFile, ...]) -> tuple[LogFile, ...]:
        paths = [log.path for log in logs]
        for path in paths:
            if paths.count(path) > 1:
                raise ValueError(f"{path} is named twice: give one table all of its patterns")
        return logs
