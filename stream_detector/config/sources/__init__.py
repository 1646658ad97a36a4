"""What the worker fetches by itself: values from Prometheus, and events from feeds and logs."""

from pydantic import Field, field_validator

from stream_detector.config.base import Section
from stream_detector.config.sources.events import Feed, LogFile
from stream_detector.config.sources.prometheus import PrometheusSource


class SourceSettings(Section):
    """The `[sources]` table."""

    prometheus: tuple[PrometheusSource, ...] = Field(
        (), description="Servers that are asked for values: their history first, then each step."
    )
    feeds: tuple[Feed, ...] = Field((), description="RSS or Atom feeds whose entries are events.")
    logs: tuple[LogFile, ...] = Field((), description="Log files whose lines are events.")

    @field_validator("prometheus")
    @classmethod
    def _names_differ(cls, servers: tuple[PrometheusSource, ...]) -> tuple[PrometheusSource, ...]:
        names = [server.name for server in servers]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two servers are named {name!r}: give each a 'name' of its own")
        return servers

    @field_validator("logs")
    @classmethod
    def _paths_differ(cls, logs: tuple[LogFile, ...]) -> tuple[LogFile, ...]:
        paths = [log.path for log in logs]
        for path in paths:
            if paths.count(path) > 1:
                raise ValueError(f"{path} is named twice: give one table all of its patterns")
        return logs
