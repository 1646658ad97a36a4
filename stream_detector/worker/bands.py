"""Writing each series' latest band to Prometheus, by remote-write 1.0, for Grafana to draw."""

import asyncio
import math
import re
import struct
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import cramjam
import numpy as np
from numpy.typing import NDArray

from stream_detector.config.base import Match
from stream_detector.config.sources.prometheus import BandSettings
from stream_detector.core.errors import RunError
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.series import Series
from stream_detector.core.times import MINUTE_MS
from stream_detector.engine.engine import Engine
from stream_detector.sources.metrics.connection import Connection, shown_url

PREFIX = "stream_detector_band_"

_FIGURES = ("value", "expected", "lower", "upper", "significance")
_HEADERS = {
    "Content-Type": "application/x-protobuf",
    "Content-Encoding": "snappy",
    "X-Prometheus-Remote-Write-Version": "0.1.0",
}
# Prometheus refuses a whole request for one sample that is far from its clock.
_OLDEST_MS = 30 * MINUTE_MS
_NEWEST_MS = MINUTE_MS
_SERIES_A_REQUEST = 400


async def write_bands(settings: BandSettings, engines: Callable[[], Mapping[int, Engine]]) -> None:
    """Until cancelled, write the bands that are new at each interval."""
    url = settings.url or ""
    written: dict[int, _Written] = {}
    try:
        async with Connection(url, settings) as connection:
            while True:
                await asyncio.sleep(settings.interval / 1000)
                written = {n: written.get(n) or _Written() for n in engines()}
                problem = None
                for number, engine in engines().items():
                    shard = written.setdefault(number, _Written())
                    problem = await _write(connection, engine, shard, settings.match) or problem
                text = f"Bands cannot be written to {shown_url(url)}: {problem}."
                PROBLEMS.replace("bands_refused", {"bands": text} if problem else {}, "warning")
    finally:
        PROBLEMS.clear("bands_refused", "bands")


class _Written:
    """For each slot of a shard, the time of the band that was last written."""

    def __init__(self) -> None:
        self.time_ms = np.zeros(0, np.int64)

    def new_slots(self, activity: NDArray[Any]) -> NDArray[np.intp]:
        self.time_ms = np.pad(self.time_ms, (0, max(len(activity) - len(self.time_ms), 0)))
        last_ms, now_ms = activity["last_ms"], time.time_ns() // 1_000_000
        is_current = (last_ms > now_ms - _OLDEST_MS) & (last_ms < now_ms + _NEWEST_MS)
        is_new = last_ms > self.time_ms[: len(activity)]
        return np.flatnonzero(is_current & is_new & np.isfinite(activity["expected"]))


async def _write(
    connection: Connection, engine: Engine, written: _Written, match: Match
) -> RunError | None:
    """Write a shard's new bands. Gives what went wrong, if anything did."""
    catalog, refusal = engine.state.catalog, None
    new = written.new_slots(catalog.activity)
    for first in range(0, len(new), _SERIES_A_REQUEST):
        slots = new[first : first + _SERIES_A_REQUEST]
        keys, rows = [catalog.keys[slot] for slot in slots.tolist()], catalog.activity[slots]
        if body := await asyncio.to_thread(_request, keys, rows, match):
            try:
                answer = await connection.post(body, _HEADERS)
            except RunError as error:
                return error
            if answer.status >= 300:
                refusal = answer.error()
            # The protocol says that a 400 is about the samples, which must not be sent again.
            if answer.status >= 300 and answer.status != 400:
                return refusal
        written.time_ms[slots] = rows["last_ms"]
    return refusal


def band_labels(series: Series) -> dict[str, str]:
    """The series' own labels and its `metric`, under names that Prometheus takes."""
    labels = {"metric": series.metric}
    for name, value in sorted(series.labels.items()):
        legal = re.sub(r"[^A-Za-z0-9_]", "_", name)
        while legal in labels or not re.match(r"[A-Za-z]|_(?!_)", legal):
            legal = f"exported_{legal}"
        if value:  # to Prometheus, an empty label is none
            labels[legal] = value
    return labels


def _request(keys: list[bytes], rows: NDArray[Any], match: Match) -> bytes:
    with np.errstate(all="ignore"):
        significance = rows["score"] / rows["threshold"]
    figures = np.column_stack([*(rows[name] for name in _FIGURES[:-1]), significance]).tolist()
    parts: list[bytes] = []
    for key, time_ms, numbers in zip(keys, rows["last_ms"].tolist(), figures, strict=True):
        # A slot can have been freed since it was chosen.
        if key and match.covers(series := Series.from_key(key)):
            parts += _time_series(series, time_ms, numbers)
    return bytes(cramjam.snappy.compress_raw(b"".join(parts))) if parts else b""


def _time_series(series: Series, time_ms: int, numbers: list[float]) -> Iterator[bytes]:
    """`WriteRequest.timeseries` entries: labels (1) in order, then a sample (2)."""
    if series.metric.startswith(PREFIX):  # bands of bands would multiply without end
        return
    labels = sorted(band_labels(series).items())
    before = b"".join(_label(*label) for label in labels if label[0] < "__name__")
    after = b"".join(_label(*label) for label in labels if label[0] > "__name__")
    timestamp = b"\x10" + _varint(time_ms)
    for name, number in zip(_NAMES, numbers, strict=True):
        if not math.isnan(number):
            sample = _field(2, b"\x09" + struct.pack("<d", number) + timestamp)
            yield _field(1, before + name + after + sample)


def _label(name: str, value: str) -> bytes:
    return _field(1, _field(1, name.encode()) + _field(2, value.encode()))


def _field(number: int, content: bytes) -> bytes:
    """A length-delimited field of a protocol buffer."""
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number > 0x7F:
        digits.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*digits, number])


_NAMES = [_label("__name__", PREFIX + figure) for figure in _FIGURES]
