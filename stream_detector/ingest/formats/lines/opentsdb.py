"""OpenTSDB's lines: `put queue.depth 1773576000 41.5 host=web-1`. Import files omit the `put`."""

import re

from stream_detector.ingest.rows import NUMBER, DecodedRows, as_number

DESCRIPTION = "OpenTSDB's 'put metric timestamp value tag=value'"
# With neither `put` nor a tag, the line would be Graphite's.
LINE = re.compile(
    rf"(?:put[ \t]++|(?=[^=]*+=))(\S++)[ \t]++([0-9]++(?:\.[0-9]++)?)[ \t]++({NUMBER})"
    r"((?:[ \t]++[^\s=]++=\S++)*+)"
)


def read(match: re.Match[str], rows: DecodedRows) -> None:
    """Read a match of `LINE`."""
    metric, timestamp, value, tags = match.groups()
    labels = dict(tag.split("=", 1) for tag in tags.split())
    rows.add(metric, rows.labels(labels), rows.unix_time(timestamp), as_number(value))
