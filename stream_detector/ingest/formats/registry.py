"""One record of any format: telling which it is, and handing it to that format's reader."""

import codecs
import functools
import json
import re
from collections.abc import Callable, Iterator

import numpy as np
import orjson

from stream_detector.config.inputs import Format, TopicSettings
from stream_detector.core.errors import InputError
from stream_detector.ingest.formats import (
    graphite,
    influx,
    native,
    otlp,
    otlp_json,
    paths,
    prometheus,
    telegraf,
    vector,
)
from stream_detector.ingest.rows import NUMBER, DecodedRows
from stream_detector.ingest.scan.nesting import nests_deeper

_JSON_READERS: dict[Format, Callable[[object, DecodedRows], None]] = {
    "native": native.read,
    "telegraf": telegraf.read,
    "prometheus": prometheus.read,
    "vector": vector.read,
    "otlp_json": otlp_json.read,
}
_BARE_VALUE = re.compile(rf'{NUMBER}|null|"{NUMBER}"')
_LINE_FORMATS: dict[
    Format, tuple[re.Pattern[str], Callable[[re.Match[str], DecodedRows], None]]
] = {
    "influx": (influx.LINE, influx.read),
    "graphite": (graphite.LINE, graphite.read),
    "native": (_BARE_VALUE, lambda match, rows: native.read(match[0].strip('"'), rows)),
}
_WANTED = {
    "auto": "JSON, a number, Influx line protocol or Graphite",
    "influx": "Influx line protocol",
    "graphite": "Graphite's 'path value timestamp'",
    "native": "a JSON value or a number",
}
_BETWEEN_DOCUMENTS = re.compile(r"[\s,]*")
# The standard parser takes what orjson refuses: NaN, Infinity and several documents in a row.
LENIENT_JSON = json.JSONDecoder(parse_int=lambda text: int(text) if len(text) < 30 else float(text))


def read_record(topic: TopicSettings, max_depth: int, payload: bytes, rows: DecodedRows) -> None:
    """Read a record into `rows`, or raise InputError."""
    # The tag of OTLP's first field is also a line feed, so only parsing tells it from text.
    if topic.format == "otlp_proto" or (topic.format == "auto" and payload.startswith(b"\n")):
        if (message := otlp.parse(payload)) is not None:
            return otlp.read(message, rows)
        if topic.format == "otlp_proto":
            raise InputError("not OTLP metrics in protobuf")
    payload = payload.removeprefix(codecs.BOM_UTF8).strip()
    if not payload:
        raise InputError("the record is empty")
    if topic.format not in ("influx", "graphite") and (payload[0] in b"{[" or topic.paths):
        return _read_json(topic, max_depth, payload, rows)
    lines = influx.split_lines(_text(payload))
    if payload.startswith(b"#") and all(line.lstrip()[:1] in "#" for line in lines):
        raise InputError("the record holds only a comment")
    if len(lines) == 1:
        return _read_line(topic.format, lines[0], rows)
    return rows.each("line", lines, functools.partial(_read_line, topic.format))


def _text(payload: bytes) -> str:
    try:
        return payload.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"not UTF-8 text, at byte {error.start}") from None


def _read_line(format_name: Format, line: str, rows: DecodedRows) -> None:
    line = line.strip(" \t\r")
    if not line or line.startswith("#"):
        return None
    for name, (pattern, read) in _LINE_FORMATS.items():
        if format_name in ("auto", name) and (match := pattern.fullmatch(line)):
            return read(match, rows)
    raise InputError(f"{line!r:.60} is not {_WANTED.get(format_name, 'JSON')}")


def line_format(line: str) -> Format | None:
    """The format of a line that is no JSON object or list."""
    fitting = (name for name, (pattern, _) in _LINE_FORMATS.items() if pattern.fullmatch(line))
    return next(fitting, None)


def check_depth(payload: bytes, max_depth: int) -> None:
    """Refuse JSON that nests deeper than `max_depth`, before any parser sees it."""
    if payload.count(b"{") + payload.count(b"[") > max_depth and nests_deeper(
        np.frombuffer(payload, np.uint8), max_depth
    ):
        raise InputError(f"the JSON nests deeper than input.max_depth ({max_depth})")


def _read_json(topic: TopicSettings, max_depth: int, payload: bytes, rows: DecodedRows) -> None:
    check_depth(payload, max_depth)
    try:
        document = orjson.loads(payload)
    except orjson.JSONDecodeError:
        documents = list(_lenient_documents(_text(payload)))
        document = documents[0] if len(documents) == 1 else _flattened(documents)
    if topic.paths:
        reader: Callable[[object, DecodedRows], None] = functools.partial(paths.read, topic.paths)
    else:
        reader = _JSON_READERS.get(topic.format, _read_any_json)
    if isinstance(document, list):
        rows.each("item", document, reader)
    else:
        reader(document, rows)


def _lenient_documents(text: str) -> Iterator[object]:
    at = 0
    while at < len(text):
        try:
            document, at = LENIENT_JSON.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise InputError(f"not valid JSON: {error.msg}: character {error.pos + 1}") from None
        if not isinstance(document, dict | list):
            raise InputError(f"not a JSON object or list: {document!r:.60}")
        yield document
        at = gap.end() if (gap := _BETWEEN_DOCUMENTS.match(text, at)) else at


def _flattened(documents: list[object]) -> list[object]:
    return [item for one in documents for item in (one if isinstance(one, list) else [one])]


def _read_any_json(document: object, rows: DecodedRows) -> None:
    _JSON_READERS[_json_format(document)](document, rows)


def _json_format(document: object) -> Format:
    if not isinstance(document, dict):
        return "native"
    if "value" in document:
        labels = document.get("labels")
        named = isinstance(labels, dict) and prometheus.NAME_LABEL in labels
        return "prometheus" if named else "native"
    if "fields" in document or "metrics" in document:
        return "telegraf"
    if "resourceMetrics" in document:
        return "otlp_json"
    if isinstance(document.get("metric"), dict) or ("kind" in document and "name" in document):
        return "vector"
    if "resultType" in document or (
        "status" in document and document.keys() & {"data", "errorType"}
    ):
        return "prometheus"
    raise InputError(
        f"no 'value' among the keys {list(document)!r:.100}, nor a known producer's shape; "
        "give its paths in [[input.topics]], or for a file with --value-column and --time-column"
    )
