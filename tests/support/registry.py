"""A Schema Registry on loopback, with as much of the REST API as clients use."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

VALUE_SCHEMA = {
    "type": "record",
    "name": "Value",
    "fields": [
        {"name": "metric", "type": "string"},
        {"name": "labels", "type": {"type": "map", "values": "string"}},
        {"name": "timestamp", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "value", "type": ["null", "double"]},
    ],
}


class FakeRegistry:
    """Use it in a `with`. Set `status` to 503 for an outage, or `authorization` to ask a login."""

    def __init__(self):
        self.status = 200
        self.authorization = None
        self.fetches = 0
        self._schemas = []
        self._subjects = {}
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.registry = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def client(self):
        return SchemaRegistryClient({"url": self.url})

    def register(self, subject, schema):
        """Keep a schema in the form that clients post, and give its id."""
        if schema not in self._schemas:
            self._schemas.append(schema)
        self._subjects[subject] = self._schemas.index(schema) + 1
        return self._subjects[subject]

    def avro(self, rows, schema=VALUE_SCHEMA):
        """Records as Confluent's own serializer writes them."""
        serializer = AvroSerializer(self.client(), json.dumps(schema))
        return [serializer(row, SerializationContext("t", MessageField.VALUE)) for row in rows]

    def answer(self, path, query, posted):
        subject = unquote(path[1]) if path[0] == "subjects" else None
        if posted is not None:
            schema_id = self.register(subject, posted)
        elif subject or path[:2] == ["schemas", "ids"]:
            self.fetches += 1
            schema_id = self._subjects[subject] if subject else int(path[2])
        else:
            return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        if not 0 < schema_id <= len(self._schemas):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        body = dict(self._schemas[schema_id - 1])
        if subject:
            body |= {"id": schema_id, "subject": subject, "version": 1}
        if body.get("schemaType") == "PROTOBUF" and query.get("format") != ["serialized"]:
            body["schema"] = 'syntax = "proto3";'
        return 200, body


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._reply(None)

    def do_POST(self):
        self._reply(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    def _reply(self, posted):
        registry, address = self.server.registry, urlsplit(self.path)
        status = registry.status
        if registry.authorization not in (None, self.headers["Authorization"]):
            status = 401
        body = {"error_code": status, "message": self.responses[status][0]}
        if status == 200:
            path = address.path.split("/")[1:]
            status, body = registry.answer(path, parse_qs(address.query), posted)
        text = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *_):
        pass
