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

    kind: str = Field(
        min_length=1, max_length=100, description="The events' kind, such as `deploy`."
    )
    match: Match = Field(Match(), description="The series that the events concern.")
    effect: Literal["suppress", "widen", "annotate"] | None = Field(
        None, description="What the events do to anomalies; by default their kind decides."
    )
    factor: float = Field(2.0, ge=1, le=1000, description="How much `widen` widens the band.")
    lasts: Duration = duration("15m", gt=0, description="How long each event lasts.")


class Feed(EventTemplate):
    """A `[[sources.feeds]]` table: an RSS or Atom feed."""

    url: str = Field(description="The feed's address.")
    kind: str = Field("news", min_length=1, max_length=100, description="The events' kind.")
    lasts: Duration = duration("1h", gt=0, description="How long each event lasts.")
    keywords: tuple[Annotated[str, Field(pattern=r"\S")], ...] = Field(
        (), description="Only entries with one of these words become events; by default all do."
    )
    timezone: Zone | None = Field(
        None, description="The zone of dates that have none, or an ambiguous one such as IST."
    )
    interval: Duration = duration("5m", ge=SECOND_MS, description="How often the feed is fetched.")
    timeout: Duration = duration("20s", gt=0, description="How long a fetch may take.")
    max_bytes: int = Field(1024 * 1024, ge=1024, description="A larger feed is refused.")
    max_age: Duration = duration("1d", gt=0, description="Older entries are passed over.")
    max_events: int = Field(20, ge=1, le=1000, description="The most events from one fetch.")

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("it must be an http:// or https:// address")
        return url


class LinePattern(EventTemplate):
    """A `[[sources.logs.patterns]]` table: the lines that are events."""

    pattern: Regex = Field(description="A regular expression for the lines that start an event.")
    until: Regex | None = Field(None, description="One for the line that ends the event early.")
    title: str | None = Field(
        None, description="The event's title, with `{group}` for a group; by default the line."
    )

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

    path: Path = Field(description="The file, on the host of the worker that owns shard 0.")
    patterns: tuple[LinePattern, ...] = Field(
        min_length=1, description="The lines that are events."
    )
    timezone: Zone = Field("UTC", description="The zone of the lines' times that have no offset.")
    max_events_per_minute: int = Field(60, ge=1, description="Further events are dropped.")
