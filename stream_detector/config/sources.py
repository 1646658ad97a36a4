"""Where events come from."""

from stream_detector.config.base import Section


class SourceSettings(Section):
    """The `[sources]` table."""
