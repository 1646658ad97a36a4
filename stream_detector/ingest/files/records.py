"""Files of records: JSON in any layout, lines of any line format, and binary records."""

import codecs
import contextlib
import glob
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import orjson

from stream_detector.config.base import validated
from stream_detector.config.inputs import InputSettings, TopicSettings
from stream_detector.core.batch import Batch
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.times import LATEST_MS, MINUTE_MS
from stream_detector.ingest.decoder import Decoder
from stream_detector.ingest.files.options import FileOptions
from stream_detector.ingest.files.source import FileSource
from stream_detector.ingest.formats.dispatch import LENIENT_JSON, check_depth, line_format
from stream_detector.ingest.formats.documents import envelopes, native
from stream_detector.ingest.formats.lines import influx, prometheus_text
from stream_detector.ingest.results import Decoded
from stream_detector.ingest.rows import ItemError
from stream_detector.ingest.schemas.framing import HEADER_BYTES, is_framed
from stream_detector.ingest.tables.cells import groups
from stream_detector.ingest.tables.header import looks_like_time
from stream_detector.ingest.tables.spellings import shape_of

Numbered = tuple[list[int], list[bytes]]
"""Records, and the line on which each starts."""

_UNTIMED_MS = LATEST_MS  # no timestamp can have this value
_RECORDS_AT_ONCE = 50_000
# A small file is read sooner without loading any compiled scanner.
_RECORDS_READ_SINGLY = 1000
_SAMPLE_BYTES = 2**16
_COMMENT = (b"#", b"//")
_JSON_START = re.compile(r'\{\s*+["}]|\[\s*+(?:[{[\]]|[-+.\deE\s]++[,\]])')
_COMMENT_LINE = re.compile(rb"^[ \t]*(?://|#).*", re.M)
_FRAME_OF_JSON = re.compile(rb"\0\0...[{[]", re.S)
_END_OF_FRAMED_JSON = re.compile(rb"[]}]\s*+(?=\0\0...[{[])", re.S)
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1f]")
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


def is_prometheus_text(text: bytes) -> bool:
    """Whether text is in Prometheus's format, whose `# TYPE` lines make it all one record."""
    return prometheus_text.recognises(text) and any(
        map(prometheus_text.is_sample, _first_lines(text))
    )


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


def otlp_records(data: bytes) -> list[bytes]:
    """OTLP in protobuf: one message, or the Collector's file of messages after their lengths."""
    if not data.startswith(b"\0") and not (data.startswith(b"\n") and _CONTROL.search(data[:200])):
        return []
    from stream_detector.ingest.formats.binary import otlp  # protobuf is slow to import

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


def framed_records(data: bytes) -> list[bytes]:
    """Records in Schema Registry framing: one, or any number of them under JSON Schema."""
    if not data.startswith(b"\0\0") or data.startswith(codecs.BOM_UTF32_BE):
        return []
    if not _FRAME_OF_JSON.match(data):
        return [data]
    starts = [0, *(match.end() for match in _END_OF_FRAMED_JSON.finditer(data, HEADER_BYTES))]
    return [data[start:end] for start, end in itertools.pairwise([*starts, len(data)])]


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
    records: list[bytes], topic: TopicSettings, options: FileOptions
) -> TopicSettings:
    """In JSON the column flags are paths. The first record's usual keys stand in for the rest."""
    labels = options.label_columns
    names_more = options.value_columns or options.time_columns or options.metric_column
    if not (labels or names_more):
        return topic
    first: dict[str, object] = {}
    with contextlib.suppress(orjson.JSONDecodeError, InputError):
        record = records[0] if records else b""
        document = envelopes.unwrap(orjson.loads(record[HEADER_BYTES * is_framed(record) :]))
        first = document if isinstance(document, dict) else {}
    metric, label_key, time = (
        native.first_key({key: 0 for key in first if key not in labels}, keys)
        for keys in (native.METRIC_KEYS, native.LABEL_KEYS, native.TIME_KEYS)
    )
    usual = {*native.METRIC_KEYS, *native.LABEL_KEYS, *native.TIME_KEYS}
    others = {
        key for key, x in first.items() if key not in usual and not isinstance(x, dict | list)
    }
    if not names_more and "value" in first and others.issuperset(labels):
        patterns = (*topic.label_keys, *map(glob.escape, labels))
        return topic.model_copy(update={"label_keys": patterns, "paths": None})
    if options.value_columns and metric != "metric":
        metric = None  # beside values of other names, a `name` may be anything
    paths = {
        "value": options.value_columns or "value",
        "labels": [*filter(None, [label_key]), *labels],
        "metric": options.metric_column or metric,
        "time": (*options.time_columns, time)[0],
    }
    return validated(TopicSettings, {"match": "*", "paths": paths, "timezone": topic.timezone})


def read_records(
    source: FileSource,
    numbered: Numbered,
    topic: TopicSettings,
    metric: str,
    settings: InputSettings,
    has_window: Callable[[Series], bool] | None = None,
) -> Batch:
    """The values of a file's records. One may be as large as the file, as a query's answer is."""
    lines, records = numbered
    # An answer names a series once for all its samples, so it needs more room than its size.
    limit = max(settings.max_record_bytes, 4 * len(source.data))
    decoder = Decoder(settings.model_copy(update={"max_record_bytes": limit}), has_window, True)
    head = decoder.new_rows(topic, metric)
    batches, row_lines = [], [np.empty(0, np.int64)]
    bounds = [0, *range(_RECORDS_READ_SINGLY, len(records), _RECORDS_AT_ONCE), len(records)]
    for first, end in itertools.pairwise(bounds):
        part, untimed_ms = records[first:end], np.full(end - first, _UNTIMED_MS)
        if first:
            decoded = decoder.decode_as(topic, metric, part, untimed_ms)
        else:
            decoded = decoder.decode_singly(head, part, untimed_ms)
        _report(source, decoded, lines[first:end], topic.format == "prometheus_text")
        batches.append(_with_distinct_keys(decoded.batch))
        row_lines.append(np.array(lines[first:end], np.int64)[decoded.record])
    source.format = ", ".join(sorted(head.formats))
    source.first_records = records[:_RECORDS_READ_SINGLY]
    if ignored := sorted(head.ignored_keys):
        source.report(None, f"left out the keys {ignored!r:.300}; see --label-column")
    batch = _with_distinct_keys(Batch.concat(batches))
    untimed = batch.time_ms == _UNTIMED_MS
    if not untimed.any():
        return batch
    if untimed.all():
        return _spaced_out(source, batch)
    for line in np.unique(np.concatenate(row_lines)[untimed]).tolist():
        source.report(line, "there is no timestamp")
    return batch.take(~untimed)


def _report(source: FileSource, decoded: Decoded, lines: list[int], items_are_lines: bool) -> None:
    for index, summary in decoded.rejects:
        faults = [fault for fault in decoded.faults[index] if isinstance(fault, ItemError)]
        if items_are_lines and faults:
            for fault in faults:
                source.report(lines[index] + fault.index, fault.cause)
        else:
            source.report(lines[index], summary)
    for notice in decoded.notices:
        source.report(None, notice.text)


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
