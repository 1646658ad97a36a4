"""Settings from `STREAM_DETECTOR_*` variables, whose names spell a key's path."""

import contextlib
import functools
import json
import logging
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel

from stream_detector.config.base import Match
from stream_detector.core.errors import InputError
from stream_detector.core.text import suggestion

PREFIX = "STREAM_DETECTOR_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"

# The last two are what Kubernetes adds for a Service whose name begins with stream-detector.
_NOT_SETTINGS = re.compile(
    r"CONFIG|CACHE_DIR|TEST_\w+|(\w+_)?SERVICE_(HOST|PORT\w*)|(\w+_)?PORT(_\d+_\w+)?"
)

logger = logging.getLogger(__name__)


def apply_variables(
    given: dict[str, Any], model: type[BaseModel], environment: Mapping[str, str]
) -> list[str]:
    """Lay the variables over the file's tables, and give the names of those that were used.

    An unknown name gets a warning and no refusal, because other programs set such variables too.
    """
    used = []
    for variable, text in sorted(environment.items()):
        name = variable.removeprefix(PREFIX)
        keys = name.lower().split("__")
        if name == variable:
            continue
        if keys[0] in model.model_fields:
            try:
                place(given, keys, _value(text, _type_at(model, keys)))
            except InputError as error:
                raise InputError(f"{variable}: {error}") from None
            used.append(variable)
        elif not _NOT_SETTINGS.fullmatch(name):
            _warn_of_unknown(name, model)
    return used


def variables_for(field: str, variables: Sequence[str]) -> list[str]:
    """Those that set a field such as `rules[1].name`, a part of it, or what it is a part of."""
    path = PREFIX + "".join(f"{key}__" for key in re.findall(r"[^.\[\]]+", field.upper()))
    return [
        name
        for name in variables
        if path.startswith(f"{name.upper()}__") or name.upper().startswith(path)
    ]


def place(given: dict[str, Any], keys: Sequence[str], value: object) -> None:
    """Set the key at the end of a path. A number picks a table of a list, counting from 0."""
    holder: Any = given
    for depth, key in enumerate(keys):
        is_last = depth == len(keys) - 1
        where = f"cannot set {'.'.join(keys)}: {'.'.join(keys[:depth])}"
        blank: object = [] if not is_last and _is_index(keys[depth + 1]) else {}
        if isinstance(holder, list) and _is_index(key):
            index: Any = int(key)
            if index > len(holder):
                raise InputError(f"{where} has no entry {len(holder)} yet")
            holder[len(holder) :] = [blank] * (index == len(holder))
        elif isinstance(holder, dict):
            index = key
            holder.setdefault(key, blank)
        else:
            raise InputError(f"{where} is not a table")
        if is_last:
            holder[index] = value
        holder = holder[index]


def _is_index(key: str) -> bool:
    return bool(re.fullmatch(r"\d{1,2}", key))


@functools.cache  # once a process, however often the settings are loaded
def _warn_of_unknown(name: str, model: type[BaseModel]) -> None:
    known = [path.upper() for path in _paths(model)] + ["CONFIG", "CACHE_DIR"]
    hint = suggestion(name, known).replace("mean '", f"mean '{PREFIX}")
    logger.warning("%s%s is not a setting, and is ignored%s", PREFIX, name, hint)


def _paths(model: type[BaseModel]) -> Iterator[str]:
    for name, field in model.model_fields.items():
        if _is_table(kind := _plain(field.annotation)):
            yield from (f"{name}__{path}" for path in _paths(kind))
        else:
            yield field.alias or name


def _type_at(kind: Any, keys: Sequence[str]) -> Any:
    """The type of the setting at a path, or None if there is no such setting."""
    for key in keys:
        if _is_table(kind):
            fields = {field.alias or name: field for name, field in kind.model_fields.items()}
            kind = _plain(fields[key].annotation) if key in fields else None
        elif get_origin(kind) in (tuple, dict):
            kind = _plain(get_args(kind)[0 if get_origin(kind) is tuple else 1])
        else:
            return None
    return kind


def _plain(kind: Any) -> Any:
    """A type without its annotations and without `| None`."""
    while get_origin(kind) in (Annotated, Union, UnionType):
        kind = get_args(kind)[0]
    return kind


def _is_table(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


def _value(text: str, kind: Any) -> object:
    """A list is `a,b`, or is written as in TOML or JSON, like a table. All else stays text."""
    is_list = get_origin(kind) is tuple
    is_table = get_origin(kind) is dict or (_is_table(kind) and kind is not Match)
    if (is_list or is_table) and text.lstrip().startswith(("[", "{")):
        with contextlib.suppress(ValueError, RecursionError):
            return json.loads(text)
        try:
            return tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            raise InputError('neither TOML nor JSON; write a list as a,b or ["a", "b"]') from None
    if is_list:
        return [item.strip() for item in text.split(",") if item.strip()]
    return text
