"""Events from feeds and log files."""

from stream_detector.sources.follow import follow_sources

__all__ = ["follow_sources"]
