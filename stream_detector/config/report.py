"""The log and the notifiers."""

from stream_detector.config.base import Section


class ReportSettings(Section):
    """The `[report]` table."""
