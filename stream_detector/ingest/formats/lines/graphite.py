"""Graphite plain text, with tags: `path.to.metric;tag=value 41.5 1773576000`."""

import re

from stream_detector.core.errors import InputError
from stream_detector.ingest.rows import NUMBER, DecodedRows, as_number

DESCRIPTION = "Graphite's 'path value timestamp'"
LINE = re.compile(rf"(\S++)[ \t]++({NUMBER}|null|None)[ \t]++(-?[0-9]++(?:\.[0-9]*+)?)")


def read(match: re.Match[str], rows: DecodedRows) -> None:
    """Read a match of `LINE`. A time of -1, as in Carbon, is the time of arrival."""
    path, value, timestamp = match.groups()
    metric, *tags = path.split(";")
    labels = {}
    for tag in tags:
        name, _, text = tag.partition("=")
        if not name or not text:
            raise InputError(f"the Graphite tag {tag!r:.60} is not name=value")
        labels[name] = text
    time_ms = rows.unix_time(None if timestamp == "-1" else timestamp)
    rows.add(metric, rows.labels(labels), time_ms, as_number(value))
