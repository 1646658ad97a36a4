"""Values sent over HTTP. They are acknowledged only once Kafka has them."""

import asyncio
import time
import weakref

import numpy as np
from aiohttp import web

from stream_detector.config.root import Config
from stream_detector.core.times import format_duration
from stream_detector.ingest.decoder import Decoder
from stream_detector.ingest.encoder import encode, encode_many
from stream_detector.ingest.formats.binary.remote_write import RemoteWriteDecoder, TooLargeError
from stream_detector.ingest.results import summary
from stream_detector.web import answers
from stream_detector.web.http.bodies import read_body, read_raw
from stream_detector.web.http.replies import ApiError, Json, failure
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers.client import Peers

routes = Routes()

_VALUE = {
    "type": "object",
    "required": ["metric", "value"],
    "properties": {
        "metric": {"type": "string"},
        "labels": {"type": "object", "additionalProperties": {"type": "string"}},
        "timestamp": {"type": ["string", "number"], "description": "By default, now."},
        "value": {"type": ["number", "null"]},
        "counter": {"type": "boolean", "description": "By default, if the name ends in _total."},
        "stale": {"type": "boolean", "description": "With a null value: the series has ended."},
    },
}
_VALUES = {"application/json": {"schema": {"oneOf": [_VALUE, {"type": "array", "items": _VALUE}]}}}
_WRITE_REQUEST: Json = {"application/x-protobuf": {}}

_VERSION_1, _VERSION_2 = "prometheus.WriteRequest", "io.prometheus.write.v2.Request"
# Well under the smallest limit on a Kafka record that brokers are commonly given.
_RECORD_BYTES = 2**17

# A decoder remembers the types that Prometheus has declared, so each server keeps its own.
_decoders: weakref.WeakKeyDictionary[Peers, RemoteWriteDecoder] = weakref.WeakKeyDictionary()


@routes.add("POST", "/api/v1/values", answers.Taken, 202, _VALUES)
async def add_values(cluster: Peers, request: web.Request) -> Json:
    """Send one value or a list of them. If any is unusable, none is taken."""
    config = cluster.node.config
    with cluster.writes.place():
        body = await read_body(request, config.input.max_record_bytes)
        records = await asyncio.to_thread(_native_records, body, config)
        await cluster.node.submit_values(records)
    return {"accepted": len(records)}


@routes.add("POST", "/api/v1/write", None, 204, _WRITE_REQUEST)
async def remote_write(cluster: Peers, request: web.Request) -> web.Response:
    """Send values by Prometheus remote-write 1.0 or 2.0, with types and native histograms.

    If some series are unusable the others are still taken, and the answer is 400.
    """
    is_version_2 = _message_name(request) == _VERSION_2
    settings = cluster.node.config.input
    decoder = _decoders.setdefault(cluster, RemoteWriteDecoder(settings))
    with cluster.writes.place(503):  # by default Prometheus drops what gets a 429
        body = await read_raw(request, settings.max_record_bytes)
        try:
            written = await asyncio.to_thread(decoder.decode, body, is_version_2)
        except TooLargeError as error:
            raise ApiError(413, str(error)) from None
        size = min(_RECORD_BYTES, settings.max_record_bytes)
        await cluster.node.submit_values(await asyncio.to_thread(encode_many, written.batch, size))
    counts = {"Samples": written.samples, "Histograms": written.histograms, "Exemplars": 0}
    headers = {f"X-Prometheus-Remote-Write-{what}-Written": str(n) for what, n in counts.items()}
    if faults := written.faults:
        taken = f"{len(faults)} series were left out, and {len(written.batch)} values were taken"
        return failure(400, f"{faults[0]}; {taken}", headers)
    return web.Response(status=204, headers=headers)


def _message_name(request: web.Request) -> str:
    """The message that the content type names. Version 1.0 need not name its own."""
    _, named, rest = request.headers.get("Content-Type", "").partition("proto=")
    name = rest.partition(";")[0].strip(' "') if named else _VERSION_1
    if name not in (_VERSION_1, _VERSION_2):
        raise ApiError(415, f"{name!r:.60} is not read; send {_VERSION_1} or {_VERSION_2}")
    return name


def _native_records(body: bytes, config: Config) -> list[bytes]:
    now_ms = time.time_ns() // 1_000_000
    # No registry is asked on behalf of a request: its body is JSON.
    settings = config.input.model_copy(update={"schema_registry": None})
    decoded = Decoder(settings).decode("", [body], np.array([now_ms]))
    if faults := decoded.faults.get(0):
        raise ApiError(400, f"{summary(faults)}; nothing was taken", field=faults[0].field)
    # The router would reject these, after the caller had been told that they were accepted.
    if len(ahead := np.flatnonzero(decoded.batch.time_ms > now_ms + config.kafka.max_ahead)):
        field = f"[{ahead[0]}].timestamp" if body.lstrip().startswith(b"[") else "timestamp"
        limit = format_duration(config.kafka.max_ahead)
        problem = f"{field}: more than {limit} ahead (kafka.max_ahead); nothing was taken"
        raise ApiError(400, problem, field=field)
    return encode(decoded.batch)
