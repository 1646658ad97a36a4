"""Influx line protocol: `measurement,tag=value field=1.5,other=2i 1773576000000000000`."""

import re

from stream_detector.core.errors import InputError
from stream_detector.ingest.kinds import guess_field
from stream_detector.ingest.rows import NUMBER, DecodedRows

DESCRIPTION = "Influx line protocol"
# Every repeat is possessive, so that no line can make a match backtrack. In a name, a backslash
# stands for itself unless it escapes a separator.
_NAME = r"(?:[^\\ ,=\n]++|\\[ ,=]?)++"
_TAG_VALUE = r"(?:[^\\ ,\n]++|\\[ ,=]?)++"
_FIELD_VALUE = r'(?:"(?:[^\\"]++|\\.)*+"|[^\s,"]++)'
_FIELD = rf"{_NAME}={_FIELD_VALUE}"
LINE = re.compile(
    rf"({_TAG_VALUE})((?:,{_NAME}={_TAG_VALUE})*+) ++({_FIELD}(?:,{_FIELD})*+)(?: ++(-?[0-9]++))?"
)
_POINT = re.compile(rf"{LINE.pattern}[ \r]*+$", re.M)
_MAX_FAILED_SEARCHES = 100
_TAGS = re.compile(rf",({_NAME})=({_TAG_VALUE})")
_FIELDS = re.compile(rf"({_NAME})=({_FIELD_VALUE}),?")
_ESCAPE = re.compile(r"\\([ ,=])")
_NUMBER = re.compile(rf"(-?[0-9]++)[iu]|({NUMBER})")
_BOOLEANS = {
    **dict.fromkeys(["t", "T", "true", "True", "TRUE"], 1.0),
    **dict.fromkeys(["f", "F", "false", "False", "FALSE"], 0.0),
}


def split_lines(text: str) -> list[str]:
    """The lines of a text. Telegraf leaves line breaks in string fields, and those end no line."""
    if '="' not in text:
        return text.split("\n")
    lines, at, failures = [], 0, 0
    while (end := text.find("\n", at)) >= 0:
        # A search can run to the end of the text, so only so many may be in vain.
        if failures < _MAX_FAILED_SEARCHES and text.find('="', at, end) >= 0:
            point = _POINT.match(text, at)
            end, failures = (point.end(), failures) if point else (end, failures + 1)
        lines.append(text[at:end])
        at = end + 1
    return [*lines, text[at:]]


def read(match: re.Match[str], rows: DecodedRows) -> None:
    """Read a match of `LINE`: a series `<measurement>_<field>` for each field that is not text."""
    measurement, tag_text, field_text, timestamp = match.groups()
    tags, fields = _TAGS.findall(tag_text), _FIELDS.findall(field_text)
    if "\\" in match.string:
        measurement = _plain(measurement)
        tags = [(_plain(name), _plain(value)) for name, value in tags]
        fields = [(_plain(name), text) for name, text in fields]
    labels, time_ms = rows.labels(dict(tags)), rows.unix_time(timestamp)
    values = [(name, _number(name, text)) for name, text in fields if text[0] != '"']
    for name, value in values:
        rows.add(f"{measurement}_{name}", labels, time_ms, value, guess_field(measurement, name))


def _plain(text: str) -> str:
    return _ESCAPE.sub(r"\1", text)


def _number(field: str, text: str) -> float:
    if match := _NUMBER.fullmatch(text):
        return float(match[1] or match[2])
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    raise InputError(f"the field {field!r:.60} is {text!r:.60}, which is no number or boolean")
