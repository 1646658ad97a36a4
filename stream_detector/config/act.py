"""What a monitored host may be told to do."""

from stream_detector.config.base import Section


class ActSettings(Section):
    """The `[act]` table."""
