"""Files of records: JSON in any layout, Influx or Graphite lines, bare numbers, OTLP protobuf."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterable, Iterator

import numpy as np
import orjson

from stream_detector.config.base import validated
from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.times import LATEST_MS, MINUTE_MS
from stream_detector.ingest.decoder import Decoder
from stream_detector.ingest.files.options import FileOptions
from stream_detector.ingest.files.source import FileSource
from stream_detector.ingest.formats import influx, native, otlp
from stream_detector.ingest.formats.registry import LENIENT_JSON, check_depth, line_format
from stream_detector.ingest.tables.cells import groups, shape_of
from stream_detector.ingest.tables.header import looks_like_time

Numbered = tuple[list[int], list[bytes]]
"""Records, and the line on which each starts."""

_UNTIMED_MS = LATEST_MS  # no timestamp can have this value
_RECORDS_AT_ONCE = 50_000
_SAMPLE_BYTES = 2**16
_COMMENT = (b"#", b"//")
_JSON_START = re.compile(r'\{\s*+["}]|\[\s*+(?:[{[\]]|[-+.\deE\s]++[,\]])')
_COMMENT_LINE = re.compile(rb"^[ \t]*(?://|#).*", re.M)
_FILLER = re.compile(r"[\s,]*")
_LAST_COMMA = re.compile(rb",(?=\s*+[\]}])")
_STRING_OR_LAST_COMMA = re.compile(rb'("(?:[^"\\\n]++|\\.)*+"?)|' + _LAST_COMMA.pattern)


def holds_records(text: bytes) -> bool:
    """Whether text is JSON or a line format, rather than a table."""
    if _is_json(text):
        return True
    fitting = [
        _is_record(line) and (not n or "\t" not in line)
        for n, line in enumerate(_first_lines(text))
    ]
    return sum(fitting) > len(fitting) / 2 or any(fitting[:1])


def _first_lines(text: bytes) -> list[str]:
    lines = map(str.strip, influx.split_lines(text[:_SAMPLE_BYTES].decode(errors="replace")))
    return [line for line in lines if line and not line.startswith(("#", "//"))][:50]


def _is_json(text: bytes) -> bool:
    return bool(_JSON_START.match("".join(_first_lines(text))))


def _is_record(line: str) -> bool:
    if line.startswith('{"'):
        return True
    kind = line_format(line)
    if kind != "graphite":
        return kind is not None
    # A row of a table can have three words too, but hardly with a Unix time as the third.
    words = line.split()
    timed = [looks_like_time(shape_of(word)) for word in words]
    return timed == [False, timed[1], True] and not words[1].endswith((",", ";"))


def binary_records(data: bytes) -> list[bytes]:
    """OTLP in protobuf: one message, or the Collector's file of messages after their lengths."""
    if data.startswith(b"\n") and otlp.parse(data) is not None:
        return [data]
    records, at = [], 0
    while data[at : at + 1] == b"\0" and data[at + 4 : at + 5] == b"\n":
        end = at + 4 + int.from_bytes(data[at : at + 4])
        records.append(data[at + 4 : end])
        at = end
    if not records or otlp.parse(records[0]) is None:
        return []
    return [*records, data[at:]] if at < len(data) else records


def text_records(source: FileSource, text: bytes, max_depth: int) -> Numbered:
    """The records of a text file: its lines, or the items of JSON that spans lines."""
    if not _is_json(text):
        lines = influx.split_lines(text.decode(errors="surrogateescape"))
        starts = itertools.accumulate((line.count("\n") + 1 for line in lines), initial=1)
        return _filled(starts, [line.encode(errors="surrogateescape") for line in lines])
    if _LAST_COMMA.search(text):
        text = _STRING_OR_LAST_COMMA.sub(lambda match: match[1] or b" ", text)
    numbers, records = _filled(itertools.count(1), text.split(b"\n"))
    if _one_a_line(records):
        return numbers, records
    text = _COMMENT_LINE.sub(b"", text)
    try:
        check_depth(text, max_depth)
    except InputError as error:
        raise source.error(str(error)) from None
    items = list(_json_items(source, text.decode(errors="surrogateescape")))
    return [line for line, _ in items], [item.encode(errors="surrogateescape") for _, item in items]


def _filled(numbers: Iterable[int], lines: list[bytes]) -> Numbered:
    """The lines that are neither blank nor comments."""
    kept = [(text := line.lstrip()) and not text.startswith(_COMMENT) for line in lines]
    return list(itertools.compress(numbers, kept)), list(itertools.compress(lines, kept))


def _one_a_line(records: list[bytes]) -> bool:
    """Whether this is JSON Lines, even if its first line is damaged."""
    first = records[0].strip()
    if first.startswith(b"["):
        with contextlib.suppress(orjson.JSONDecodeError):
            return len(records) > 1 and isinstance(orjson.loads(first), list)
        return False
    whole = [line.startswith(b"{") and line.rstrip(b", \t").endswith(b"}") for line in records[:50]]
    return sum(whole) >= len(whole) / 2


def _json_items(source: FileSource, text: str) -> Iterator[tuple[int, str]]:
    """Each top-level document, or each item of a top-level list, with its line."""
    at, line, in_list = 0, 1, False
    while (start := _skip_filler(text, at)) < len(text):
        line += text.count("\n", at, start)
        if text[start] == "[]"[in_list]:
            at, in_list = start + 1, not in_list
            continue
        try:
            at = LENIENT_JSON.raw_decode(text, start)[1]
        except json.JSONDecodeError as error:
            raise source.error(f"line {error.lineno} is not valid JSON: {error.msg}") from None
        # A record that is a list stands for its items, so an item that is one needs wrapping.
        yield line, f"[{text[start:at]}]" if text[start] == "[" else text[start:at]
        line += text.count("\n", start, at)
    if in_list:
        source.report(line, "the list is not closed, so the file may be cut short")


def _skip_filler(text: str, at: int) -> int:
    return filler.end() if (filler := _FILLER.match(text, at)) else at


def with_column_flags(
    source: FileSource, records: list[bytes], topic: TopicSettings, options: FileOptions
) -> TopicSettings:
    """In JSON the column flags are paths. The first record's usual keys stand in for the rest."""
    first: dict[str, object] = {}
    with contextlib.suppress(orjson.JSONDecodeError):
        if isinstance(document := orjson.loads(records[0] if records else b""), dict):
            first = document
    if not (
        options.value_columns
        or options.label_columns
        or options.time_columns
        or options.metric_column
    ):
        if "value" in first and not topic.paths and (ignored := sorted(first.keys() - native.KEYS)):
            source.report(None, f"left out the keys {ignored!r:.300}; see --label-column")
        return topic

    def present(keys: tuple[str, ...]) -> list[str]:
        return [key for key in keys if key in first]

    paths = {
        "value": options.value_columns or "value",
        "labels": options.label_columns or present(native.LABEL_KEYS),
        "metric": options.metric_column or (*present(("metric",)), None)[0],
        "time": (*options.time_columns, *present(native.TIME_KEYS), None)[0],
    }
    return validated(TopicSettings, {"match": "*", "paths": paths, "timezone": topic.timezone})


def read_records(
    source: FileSource,
    numbered: Numbered,
    topic: TopicSettings,
    metric: str,
    settings: InputSettings,
) -> Batch:
    """The values of a file's records. One may be as large as the file, as a query's answer is."""
    lines, records = numbered
    # An answer names a series once for all its samples, so it needs more room than its size.
    limit = max(settings.max_record_bytes, 4 * len(source.data))
    decoder = Decoder(settings.model_copy(update={"max_record_bytes": limit}))
    batches, row_lines = [], [np.empty(0, np.int64)]
    for first in range(0, len(records), _RECORDS_AT_ONCE):
        part = records[first : first + _RECORDS_AT_ONCE]
        decoded = decoder.decode_as(topic, metric, part, np.full(len(part), _UNTIMED_MS))
        for index, fault in decoded.rejects:
            source.report(lines[first + index], fault)
        batches.append(_with_distinct_keys(decoded.batch))
        row_lines.append(np.array(lines[first : first + _RECORDS_AT_ONCE])[decoded.record])
    batch = _with_distinct_keys(Batch.concat(batches))
    untimed = batch.time_ms == _UNTIMED_MS
    if not untimed.any():
        return batch
    if untimed.all():
        return _spaced_out(source, batch)
    for line in np.unique(np.concatenate(row_lines)[untimed]).tolist():
        source.report(line, "there is no timestamp")
    return batch.take(~untimed)


def _with_distinct_keys(batch: Batch) -> Batch:
    _, firsts, key_of = np.unique(batch.keys.ids, return_index=True, return_inverse=True)
    series = key_of.astype(np.int32)[batch.series]
    return Batch(batch.keys.take(firsts), series, batch.time_ms, batch.value, batch.kind)


def _spaced_out(source: FileSource, batch: Batch) -> Batch:
    source.report(
        None, "no value has a time, so they are put a minute apart, up to when the file was saved"
    )
    for rows in groups(batch.series, len(batch.keys)):
        batch.time_ms[rows] = source.modified_ms - np.arange(len(rows))[::-1] * MINUTE_MS
    return batch
