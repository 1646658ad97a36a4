"""The identity of a series: a metric and its labels."""

from collections.abc import Mapping
from typing import NamedTuple

import orjson


class Series(NamedTuple):
    """A metric and its labels."""

    metric: str
    labels: Mapping[str, str]

    @classmethod
    def from_key(cls, key: bytes) -> "Series":
        """The series that `key` names."""
        return cls(*orjson.loads(key))

    @property
    def key(self) -> bytes:
        """The one spelling of this series: compact JSON, `["metric",{labels in key order}]`."""
        text = orjson.dumps([self.metric, self.labels], option=orjson.OPT_SORT_KEYS)
        return memoryview(text).tobytes()  # what orjson returns holds on to 4 KB

    def __str__(self) -> str:
        pairs = ", ".join(f"{name}={value}" for name, value in sorted(self.labels.items()))
        return f"{self.metric}{{{pairs}}}" if pairs else self.metric
