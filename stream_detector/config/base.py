"""What all settings are built from: strict sections, shared value types and clear errors."""

import functools
import re
import tomllib
import zoneinfo
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from stream_detector.core.errors import InputError
from stream_detector.core.selectors import parse_matchers, split_selector
from stream_detector.core.series import Series
from stream_detector.core.text import suggestion
from stream_detector.core.times import (
    DAY_MS,
    format_duration,
    format_time,
    parse_duration,
    parse_time,
)


def _duration(given: object) -> int:
    if not isinstance(given, str):
        raise ValueError(f"{given!r:.60} needs a unit, as in '30s', '15m', '2h' or '7d'")
    if (duration_ms := parse_duration(given)) > 36_525 * DAY_MS:
        raise ValueError(f"'{given}' is longer than 100 years")
    return duration_ms


@functools.cache
def _zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, zoneinfo.available_timezones())
        raise ValueError(f"{name!r:.60} is not a time zone{hint}") from None
    return name


# Written as text, held as milliseconds.
Duration = Annotated[
    int,
    BeforeValidator(_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": "string", "examples": ["15m"]}),
]
Time = Annotated[
    int,
    BeforeValidator(lambda given: parse_time(given)),
    PlainSerializer(format_time),
    WithJsonSchema({"type": ["string", "number"], "examples": ["2026-03-15T12:00:00Z"]}),
]
Zone = Annotated[str, AfterValidator(_zone)]


def duration(default: str, **limits: Any) -> Any:
    """A Duration field's default, written as users write it."""
    return Field(default, **limits)


class _UnknownKeyError(ValueError):
    def __init__(self, key: str, known: Iterable[str]) -> None:
        super().__init__(f"unknown key{suggestion(key, known)}")
        self.key = key


class Section(BaseModel):
    """An immutable table of settings that refuses keys it does not know."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        validate_default=True,
        allow_inf_nan=False,
        serialize_by_alias=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    raise _UnknownKeyError(str(key)[:100], known)
        return given


class FieldError(InputError):
    """A wrong key or value. `field` is its path, such as `rules[1].severity`."""

    def __init__(self, where: str, field: str, problem: str) -> None:
        super().__init__(": ".join(part for part in (where, field, problem) if part))
        self.field, self.problem = field, problem


S = TypeVar("S", bound=BaseModel)


def validated(kind: type[S], given: object, where: str = "") -> S:
    """`given` as a `kind`, or a FieldError for the first thing wrong with it."""
    try:
        return kind.model_validate(given)
    except ValidationError as failure:
        error = failure.errors()[0]
    path, context = list(error["loc"]), error.get("ctx", {})
    problem = str(context.get("error", error["msg"]))
    if isinstance(unknown := context.get("error"), _UnknownKeyError):
        path.append(unknown.key)
    elif error["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"])
        problem = f"{error['input']!r:.60} is not {context['expected']}"
        problem += suggestion(error["input"], choices)
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path)
    raise FieldError(where, field.lstrip("."), problem)


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a file, or an InputError that names it."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8, which TOML must be") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None


def _matchers(text: str) -> str:
    parse_matchers(text)
    return text


class Match(Section):
    """Chooses series. Bare text is a pattern for the metric, or a Prometheus selector."""

    metric: str = Field("*", description="A shell-style pattern for the metric's name.")
    labels: dict[str, str] = Field(
        {}, description="Labels that the series must have, each with a shell-style pattern."
    )
    where: Annotated[str, AfterValidator(_matchers)] = Field(
        "",
        description='Conditions as in a Prometheus selector, such as `mode!="idle", job=~"a|b"`.',
        # Events and feeds take their ids from a match's JSON, and those ids must not change.
        exclude_if=lambda where: not where,
    )

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        metric, where = split_selector(given)
        return {"metric": given} if metric == given else {"metric": metric or "*", "where": where}

    def covers(self, series: Series) -> bool:
        """Whether the metric and every named label fit, and every condition holds."""
        return (
            fnmatchcase(series.metric, self.metric)
            and all(
                name in series.labels and fnmatchcase(series.labels[name], pattern)
                for name, pattern in self.labels.items()
            )
            and (not self.where or all(m.covers(series) for m in parse_matchers(self.where)))
        )

    def __str__(self) -> str:
        conditions = [f"{name}={pattern}" for name, pattern in self.labels.items()]
        inside = ", ".join(filter(None, [*conditions, self.where]))
        return f"{self.metric}{{{inside}}}" if inside else self.metric
