"""JSON of any other shape, through configured paths."""

import functools

from stream_detector.config.inputs import JsonPaths
from stream_detector.core.errors import InputError
from stream_detector.core.text import suggestion
from stream_detector.ingest.formats.documents import envelopes, native
from stream_detector.ingest.rows import DecodedRows, as_list, as_name, as_number, leaves

_ABSENT = object()


def read(paths: JsonPaths, document: object, rows: DecodedRows) -> None:
    """Read a document, or each item of the list that `paths.each` names.

    A path may start at an envelope, as `payload.after.amount` does, or at the row inside it.
    """
    rows.formats.add("paths")
    row = envelopes.unwrap(document)
    if row is envelopes.NO_ROW and _names_only_the_row(paths, document):
        return
    scopes = [document] if row is document else [document, row]
    if paths.each is None:
        _read_item(paths, scopes, rows)
    else:
        items = as_list(_needed(scopes, paths.each), repr(paths.each))
        rows.each("item", items, lambda item, rows: _read_item(paths, [item, *scopes], rows))


def _read_item(paths: JsonPaths, scopes: list[object], rows: DecodedRows) -> None:
    metric = rows.default_metric
    if paths.metric is not None:
        metric = as_name(_needed(scopes, paths.metric), repr(paths.metric))
    given: dict[str, object] = {}
    for name, path in paths.labels.items():
        if (found := _find(scopes, path)) is _ABSENT:
            hint = functools.partial(_hint, scopes, path)
            rows.observer.missed_label(rows.default_metric, path, hint)
            continue
        rows.observer.found_label(rows.default_metric, path)
        if isinstance(found, list):
            found = native.as_labels("tags", found)
        given.update(found if isinstance(found, dict) else {name: found})
    labels = rows.labels(given)
    time_ms = rows.time(None if paths.time is None else _needed(scopes, paths.time))
    for suffix, value in _values(paths, scopes):
        rows.add(metric + suffix, labels, time_ms, value)


def _names_only_the_row(paths: JsonPaths, envelope: object) -> bool:
    """Whether no value's path leads anywhere in an envelope, as `before.amount` might."""
    return all(_find([envelope], path) is _ABSENT for path in paths.value.values())


def _hint(scopes: list[object], path: str) -> str:
    known = [name for scope in scopes if isinstance(scope, dict) for name, _ in leaves(scope)]
    return suggestion(path, known[:200])


def _values(paths: JsonPaths, scopes: list[object]) -> list[tuple[str, float]]:
    """The values, each with the ending of its metric's name. With no path, an event counts 1."""
    if not paths.value:
        return [("", 1.0)]
    found = [(name, _find(scopes, path)) for name, path in paths.value.items()]
    values = [
        (f"_{name}" if len(found) > 1 else "", as_number(value))
        for name, value in found
        if value is not _ABSENT
    ]
    if not values:
        raise InputError(f"nothing is at {' or '.join(map(repr, paths.value.values()))}")
    return values


def _needed(scopes: list[object], path: str) -> object:
    if (found := _find(scopes, path)) is _ABSENT:
        raise InputError(f"nothing is at {path!r}")
    return found


def _find(scopes: list[object], path: str) -> object:
    """What is at `path` in the first scope that has it."""
    for scope in scopes:
        if (found := _follow(scope, path.removeprefix("$."))) is not _ABSENT:
            return found
    return _ABSENT


def _follow(node: object, path: str) -> object:
    """Follow the steps of `path`. A key may itself hold dots, as `service.name` does."""
    if isinstance(node, list):
        step, dot, rest = path.partition(".")
        if not step.isdecimal() or int(step) >= len(node):
            return _ABSENT
        return _follow(node[int(step)], rest) if dot else node[int(step)]
    if not isinstance(node, dict):
        return _ABSENT
    if path in node:
        return node[path]
    cut = len(path)
    while (cut := path.rfind(".", 0, cut)) > 0:
        if path[:cut] in node:
            return _follow(node[path[:cut]], path[cut + 1 :])
    return _ABSENT
