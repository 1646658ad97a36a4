"""Influx line protocol: `measurement,tag=value field=1.5,other=2i 1773576000000000000`."""

import re

from stream_detector.errors import InputError
from stream_detector.ingest.rows import NUMBER, Rows

# Every repeat is possessive, so that no line can make a match backtrack.
_NAME = r"(?:[^\\ ,=\n]++|\\.)++"
_TAG_VALUE = r"(?:[^\\ ,\n]++|\\.)++"
_FIELD_VALUE = r'(?:"(?:[^\\"]++|\\.)*+"|[^\s,"]++)'
_FIELD = rf"{_NAME}={_FIELD_VALUE}"
LINE = re.compile(
    rf"({_TAG_VALUE})((?:,{_NAME}={_TAG_VALUE})*+) ++({_FIELD}(?:,{_FIELD})*+)(?: ++(-?[0-9]++))?"
)
_TAGS = re.compile(rf",({_NAME})=({_TAG_VALUE})")
_FIELDS = re.compile(rf"({_NAME})=({_FIELD_VALUE}),?")
_ESCAPE = re.compile(r"\\([ ,=])")
_NUMBER = re.compile(rf"(-?[0-9]++)[iu]|({NUMBER})")
_BOOLEANS = {
    **dict.fromkeys(["t", "T", "true", "True", "TRUE"], 1.0),
    **dict.fromkeys(["f", "F", "false", "False", "FALSE"], 0.0),
}


def read(line: str, rows: Rows) -> None:
    """Read one series for each field that is not text, named `<measurement>_<field>`."""
    if not (match := LINE.fullmatch(line)):
        raise InputError(f"{line!r:.60} is not Influx line protocol")
    measurement, tags, fields, timestamp = match.groups()
    labels = rows.labels({_plain(name): _plain(value) for name, value in _TAGS.findall(tags)})
    time_ms = rows.time(timestamp)
    values = [
        (name, _number(name, text)) for name, text in _FIELDS.findall(fields) if text[0] != '"'
    ]
    measurement = _plain(measurement)
    for name, value in values:
        rows.add(f"{measurement}_{_plain(name)}", labels, time_ms, value)


def _plain(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _number(field: str, text: str) -> float:
    if match := _NUMBER.fullmatch(text):
        return float(match[1] or match[2])
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    raise InputError(f"the field {field!r:.60} is {text!r:.60}, which is no number or boolean")
