"""Guessing where the time, the values and the labels are in JSON of no known shape."""

import contextlib
import glob
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import orjson

from stream_detector.core.errors import InputError
from stream_detector.ingest.formats.dispatch import parse_json
from stream_detector.ingest.formats.documents import envelopes, native
from stream_detector.ingest.rows import NUMBER, leaves
from stream_detector.ingest.tables.header import is_time_name, looks_like_time
from stream_detector.ingest.tables.spellings import shape_of
from stream_detector.ingest.tables.time_columns import is_load_time_name

_MOST_ITEMS = 200
_MOST_PATHS = 20
_NUMBER = re.compile(NUMBER)
_NAMING_NUMBER = re.compile(r"(?i:(^|[_.-])(id|code|status|version|port))$|[a-z]Id$")

_Found = dict[str, list[Any]]
"""What is at each path, in each item that has it."""


def suggest_paths(name: str, payloads: Sequence[bytes], max_depth: int) -> str | None:
    """An `[[input.topics]]` table in TOML for records like these, or None if they are no JSON."""
    documents: list[Any] = []
    for payload in payloads[:_MOST_ITEMS]:
        with contextlib.suppress(InputError):
            parsed = parse_json(payload, max_depth)
            documents += map(envelopes.unwrap, parsed if isinstance(parsed, list) else [parsed])
    try:
        each, found = _gather(documents[:_MOST_ITEMS])
        paths = {"each": each} | _roles(found)
        lines = [f"paths.{key} = {_toml(path)}" for key, path in paths.items() if path]
        match = f"match = {_toml(glob.escape(name))}"
    except (InputError, orjson.JSONEncodeError):
        return None
    return "\n".join(["[[input.topics]]", match, *lines]) if lines else None


def _gather(documents: list[Any]) -> tuple[str | None, _Found]:
    """The path of the list whose items hold the values, if any, and what all items hold."""
    first = next((document for document in documents if isinstance(document, dict)), {})
    lists = {path: items for path, items in _lists(first, "") if _holds_number(items[0])}
    each = max(lists, key=lambda path: len(lists[path]), default=None)
    found: _Found = defaultdict(list)
    for document in documents:
        outer = dict(leaves(_as_object(document)))
        if each is None:
            items = [outer]
        else:
            # A number beside the list would repeat for each item, so it is no value.
            outer = {path: x for path, x in outer.items() if _is_time(x) or not _is_value(path, x)}
            listed = dict(_lists(_as_object(document), "")).get(each, [])
            items = [outer | dict(leaves(_as_object(item))) for item in listed[:_MOST_ITEMS]]
        for item in items:
            for path, value in item.items():
                found[path] += [value] * (value is not None)
    return each, {path: values for path, values in found.items() if values}


def _as_object(item: object) -> dict[str, Any]:
    if isinstance(item, list):
        return {str(place): value for place, value in enumerate(item)}
    return item if isinstance(item, dict) else {}


def _lists(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, list[Any]]]:
    for key, value in fields.items():
        if isinstance(value, dict):
            yield from _lists(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value:
            yield f"{prefix}{key}", value


def _holds_number(item: object) -> bool:
    return any(_is_number(value) for _, value in leaves(_as_object(item)))


def _is_number(value: object) -> bool:
    return not isinstance(value, bool) and _NUMBER.fullmatch(str(value)) is not None


def _is_value(path: str, value: object) -> bool:
    return _is_number(value) and not _NAMING_NUMBER.search(path)


def _is_time(value: object) -> bool:
    return looks_like_time(shape_of(str(value)))


def _roles(found: _Found) -> dict[str, Any]:
    def last(path: str) -> str:
        return path.rpartition(".")[2]

    times = [path for path, values in found.items() if all(map(_is_time, values))]
    times.sort(
        key=lambda path: (
            is_load_time_name(path),
            not is_time_name(last(path)),
            -len(set(found[path])),
        )
    )
    rest = {path: values for path, values in found.items() if path not in times}
    values = [p for p in rest if all(_is_value(p, value) for value in rest[p])]
    metric = next((p for p in rest if p in native.METRIC_KEYS and p not in values), None)
    # A text that differs in nearly every item, such as a request's id, would make a series each.
    labels = [
        path
        for path, texts in rest.items()
        if path not in (metric, *values) and (len(texts) < 10 or len(set(texts)) <= len(texts) / 2)
    ]
    time = times[0] if times else None
    return {"metric": metric, "time": time, "labels": _named(labels), "value": _named(values)}


def _named(paths: list[str]) -> list[str] | dict[str, str]:
    """Paths as a list, or under longer names if two of them end alike."""
    paths = paths[:_MOST_PATHS]
    if len({path.rpartition(".")[2] for path in paths}) == len(paths):
        return paths
    return {path.replace(".", "_"): path for path in paths}


def _toml(value: object) -> str:
    """JSON's strings and lists are TOML's too, but for one character that TOML wants escaped."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(path)}" for k, path in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return orjson.dumps(value).decode().replace("\x7f", "\\u007f")
