"""Values sent over HTTP. They are acknowledged only once Kafka has them."""

import asyncio
import re
import time

import numpy as np
from aiohttp import web

from stream_detector.config.base import FieldError
from stream_detector.config.root import Config
from stream_detector.core.times import format_duration
from stream_detector.ingest.decoder import Decoder
from stream_detector.ingest.encoder import encode
from stream_detector.ingest.formats.remote_write import TooLargeError, decode_remote_write
from stream_detector.web import answers
from stream_detector.web.http.bodies import read_body, read_raw
from stream_detector.web.http.replies import ApiError, Json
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
    },
}
_VALUES = {"application/json": {"schema": {"oneOf": [_VALUE, {"type": "array", "items": _VALUE}]}}}
_WRITE_REQUEST: Json = {"application/x-protobuf": {}}

# How the decoder's messages begin, or end, for a fault in each field.
_FAULT = re.compile(
    r"(?:item (?P<item>\d+): )?(?:"
    r"(?P<timestamp>the time |.* or Unix time$)|(?P<value>'value'|the value )"
    r"|(?P<metric>'metric'|the metric)|(?P<labels>'labels'|(the |\d+ )label)"
    r"|(?P<counter>'counter'))?"
)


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
    """Send values by Prometheus remote-write 1.0.

    If some series are unusable the others are still taken, and the answer is 400.
    """
    if "io.prometheus.write.v2" in request.headers.get("Content-Type", ""):
        raise ApiError(415, "remote-write 2.0 is not read; send prometheus.WriteRequest")
    settings = cluster.node.config.input
    with cluster.writes.place(503):  # by default Prometheus drops what gets a 429
        body = await read_raw(request, settings.max_record_bytes)
        try:
            batch, faults = await asyncio.to_thread(decode_remote_write, body, settings)
        except TooLargeError as error:
            raise ApiError(413, str(error)) from None
        await cluster.node.submit_values(await asyncio.to_thread(encode, batch))
    if faults:
        taken = f"{len(faults)} series were left out, and {len(batch)} values were taken"
        raise ApiError(400, f"{faults[0]}; {taken}")
    return web.Response(status=204)


def _native_records(body: bytes, config: Config) -> list[bytes]:
    now_ms = time.time_ns() // 1_000_000
    batch, _, rejects = Decoder(config.input).decode("", [body], np.array([now_ms]))
    if rejects:
        problem = re.sub(r"; the record's other values \(\d+\) were taken$", "", rejects[0][1])
        raise ApiError(400, f"{problem}; nothing was taken", field=_field_of(problem))
    # The router would reject these, after the caller had been told that they were accepted.
    if len(ahead := np.flatnonzero(batch.time_ms > now_ms + config.kafka.max_ahead)):
        field = f"[{ahead[0]}].timestamp" if body.lstrip().startswith(b"[") else "timestamp"
        limit = format_duration(config.kafka.max_ahead)
        raise FieldError("", field, f"more than {limit} ahead (kafka.max_ahead); nothing was taken")
    return encode(batch)


def _field_of(problem: str) -> str | None:
    """The path of the first field at fault, such as `[3].value`."""
    found = _FAULT.match(problem.partition("; item ")[0])
    parts = {name: text for name, text in found.groupdict().items() if text} if found else {}
    place = [f"[{int(parts.pop('item')) - 1}]"] if "item" in parts else []
    return ".".join([*place, *parts]) or None
