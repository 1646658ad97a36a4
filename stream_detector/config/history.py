"""How long values are kept."""

from stream_detector.config.base import Section


class HistorySettings(Section):
    """The `[history]` table."""
