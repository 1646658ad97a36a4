"""A client that holds every answer to the worker's own /openapi.json."""

import http.client
import json
import re
import uuid
from typing import Any, NamedTuple
from urllib.parse import urlencode

from jsonschema import Draft202012Validator

from tests.support.parts import wait_for
from tests.web import scene


class Answer(NamedTuple):
    status: int
    body: Any
    headers: Any


def query(**parameters):
    given = {k: v if isinstance(v, str) else json.dumps(v) for k, v in parameters.items()}
    return f"?{urlencode(given)}" if given else ""


class Api:
    def __init__(self, worker, token=None, tls=None):
        self.worker, self.tls = worker, tls
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        wait_for(lambda: worker.get("/healthz"), "the worker to listen", 240)
        self.document = self.send("GET", "/openapi.json").body
        self.components = json.loads(json.dumps(self.document["components"]))
        for schema in self.components["schemas"].values():  # an undescribed field is a fault too
            schema.setdefault("additionalProperties", False)

    def send(self, method, target, body=None, headers=None):
        """One request, unchecked. A header of None is left out."""
        headers = {k: v for k, v in (self.headers | (headers or {})).items() if v is not None}
        if not isinstance(body, bytes | None):
            body = json.dumps(body).encode()
        connection = http.client.HTTPConnection(self.worker.listen, timeout=200)
        if self.tls:
            connection = http.client.HTTPSConnection(self.worker.listen, context=self.tls)
        try:
            connection.request(method, target, body, headers)
            response = connection.getresponse()
            text = response.read()
        finally:
            connection.close()
        is_json = response.headers.get_content_type() == "application/json"
        return Answer(response.status, json.loads(text) if is_json else text, response.headers)

    def call(self, method, route, body=None, headers=None, **parameters):
        """A request to a route under /api/v1."""
        path = f"/api/v1/{route}"
        answer = self.send(method, path + query(**parameters), body, headers)
        responses = self._operation(method, path)["responses"]
        assert answer.status >= 400 or str(answer.status) in responses
        if content := responses.get(str(answer.status), responses["default"]).get("content"):
            schema = content["application/json"]["schema"] | {"components": self.components}
            Draft202012Validator(schema).validate(answer.body)
        return answer

    def ok(self, method, route, body=None, **parameters):
        answer = self.call(method, route, body, **parameters)
        assert answer.status < 300, answer.body
        return answer.body

    def get(self, route, **parameters):
        return self.ok("GET", route, **parameters)

    def post(self, route, body):
        return self.ok("POST", route, body)

    def delete(self, route, **parameters):
        return self.ok("DELETE", route, **parameters)

    def pages(self, route, **parameters):
        """All of a list, page by page."""
        items, place = [], {}
        while True:
            page = self.get(route, **parameters, **place)
            items += page[route]
            if page["next"] is None:
                return items
            place = {"after": page["next"]}

    def wait_for_values(self, count, **series):
        def has_them():
            return self.call("GET", "models", **series).body.get("values") == count

        wait_for(has_them, f"{count} values of {series}")

    def new_series(self, factors=None, times=scene.TIMES[-700:]):
        """The metric of a series that no other test has, once all its values are judged."""
        metric = f"own{uuid.uuid4().hex[:8]}"
        self.post("values", scene.wave(metric, {}, 100, factors, times))
        self.wait_for_values(len(times), metric=metric)
        return metric

    def new_incident(self):
        """An open incident on a series that no other test has."""
        metric = self.new_series(scene.since(scene.OUTAGE, 2))
        return self.open_incident(metric=metric)

    def open_incident(self, **series):
        def found():
            return self.get("incidents", status="firing", **series)["incidents"]

        return wait_for(found, f"an incident of {series}")[0]

    def _operation(self, method, path):
        for template, operations in self.document["paths"].items():
            if re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), path):
                return operations[method.lower()]
        raise AssertionError(f"/openapi.json has no {path}")
