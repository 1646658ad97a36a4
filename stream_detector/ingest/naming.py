"""From a metric and its labels to a series key: which labels stay, and the limits on them."""

import functools
import itertools
from collections.abc import Mapping
from fnmatch import fnmatchcase

import orjson

from stream_detector.config.inputs import InputSettings
from stream_detector.core.batch import Keys
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series

_REMEMBERED_BYTES = 64 * 2**20
_ENTRY_BYTES = 150


class Naming:
    """Makes the keys of series under the `[input]` settings."""

    def __init__(self, settings: InputSettings) -> None:
        self._settings = settings
        self.drops_labels = bool(settings.drop_labels) or "*" not in settings.keep_labels
        self._short_key_bytes = min(settings.max_label_bytes, settings.max_series_bytes)
        self._keeps = functools.lru_cache(4096)(self._matches)
        self._relabelled: dict[bytes, bytes] = {}
        self._relabelled_bytes = 0

    def labels(self, given: Mapping[str, object]) -> dict[str, str]:
        """The labels that stay, as text. A null label is no label."""
        labels = {
            name: value if type(value) is str else _as_text(name, value)
            for name, value in given.items()
            if value is not None and (not self.drops_labels or self._stays(name))
        }
        if len(labels) > self._settings.max_labels:
            limit = self._settings.max_labels
            problem = f"{len(labels)} labels are more than input.max_labels ({limit})"
            raise InputError(problem, "labels")
        return labels

    def key(self, metric: str, labels: Mapping[str, str]) -> bytes:
        """The key of a series whose labels came from `labels()`."""
        if not metric:
            raise InputError("the metric has no name", "metric")
        try:
            # `Series.key`, spelled out because this runs once a value. The copy frees the 4 KB
            # that orjson allocates for any result.
            key = memoryview(orjson.dumps((metric, labels), None, orjson.OPT_SORT_KEYS)).tobytes()
        except orjson.JSONEncodeError:
            raise InputError("the metric or a label is not valid Unicode", "metric") from None
        if len(key) > self._short_key_bytes:
            self._check_lengths(metric, labels, len(key))
        return key

    def relabel(self, keys: Keys) -> Keys:
        """Keys that are within the limits, less the labels that do not stay."""
        blob, ends = keys.blob.tobytes(), keys.ends.tolist()
        given = (blob[start:end] for start, end in itertools.pairwise([0, *ends]))
        return Keys.of([self._relabelled.get(key) or self._relabel(key) for key in given])

    def _relabel(self, key: bytes) -> bytes:
        if self._relabelled_bytes > _REMEMBERED_BYTES:
            self._relabelled.clear()
            self._relabelled_bytes = 0
        metric, labels = Series.from_key(key)
        shorter = self._relabelled[key] = self.key(metric, self.labels(labels))
        self._relabelled_bytes += len(key) + len(shorter) + _ENTRY_BYTES
        return shorter

    def _stays(self, name: str) -> bool:
        # A name past the limit must not sit in the cache.
        short = len(name) <= self._settings.max_label_bytes
        return self._keeps(name) if short else self._matches(name)

    def _matches(self, name: str) -> bool:
        kept = any(fnmatchcase(name, pattern) for pattern in self._settings.keep_labels)
        return kept and not any(fnmatchcase(name, drop) for drop in self._settings.drop_labels)

    def _check_lengths(self, metric: str, labels: Mapping[str, str], key_bytes: int) -> None:
        limit = self._settings.max_label_bytes
        past = f"is longer than input.max_label_bytes ({limit})"
        if len(metric.encode()) > limit:
            raise InputError(f"the metric's name {past}", "metric")
        for name, value in labels.items():
            if max(len(name.encode()), len(value.encode())) > limit:
                raise InputError(f"the label {name!r:.60} {past}", "labels")
        if key_bytes > self._settings.max_series_bytes:
            raise InputError(
                f"the metric and labels take {key_bytes} bytes, more than "
                f"input.max_series_bytes ({self._settings.max_series_bytes})",
                "labels",
            )


def _as_text(name: str, value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value)
    raise InputError(f"the label {name!r:.60} must be text or a number", "labels")
