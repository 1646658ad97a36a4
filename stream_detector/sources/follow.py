"""The old place of `follow_sources`."""

from stream_detector.sources.events.follow import follow_sources

__all__ = ["follow_sources"]
