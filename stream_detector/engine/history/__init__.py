"""Each series' recent values with their bands, and its hourly and daily roll-ups."""

from stream_detector.engine.history.history import History, Resolution

__all__ = ["History", "Resolution"]
