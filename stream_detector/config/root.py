"""The whole configuration, and how a file, variables and flags make it."""

import os
import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from stream_detector.config.act import ActSettings
from stream_detector.config.base import (
    Duration,
    FieldError,
    Section,
    duration,
    read_toml,
    validated,
)
from stream_detector.config.derive import Derivations
from stream_detector.config.history import HistorySettings
from stream_detector.config.http import HttpSettings
from stream_detector.config.inputs import InputSettings
from stream_detector.config.kafka import KafkaSettings
from stream_detector.config.metrics import MetricOverride, MetricSettings
from stream_detector.config.presets import Preset, PresetName, combine, load_presets
from stream_detector.config.report import ReportSettings
from stream_detector.config.rules import Rule
from stream_detector.config.situations import SituationSettings
from stream_detector.config.sources import SourceSettings
from stream_detector.config.sources.prometheus import BandSettings, PrometheusSource, Query
from stream_detector.config.variables import CONFIG_VARIABLE, apply_variables, place, variables_for
from stream_detector.core.series import Series


class Limits(Section):
    """The `[limits]` table: how many series are kept, and for how long."""

    max_series: int = Field(500_000, ge=1, description="The most series in all.")
    max_series_per_metric: int = Field(
        200_000, ge=1, description="The most of one metric, so that a flood leaves room for others."
    )
    expire_after: Duration = duration(
        "45d",
        gt=0,
        description="When an idle series is forgotten; after 3 days if it had under three values.",
    )


class Config(Section):
    """The TOML file."""

    name: str = Field(
        "stream-detector",
        pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,99}$",
        description="Names the group and its topics. A new name reads its input from the start.",
    )
    broker: str = Field("127.0.0.1:9092", description="Kafka's bootstrap servers, with commas.")
    topics: str = Field(
        r"^metrics([.-].+)?$",
        description="The input topics, as a regular expression. The workers' own never match.",
    )
    state_dir: Path = Field(
        Path("stream-detector-state"), description="The worker's local copy of its state."
    )
    listen: str = Field("127.0.0.1:6066", description="The address of the web UI and the API.")
    presets: tuple[PresetName, ...] = Field(
        (), description="Ready-made settings and queries: built-in names, `all`, or `.toml` files."
    )

    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    http: HttpSettings = Field(default_factory=HttpSettings)
    input: InputSettings = Field(default_factory=InputSettings)
    limits: Limits = Field(default_factory=Limits)
    history: HistorySettings = Field(default_factory=HistorySettings)
    defaults: MetricSettings = Field(default_factory=MetricSettings)
    metrics: tuple[MetricOverride, ...] = Field(
        (), description="Settings for some series, laid over the defaults in order."
    )
    derive: Derivations = Field((), description="Series that are computed from others.")
    rules: tuple[Rule, ...] = Field((), description="Alerts and commands of your own.")
    situations: SituationSettings = Field(default_factory=SituationSettings)
    sources: SourceSettings = Field(default_factory=SourceSettings)
    bands: BandSettings = Field(default_factory=BandSettings)
    report: ReportSettings = Field(default_factory=ReportSettings)
    act: ActSettings = Field(default_factory=ActSettings)

    _presets: dict[str, Preset] = PrivateAttr(default_factory=dict)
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

    @model_validator(mode="after")
    def _add_presets(self) -> Self:
        """Put the presets' tables before the user's, which therefore win.

        This comes last so that an error counts the tables as the user's file does.
        """
        uses_prometheus = bool(self.sources.prometheus or self.bands.url)
        self._presets = load_presets(self.presets, uses_prometheus)
        if self._presets:
            own = Preset.model_construct(metrics=self.metrics, derive=self.derive, rules=self.rules)
            whole = combine([*self._presets.values(), own])
            self.__dict__.update(metrics=whole.metrics, derive=whole.derive, rules=whole.rules)
        for source in self.sources.prometheus:
            if not self.queries_of(source):
                raise ValueError(
                    f"the source {source.name!r} has nothing to ask: give it 'queries', or put"
                    ' presets = ["all"] at the top of the file'
                )
        return self

    @property
    def loaded_presets(self) -> Mapping[str, Preset]:
        """The presets in force, by name, in the order in which their tables lead `metrics`."""
        return self._presets

    def queries_of(self, source: PrometheusSource) -> list[Query]:
        """The presets' queries and the source's own, which replace those for the same metric."""
        presets = self._presets.values() if source.preset_queries else ()
        queries = [query for preset in presets for query in preset.queries] + [*source.queries]
        return list({query.name: query for query in queries}.values())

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
    if path is None and (named := os.environ.get(CONFIG_VARIABLE)):
        path = Path(named)
    given = read_toml(path) if path else {}
    variables = apply_variables(given, Config, os.environ)
    for name, value in (flags or {}).items():
        if value is not None:
            place(given, name.split("."), value)
    try:
        return validated(Config, given)
    except FieldError as error:
        origins = ([str(path)] if path else []) + variables_for(error.field or "", variables)
        raise FieldError(" or ".join(origins), error.field or "", error.problem) from None
