"""Each series' recent values with their bands, and its hourly and daily roll-ups."""

from stream_detector.engine.history.history import History, Resolution, compile_history

__all__ = ["History", "Resolution", "compile_history"]
