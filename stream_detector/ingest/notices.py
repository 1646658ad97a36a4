"""Warnings and metadata that span records. Nothing here changes how any record is read."""

import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from stream_detector.core.series import Series
from stream_detector.ingest.results import InputNotice, Metadata

T = TypeVar("T", Metadata, InputNotice)

_REPEAT_NOTICES_S = 3600
_REPEAT_METADATA_S = 300
_MOST_REMEMBERED = 50_000
_MOST_NOTICES_AT_ONCE = 20
_MOST_COMPARED_KEYS = 16
_LONGEST_NAME = 200


class Observer:
    """Collects what readers notice, and hands each thing back only once in a while."""

    def __init__(self, has_window: Callable[[Series], bool] | None = None) -> None:
        self._has_window = has_window
        self._metadata: dict[Metadata, None] = {}
        self._notices: dict[InputNotice, None] = {}
        self._due_s: dict[int, float] = {}
        self._ignored: dict[int, tuple[int, ...]] = {}
        self._collisions: set[tuple[bytes, tuple[str, ...]]] = set()
        self._event_metrics: set[int] = set()
        self._found_paths: set[tuple[str, str]] = set()
        self._missed_paths: dict[tuple[str, str], InputNotice] = {}

    def describe(self, metadata: Metadata) -> None:
        """Note a metric's declared type or unit."""
        text = metadata.metric + (metadata.unit or "")
        if len(text) <= _LONGEST_NAME and text.isprintable():
            self._metadata[metadata] = None

    def ignored_keys(self, key: bytes, time_ms: int, ignored: Mapping[str, Any]) -> None:
        """Warn if an earlier value of this series and time differed in a key that was ignored."""
        pairs = [pair for pair in ignored.items() if isinstance(pair[1], str | int | dict | list)]
        del pairs[_MOST_COMPARED_KEYS:]
        hashes = tuple(hash((name, str(value))) for name, value in pairs)
        if len(self._ignored) > _MOST_REMEMBERED:
            self._ignored.clear()
        earlier = self._ignored.setdefault(hash((key, time_ms)), hashes)
        names = tuple(
            name[:60] for (name, _), own in zip(pairs, hashes, strict=True) if own not in earlier
        )
        collision = key.partition(b",{")[0], names  # a key starts with its metric
        if names and collision not in self._collisions:
            self._collisions.add(collision)
            self._warn_of_collision(Series.from_key(key), names)

    def _warn_of_collision(self, series: Series, names: tuple[str, ...]) -> None:
        if self._has_window and self._has_window(series):
            return
        text = (
            f"values of {series.metric:.100} have the same time and labels, and differ in the "
            f"ignored {'key' if len(names) == 1 else 'keys'} {', '.join(map(repr, names))}, so all "
            "but one are skipped as duplicates; to tell them apart set label_keys in "
            "[[input.topics]], or for a file give --label-column"
        )
        self._notices[InputNotice("ignored_key", series.metric, names, text)] = None

    def raw_event(self, series: Series) -> None:
        """Warn if a metric whose values are single events has no window to add them up."""
        if self._has_window is None or hash(series.metric) in self._event_metrics:
            return
        if len(self._event_metrics) > _MOST_REMEMBERED:
            self._event_metrics.clear()
        self._event_metrics.add(hash(series.metric))
        if not self._has_window(series):
            text = (
                f"{series.metric:.100} is a StatsD count or timing, so each value is one event; "
                'give it a [[metrics]] table with window = "1m", and for a timing also '
                'window_function = "mean"'
            )
            self._notices[InputNotice("raw_events", series.metric, (), text)] = None

    def found_label(self, topic: str, path: str) -> None:
        """Note that a label's path led somewhere."""
        self._found_paths.add((topic, path))

    def missed_label(self, topic: str, path: str, hint: Callable[[], str]) -> None:
        """Note that a label's path led nowhere. That is a warning only if it never has."""
        if (topic, path) not in self._found_paths and (topic, path) not in self._missed_paths:
            text = f"no record of {topic:.100} has had the label's path {path!r}{hint()}"
            self._missed_paths[topic, path] = InputNotice("missing_label", topic, (path,), text)

    def drain(self) -> tuple[list[Metadata], list[InputNotice]]:
        """What was noted since the last call, less what was handed back lately."""
        for place, notice in self._missed_paths.items():
            if place not in self._found_paths:
                self._notices[notice] = None
        self._missed_paths.clear()
        self._collisions.clear()
        return (
            self._take_due(self._metadata, _REPEAT_METADATA_S, _MOST_REMEMBERED),
            self._take_due(self._notices, _REPEAT_NOTICES_S, _MOST_NOTICES_AT_ONCE),
        )

    def _take_due(self, noted: dict[T, None], every_s: float, most: int) -> list[T]:
        if not noted:
            return []
        if len(self._due_s) > _MOST_REMEMBERED:
            self._due_s.clear()
        now_s = time.monotonic()
        due = [item for item in noted if self._due_s.get(hash(item), now_s) <= now_s][:most]
        self._due_s.update((hash(item), now_s + every_s) for item in due)
        noted.clear()
        return due
