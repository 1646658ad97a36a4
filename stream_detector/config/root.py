"""The whole configuration, and how a file, variables and flags make it."""

import os
import re
import tomllib
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import Field, PrivateAttr, field_validator

from stream_detector.config.act import ActSettings
from stream_detector.config.base import Duration, Section, duration, validated
from stream_detector.config.history import HistorySettings
from stream_detector.config.http import HttpSettings
from stream_detector.config.inputs import InputSettings
from stream_detector.config.kafka import KafkaSettings
from stream_detector.config.metrics import MetricOverride, MetricSettings
from stream_detector.config.report import ReportSettings
from stream_detector.config.rules import Rule
from stream_detector.config.situations import SituationSettings
from stream_detector.config.sources import SourceSettings
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series

_VARIABLE_PREFIX = "STREAM_DETECTOR_"


class Limits(Section):
    """The `[limits]` table: how many series are kept, and for how long."""

    max_series: int = Field(500_000, ge=1)
    max_series_per_metric: int = Field(200_000, ge=1)
    expire_after: Duration = duration("45d", gt=0)


class Config(Section):
    """The TOML file."""

    name: str = Field("stream-detector", pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$")
    broker: str = "127.0.0.1:9092"
    topics: str = r"^metrics([.-].+)?$"
    state_dir: Path = Path("stream-detector-state")
    listen: str = "127.0.0.1:6066"

    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)
    input: InputSettings = Field(default_factory=InputSettings)
    limits: Limits = Field(default_factory=Limits)
    history: HistorySettings = Field(default_factory=HistorySettings)
    defaults: MetricSettings = Field(default_factory=MetricSettings)
    metrics: tuple[MetricOverride, ...] = ()
    rules: tuple[Rule, ...] = ()
    situations: SituationSettings = Field(default_factory=SituationSettings)
    sources: SourceSettings = Field(default_factory=SourceSettings)
    report: ReportSettings = Field(default_factory=ReportSettings)
    act: ActSettings = Field(default_factory=ActSettings)

    _merged: dict[tuple[int, ...], MetricSettings] = PrivateAttr(default_factory=dict)

    @field_validator("topics")
    @classmethod
    def _is_pattern(cls, topics: str) -> str:
        try:
            re.compile(topics)
        except re.error as error:
            raise ValueError(f"{topics!r} is not a regular expression: {error}") from None
        return topics

    @field_validator("listen")
    @classmethod
    def _is_address(cls, listen: str) -> str:
        host, _, port = listen.rpartition(":")
        if not host or not port.isdecimal() or int(port) > 65535:
            raise ValueError(f"{listen!r} is not HOST:PORT")
        return listen

    @field_validator("rules")
    @classmethod
    def _names_differ(cls, rules: tuple[Rule, ...]) -> tuple[Rule, ...]:
        names = [rule.name for rule in rules]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two rules are named {name!r}")
        return rules

    @property
    def listen_address(self) -> tuple[str, int]:
        """The host and port of `listen`."""
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @cached_property
    def has_dimensions(self) -> bool:
        """Whether any metric is watched as an aggregate of slices."""
        return any(settings.dimensions for settings in (self.defaults, *self.metrics))

    def settings_for(self, series: Series) -> MetricSettings:
        """The defaults, with every matching override laid over them in the file's order.

        Series that match the same overrides get the very same object.
        """
        matched = tuple(n for n, table in enumerate(self.metrics) if table.match.covers(series))
        if not matched:
            return self.defaults
        if matched not in self._merged:
            changes = {k: v for n in matched for k, v in self.metrics[n].changes().items()}
            self._merged[matched] = self.defaults.model_copy(update=changes)
        return self._merged[matched]


def load_config(path: Path | None = None, flags: Mapping[str, object] | None = None) -> Config:
    """The file, under the `STREAM_DETECTOR_*` variables, under the flags that are not None.

    A flag is named by its path, such as `defaults.timezone`.
    """
    if path is None and (named := os.environ.get(f"{_VARIABLE_PREFIX}CONFIG")):
        path = Path(named)
    given = _read_toml(path) if path else {}
    sources = [str(path)] if path else []
    for variable, text in sorted(os.environ.items()):
        keys = variable.removeprefix(_VARIABLE_PREFIX).lower().split("__")
        if variable.startswith(_VARIABLE_PREFIX) and keys[0] in Config.model_fields:
            _place(given, keys, text)
            sources.append(variable)
    for name, value in (flags or {}).items():
        if value is not None:
            _place(given, name.split("."), value)
    return validated(Config, given, " or ".join(sources))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8, which TOML must be") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from None


def _place(table: dict[str, Any], keys: list[str], value: object) -> None:
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set {'.'.join(keys)}: {key} is not a table")
    table[keys[-1]] = value
