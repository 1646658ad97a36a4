"""The quick way through the usual formats: compiled scanners, with no Python step for any value."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from stream_detector.config.inputs import Format, InputSettings, TopicSettings
from stream_detector.core.batch import STALE, Batch, Keys
from stream_detector.ingest.payloads import PackedPayloads
from stream_detector.ingest.results import Metadata
from stream_detector.ingest.scan import output
from stream_detector.ingest.scan.influx import scan_influx
from stream_detector.ingest.scan.otlp import scan_otlp
from stream_detector.ingest.scan.otlp_json import scan_otlp_json
from stream_detector.ingest.scan.otlp_labels import MOST_NAMES, SCRATCH_BYTES_PER_LABEL
from stream_detector.ingest.scan.remote_write import scan_request
from stream_detector.ingest.scan.values import scan_values

# Room is reserved generously, since pages that are never written cost nothing. What does not fit
# all the same is left to the general readers.
_KEY_BYTES_PER_BYTE = 32
_MOST_KEY_BYTES = 2**28
_LONGEST_KEY = 2**16
_LEAST_BYTES_PER_ROW = 4
_MOST_ROWS = 2**22
_PADDING = bytes(32)


class Scanner(NamedTuple):
    """A compiled reader of one format."""

    format: Format
    scan: Any
    is_text: bool


PLAIN_VALUES = Scanner("native", scan_values, is_text=True)
INFLUX = Scanner("influx", scan_influx, is_text=True)
OTLP_PROTO = Scanner("otlp_proto", scan_otlp, is_text=False)
OTLP_JSON = Scanner("otlp_json", scan_otlp_json, is_text=True)
SCANNERS = (PLAIN_VALUES, INFLUX, OTLP_PROTO, OTLP_JSON)

_loading: set[Scanner] = set()


class Scanned(NamedTuple):
    """The rows that a scanner can vouch for, with all their labels."""

    batch: Batch
    record: NDArray[np.int32]
    metadata: list[Metadata]


def scanner_for(payload: bytes, topic: TopicSettings) -> Scanner | None:
    """The scanner that may take a record, going by how it starts."""
    first = payload[:1]
    scanner = INFLUX if first.isalpha() else OTLP_PROTO if first == b"\n" else PLAIN_VALUES
    if scanner is PLAIN_VALUES and payload.find(b'"resourceMetrics"', 0, 32) > 0:
        scanner = OTLP_JSON
    if topic.paths or topic.format not in ("auto", scanner.format):
        return None
    return None if topic.scope_label and scanner in (OTLP_PROTO, OTLP_JSON) else scanner


def load(scanner: Scanner) -> None:
    """Compile a scanner, or load it from the cache."""
    scan_records(scanner, [], np.empty(0, np.int64), "", TopicSettings(match="*"), InputSettings())


def is_loaded(scanner: Scanner) -> bool:
    """Whether a scanner can run at once. If not, it is loaded in the background.

    Compiling one takes seconds. A worker should not stall for that, nor start late for the sake of
    formats that it never meets, so the general readers serve meanwhile.
    """
    if scanner.scan.signatures:
        return True
    if scanner not in _loading:
        _loading.add(scanner)
        threading.Thread(target=load, args=(scanner,), name=f"load {scanner.format}").start()
    return False


def scan_records(
    scanner: Scanner,
    payloads: Sequence[bytes],
    record_time_ms: NDArray[np.int64],
    metric: str,
    topic: TopicSettings,
    settings: InputSettings,
) -> Scanned:
    """Scan records of one topic, whose `metric` names the values that name none."""
    prefix = b"\0" + metric.encode()
    scratch = bytes(SCRATCH_BYTES_PER_LABEL * settings.max_labels)
    pieces: Sequence[bytes | memoryview]
    if isinstance(payloads, PackedPayloads):
        pieces, lengths = [payloads.text], payloads.lengths
    else:
        pieces, lengths = payloads, np.fromiter(map(len, payloads), np.int64, len(payloads))
    text = bytearray(b"\0").join([prefix, *pieces, _PADDING, scratch + _PADDING])
    if scanner.is_text and not _is_utf8(text):
        payloads = [payload if _is_utf8(payload) else b"" for payload in payloads]
        return scan_records(scanner, payloads, record_time_ms, metric, topic, settings)
    state, out = _make_room(len(text), len(payloads), settings)
    state["prefix_end"], state["scratch"] = len(prefix), len(text) - len(scratch + _PADDING)
    state["local_is_utc"] = topic.timezone in (None, "UTC")
    state["is_detecting"] = topic.format == "auto"
    scanner.scan(
        np.frombuffer(text, np.uint8), lengths, np.array(record_time_ms, np.int64), state, out
    )
    if scanner.is_text:
        # orjson rounds long numbers correctly, which is hard, and does a whole list in one call.
        value, texts = out.value[: state["rows"]], out.texts[: state["texts_end"]]
        value[np.isnan(value)] = orjson.loads(b"[%b]" % texts[:-1].tobytes())
    batch = _batch(state, out, is_checked=scanner.is_text)
    metadata = _units(out.units[: state["units_end"]].tobytes())
    return Scanned(batch, out.record[: len(batch)].copy(), metadata)


def scan_remote_write(
    request: bytes, is_version_2: bool, settings: InputSettings
) -> tuple[Batch, bytes]:
    """The samples of the series that the scanner can vouch for, and a request of all the rest."""
    text = bytearray().join([b"\0", request, _PADDING])
    state, out = _make_room(len(text), 1, settings)
    state["prefix_end"] = 1
    spans = np.empty(len(text) if is_version_2 else 0, np.int64)  # a symbol takes two bytes or more
    joined = np.frombuffer(text, np.uint8)
    left = scan_request(joined, 1 + len(request), is_version_2, spans, state, out)
    batch = _batch(state, out, is_checked=False)
    if len(batch) < state["rows"]:
        return batch, request
    return batch, out.texts[: state["texts_end"]].tobytes() if left else b""


def _make_room(
    text_bytes: int, records: int, settings: InputSettings
) -> tuple[Any, output.Columns]:
    state = np.zeros(1, output.STATE)[0]
    for limit in ("max_record_bytes", "max_labels", "max_depth"):
        state[limit] = getattr(settings, limit)
    longest = min(settings.max_label_bytes, settings.max_series_bytes, _LONGEST_KEY)
    rows = min(text_bytes // _LEAST_BYTES_PER_ROW + records, _MOST_ROWS)
    key_room = min(text_bytes * _KEY_BYTES_PER_BYTE, _MOST_KEY_BYTES)
    state["max_key_bytes"], state["row_room"], state["key_room"] = longest, rows, key_room
    return state, output.Columns(
        record=np.empty(rows, np.int32),
        time_ms=np.empty(rows, np.int64),
        kind=np.empty(rows, np.uint8),
        value=np.empty(rows + 1, np.float64),  # a value is written before its row is accepted
        key_ends=np.empty(rows, np.int64),
        keys=np.empty(key_room + 4 * longest + len(_PADDING), np.uint8),  # and so is a key
        texts=np.empty(text_bytes, np.uint8),
        units=np.empty(text_bytes, np.uint8),
        labels=np.empty(8 * settings.max_labels + 4, np.int64),
        names=np.empty(MOST_NAMES, np.int64),
    )


def _batch(state: Any, out: output.Columns, is_checked: bool) -> Batch:
    """Copies of what was written, or no rows if a key is not UTF-8. An infinity is missing."""
    blob = out.keys[: state["keys_end"]].copy()
    rows = int(state["rows"]) if is_checked or _is_utf8(blob.tobytes()) else 0
    value, kind = out.value[:rows].copy(), out.kind[:rows].copy()
    value[np.isinf(value)] = np.nan
    if (is_stale := kind >= output.STALE_ROW).any():
        value[is_stale] = STALE
        kind[is_stale] -= output.STALE_ROW
    keys = Keys(blob if rows else blob[:0], out.key_ends[:rows].copy())
    return Batch(keys, np.arange(rows, dtype=np.int32), out.time_ms[:rows].copy(), value, kind)


def _units(texts: bytes) -> list[Metadata]:
    parts = texts.decode(errors="replace").split("\0")
    pairs = dict.fromkeys(zip(parts[0::2], parts[1::2], strict=False))
    return [Metadata(metric, None, unit) for metric, unit in pairs]


def _is_utf8(text: bytes | bytearray) -> bool:
    try:
        return text.isascii() or bool(text.decode())
    except UnicodeDecodeError:
        return False
