"""One record of any format: telling which it is, and handing it to that format's reader."""

import codecs
import functools
import json
import re
from collections.abc import Iterator
from types import ModuleType

import numpy as np
import orjson

from stream_detector.config.inputs import Format
from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.documents import (
    cloudwatch,
    collectd,
    envelopes,
    metricbeat,
    native,
    otlp_json,
    paths,
    prometheus,
    telegraf,
    vector,
)
from stream_detector.ingest.formats.lines import graphite, influx, number, opentsdb, statsd
from stream_detector.ingest.formats.lines import prometheus_text as exposition
from stream_detector.ingest.rows import DecodedRows
from stream_detector.ingest.scan.nesting import nests_deeper

# Each module has `recognises(fields)` and `read(document, rows)`. The first that fits is used.
_JSON_FORMATS: dict[Format, ModuleType] = {
    "prometheus": prometheus,
    "cloudwatch": cloudwatch,
    "native": native,
    "metricbeat": metricbeat,
    "telegraf": telegraf,
    "otlp_json": otlp_json,
    "vector": vector,
    "collectd": collectd,
}
# Each module has a pattern `LINE`, `read(match, rows)` and a `DESCRIPTION` for errors.
_LINE_FORMATS: dict[Format, ModuleType] = {
    "influx": influx,
    "graphite": graphite,
    "native": number,
    "opentsdb": opentsdb,
    "statsd": statsd,
}
_ANY_FORMAT = (
    "JSON, a number, Influx line protocol or Graphite, Prometheus, OpenTSDB or StatsD text"
)
_BETWEEN_DOCUMENTS = re.compile(r"[\s,]*")
# The standard parser takes what orjson refuses: NaN, Infinity and several documents in a row.
LENIENT_JSON = json.JSONDecoder(parse_int=lambda text: int(text) if len(text) < 30 else float(text))


def read_record(max_depth: int, payload: bytes, rows: DecodedRows) -> None:
    """Read a record into `rows`, or raise InputError."""
    wanted = rows.topic.format
    # The tag of OTLP's first field is also a line feed, so only parsing tells it from text.
    if wanted == "otlp_proto" or (wanted == "auto" and payload.startswith(b"\n")):
        from stream_detector.ingest.formats.binary import otlp  # protobuf is slow to import

        if (message := otlp.parse(payload)) is not None:
            rows.formats.add("otlp_proto")
            return otlp.read(message, rows)
        if wanted == "otlp_proto":
            raise InputError("not OTLP metrics in protobuf")
    whole = payload.removeprefix(codecs.BOM_UTF8)
    payload = whole.strip()
    if not payload:
        raise InputError("the record is empty")
    may_be_json = wanted == "auto" or wanted in _JSON_FORMATS
    if rows.topic.paths or (may_be_json and payload[0] in b"{[" and payload[-1] in b"}]"):
        return _read_json(max_depth, payload, rows)
    if wanted == "prometheus_text" or (wanted == "auto" and exposition.recognises(payload)):
        rows.formats.add("prometheus_text")
        return exposition.read(_text(whole), rows)
    if may_be_json and payload[0] in b"{[":
        return _read_json(max_depth, payload, rows)
    return _read_lines(payload, rows)


def _read_lines(payload: bytes, rows: DecodedRows) -> None:
    lines = influx.split_lines(_text(payload))
    if payload.startswith(b"#") and all(line.lstrip()[:1] in "#" for line in lines):
        raise InputError("the record holds only a comment")
    if len(lines) == 1:
        return _read_line(lines[0], rows)
    return rows.each("line", lines, _read_line)


def _text(payload: bytes) -> str:
    try:
        return payload.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"not UTF-8 text, at byte {error.start}") from None


def _read_line(line: str, rows: DecodedRows) -> None:
    line, wanted = line.strip(" \t\r"), rows.topic.format
    if not line or line.startswith("#"):
        return
    for name, module in _LINE_FORMATS.items():
        if wanted in ("auto", name) and (match := module.LINE.fullmatch(line)):
            rows.formats.add(name)
            module.read(match, rows)
            return
    description = _LINE_FORMATS[wanted].DESCRIPTION if wanted in _LINE_FORMATS else "JSON"
    raise InputError(f"{line!r:.60} is not {_ANY_FORMAT if wanted == 'auto' else description}")


def line_format(line: str) -> Format | None:
    """The format of a line that is no JSON object or list."""
    fitting = (name for name, module in _LINE_FORMATS.items() if module.LINE.fullmatch(line))
    return next(fitting, None)


def check_depth(payload: bytes, max_depth: int) -> None:
    """Refuse JSON that nests deeper than `max_depth`, before any parser sees it."""
    if payload.count(b"{") + payload.count(b"[") > max_depth and nests_deeper(
        np.frombuffer(payload, np.uint8), max_depth
    ):
        raise InputError(f"the JSON nests deeper than input.max_depth ({max_depth})")


def parse_json(payload: bytes, max_depth: int) -> object:
    """The document in a record, or a list of the items of several."""
    check_depth(payload, max_depth)
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError:
        documents = list(_lenient_documents(_text(payload)))
        return documents[0] if len(documents) == 1 else _flattened(documents)


def _read_json(max_depth: int, payload: bytes, rows: DecodedRows) -> None:
    document = parse_json(payload, max_depth)
    reader = functools.partial(paths.read, rows.topic.paths) if rows.topic.paths else _read_document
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


def _read_document(given: object, rows: DecodedRows) -> None:
    document = envelopes.unwrap(given)
    if document is envelopes.NO_ROW:
        return
    name = json_format(document) if rows.topic.format == "auto" else rows.topic.format
    if name is None:
        keys = list(document) if isinstance(document, dict) else []
        raise InputError(
            f"no 'value' among the keys {keys!r:.100}, nor a known producer's shape; give its "
            "paths in [[input.topics]], as `stream-detector inspect` suggests, or for a file "
            "with --value-column and --time-column"
        )
    rows.formats.add(name)
    _JSON_FORMATS[name].read(document, rows)


def json_format(document: object) -> Format | None:
    """The format of a JSON document that is in no envelope, or None if it is of no known shape."""
    if not isinstance(document, dict):
        return "native"
    for name, module in _JSON_FORMATS.items():
        if module.recognises(document):
            return name
    return None
