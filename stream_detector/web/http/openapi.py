"""The OpenAPI 3.1 description of a table of routes."""

import inspect
import re
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from stream_detector.web.answers import Error
from stream_detector.web.http.replies import Json
from stream_detector.web.http.routes import Route

_REFERENCE = "#/components/schemas/{model}"


class _Schemas(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def describe(routes: Sequence[Route]) -> Json:
    """The whole document."""
    bodies = [route.given for route in routes if route.method == "POST"]
    models = dict.fromkeys(filter(None, [Error, *bodies, *(route.answer for route in routes)]))
    _, schemas = models_json_schema(
        [(model, "validation") for model in models],
        ref_template=_REFERENCE,
        schema_generator=_Schemas,
    )
    paths: dict[str, Json] = {}
    for route in routes:
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route)
    return {
        "openapi": "3.1.0",
        "info": {"title": "stream-detector", "version": "1"},
        "security": [{"token": []}, {}],
        "paths": paths,
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route) -> Json:
    summary, _, rest = (inspect.getdoc(route.function) or "").partition("\n\n")
    success: Json = {"description": summary}
    if route.answer:
        success["content"] = _json_content(route.answer)
    operation: Json = {
        "operationId": route.function.__name__,
        "summary": summary,
        "responses": {
            str(route.status): success,
            "default": {"description": "An error.", "content": _json_content(Error)},
        },
    }
    if rest:
        operation["description"] = rest
    if route.method == "POST":
        content = _json_content(route.given) if route.given else route.body
        operation["requestBody"] = {"required": True, "content": content}
    elif route.given:
        operation["parameters"] = _parameters(route.given, re.findall(r"{(\w+)}", route.path))
    return operation


def _json_content(model: type[BaseModel]) -> Json:
    return {"application/json": {"schema": {"$ref": _REFERENCE.format(model=model.__name__)}}}


def _parameters(model: type[BaseModel], in_path: Sequence[str]) -> list[Json]:
    whole = model.model_json_schema(schema_generator=_Schemas)
    parameters = []
    for name, schema in whole["properties"].items():
        parameter = {
            "name": name,
            "in": "path" if name in in_path else "query",
            "required": name in whole.get("required", ()),
        }
        if "description" in schema:
            parameter["description"] = schema.pop("description")
        if "anyOf" in schema:  # a parameter is left out, never null
            schema = schema["anyOf"][0]
        if schema.get("type") == "object":
            parameter["content"] = {"application/json": {"schema": schema}}
        else:
            parameter["schema"] = schema
        parameters.append(parameter)
    return parameters
