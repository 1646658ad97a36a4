"""The worker's HTTP server."""

from stream_detector.config.base import Section


class HttpSettings(Section):
    """The `[http]` table."""
