"""How records are read."""

from stream_detector.config.base import Section


class InputSettings(Section):
    """The `[input]` table."""
