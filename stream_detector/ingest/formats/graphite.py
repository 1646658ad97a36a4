"""Graphite plain text, with tags: `path.to.metric;tag=value 41.5 1773576000`."""

import re

from stream_detector.errors import InputError
from stream_detector.ingest.rows import Rows, as_number

LINE = re.compile(r"(\S++)[ \t]++([^\s=]++)(?:[ \t]++(-?[0-9]++(?:\.[0-9]*+)?|N))?")
_NOW = (None, "-1", "N")


def read(line: str, rows: Rows) -> None:
    """Read one value. A time of -1, as in Carbon, is the time of arrival."""
    if not (match := LINE.fullmatch(line)):
        raise InputError(f"{line!r:.60} is not Graphite's 'path value timestamp'")
    path, value, timestamp = match.groups()
    metric, *tags = path.split(";")
    labels = {}
    for tag in tags:
        name, _, text = tag.partition("=")
        if not name or not text:
            raise InputError(f"the Graphite tag {tag!r:.60} is not name=value")
        labels[name] = text
    time_ms = rows.time(None if timestamp in _NOW else timestamp)
    rows.add(metric, rows.labels(labels), time_ms, as_number(value))
