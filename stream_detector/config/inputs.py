"""How records are read."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, FilePath, SecretStr, model_validator

from stream_detector.config.base import Duration, Section, Zone, duration

Format = Literal[
    "auto",
    "native",
    "telegraf",
    "influx",
    "prometheus",
    "prometheus_text",
    "vector",
    "graphite",
    "otlp_proto",
    "otlp_json",
    "opentsdb",
    "statsd",
    "collectd",
    "metricbeat",
    "cloudwatch",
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

    each: str | None = Field(
        None, description="A list of items. Other paths are tried in the item, then in the record."
    )
    metric: str | None = Field(None, description="The metric's name. By default it is the topic's.")
    labels: NamedPaths = Field(
        {}, description="The labels: a list of paths, or a table of names and paths."
    )
    time: str | None = Field(None, description="The timestamp. By default it is the record's.")
    value: NamedPaths = Field(
        {}, description="One value or several, given as `labels` are. By default an item counts 1."
    )


class TopicSettings(Section):
    """An `[[input.topics]]` table: how the topics or files whose names match are read."""

    match: str = Field(description="A shell-style pattern for a topic's or a file's name.")
    format: Format = Field("auto", description="The only format to accept.")
    paths: JsonPaths | None = Field(None, description="Where things are in JSON of your own.")
    timezone: Zone | None = Field(None, description="The zone of times that have no offset.")
    label_keys: tuple[str, ...] = Field(
        (), description="Patterns of the other keys of a native value that become labels."
    )
    scope_label: bool = Field(
        False,
        description="Label every OpenTelemetry series with `otel_scope_name`, and not only those "
        "that collide within a record.",
    )

    @model_validator(mode="after")
    def _paths_or_format(self) -> "TopicSettings":
        if self.paths and self.format != "auto":
            raise ValueError("give either 'format' or 'paths'")
        if self.paths and self.label_keys:
            raise ValueError("with 'paths', name the labels in paths.labels, not in 'label_keys'")
        return self


class SchemaRegistrySettings(Section):
    """The `[input.schema_registry]` table."""

    url: str = Field(
        pattern=r"^https?://[^@\s]+$",
        description="The registry's address, or several with commas between. It holds no login.",
    )
    username: str | None = Field(None, description="The user or API key of a basic login.")
    password: SecretStr | None = Field(None, description="The password or API secret.")
    password_file: Path | None = Field(None, description="A file that holds the password.")
    token: SecretStr | None = Field(None, description="A bearer token, in place of a basic login.")
    ca_file: FilePath | None = Field(None, description="The certificate authority to trust.")
    cert_file: FilePath | None = Field(None, description="A client certificate.")
    key_file: FilePath | None = Field(None, description="The client certificate's key.")
    timeout: Duration = duration("10s", gt=0, description="How long to wait for an answer.")

    @model_validator(mode="after")
    def _login_is_whole(self) -> "SchemaRegistrySettings":
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        if bool(self.username) != bool(self.password or self.password_file):
            raise ValueError("username and password (or password_file) go together")
        if self.username and self.token:
            raise ValueError("give a username or a token, not both")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("cert_file and key_file go together")
        return self


class InputSettings(Section):
    """The `[input]` table."""

    topics: tuple[TopicSettings, ...] = Field(
        (), description="How to read certain topics or files. The first table that matches counts."
    )
    schema_registry: SchemaRegistrySettings | None = Field(
        None, description="Where to fetch the schemas of Avro and Protobuf records."
    )
    keep_labels: tuple[str, ...] = Field(("*",), description="Patterns of the only labels to keep.")
    drop_labels: tuple[str, ...] = Field((), description="Patterns of labels to drop.")
    max_record_bytes: int = Field(
        8 * 2**20, ge=64, le=2**30, description="The largest record, or unpacked HTTP body."
    )
    max_depth: int = Field(32, ge=2, le=200, description="How deep JSON or a schema may nest.")
    max_labels: int = Field(
        128, ge=0, le=10_000, description="The most labels of a series, after dropping."
    )
    max_label_bytes: int = Field(
        4096, ge=8, description="The longest metric name, label name or label value."
    )
    max_series_bytes: int = Field(
        16_384, ge=64, description="The most bytes of a metric and all its labels."
    )
    max_file_bytes: int = Field(2**30, ge=64, lt=2**31, description="The largest file, unpacked.")
