"""How records are read."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from stream_detector.config.base import Section, Zone

Format = Literal[
    "auto",
    "native",
    "telegraf",
    "influx",
    "prometheus",
    "vector",
    "graphite",
    "otlp_proto",
    "otlp_json",
]


def _by_name(given: Any) -> Any:
    """Name each of one or several paths by its last step."""
    paths = [given] if isinstance(given, str) else given
    if not isinstance(paths, list | tuple) or not all(isinstance(path, str) for path in paths):
        return given
    named = {path.rpartition(".")[2]: path for path in paths}
    if len(named) < len(paths):
        raise ValueError("two paths end alike; name them in a table, as in {name = 'a.path'}")
    return named


NamedPaths = Annotated[dict[str, str], BeforeValidator(_by_name)]


class JsonPaths(Section):
    """Where the parts of a value are in JSON of any other shape, as paths such as `data.0.ms`."""

    each: str | None = None
    metric: str | None = None
    labels: NamedPaths = {}
    time: str | None = None
    value: NamedPaths = {}


class TopicSettings(Section):
    """An `[[input.topics]]` table: how the topics or files whose names match are read."""

    match: str
    format: Format = "auto"
    paths: JsonPaths | None = None
    timezone: Zone | None = None

    @model_validator(mode="after")
    def _paths_or_format(self) -> "TopicSettings":
        if self.paths and self.format != "auto":
            raise ValueError("give either 'format' or 'paths'")
        return self


class InputSettings(Section):
    """The `[input]` table."""

    topics: tuple[TopicSettings, ...] = ()
    keep_labels: tuple[str, ...] = ("*",)
    drop_labels: tuple[str, ...] = ()
    max_record_bytes: int = Field(8 * 2**20, ge=64, le=2**30)
    max_depth: int = Field(32, ge=2, le=200)
    max_labels: int = Field(128, ge=0, le=10_000)
    max_label_bytes: int = Field(4096, ge=8)
    max_series_bytes: int = Field(16_384, ge=64)
    max_file_bytes: int = Field(2**30, ge=64, lt=2**31)
