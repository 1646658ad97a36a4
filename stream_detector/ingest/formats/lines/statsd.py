"""StatsD and DogStatsD: `page.views:1|c|@0.5|#region:eu|T1773576000`."""

import re

from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.ingest.kinds import DECLARED_LEVEL
from stream_detector.ingest.rows import DecodedRows, as_number, tag_labels

DESCRIPTION = "StatsD's 'name:value|type'"
# DogStatsD's events and service checks share the stream with its metrics, and hold no value.
LINE = re.compile(r"(?:_e\{|_sc\|).*+|([^\s:|]++):([^\s|]++)\|(c|g|ms|h|d|s)((?:\|[^|]*+)*+)")


def read(match: re.Match[str], rows: DecodedRows) -> None:
    """Read a match of `LINE`. A count is an increase, not a running total, so all are levels."""
    name, values, kind, extras = match.groups()
    if name is None:
        return
    metric, *influx_tags = name.split(",")  # as Telegraf's StatsD input takes them
    options = {extra[:1]: extra[1:] for extra in extras.split("|")}
    if kind == "s":
        raise InputError(f"{metric:.60} is a StatsD set; have a StatsD server count its members")
    # DogStatsD, known by its tags, has no relative gauges.
    if kind == "g" and values[0] in "+-" and "#" not in options:
        raise InputError(
            f"{values!r:.60} changes the gauge {metric:.60} by an amount; send the gauge's value"
        )
    share = as_number(options.get("@", 1))
    if not 0 < share <= 1:
        raise InputError(f"the sample rate {options['@']!r:.60} is not above 0 and at most 1")
    labels = rows.labels(tag_labels([*influx_tags, *options.get("#", "").split(",")]))
    time_ms = rows.unix_time(options.get("T"))
    for value in [as_number(text) for text in values.split(":")]:
        rows.add(metric, labels, time_ms, value / share if kind == "c" else value, DECLARED_LEVEL)
    if kind != "g" and "T" not in options:  # a client that dates a count has added it up itself
        rows.observer.raw_event(Series(metric, labels))
