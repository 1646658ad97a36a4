"""How the product uses Kafka."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlsplit

from pydantic import Field, FilePath, SecretStr, field_validator, model_validator

from stream_detector.config.base import Duration, Section, duration
from stream_detector.core.errors import InputError
from stream_detector.core.times import HOUR_MS, SECOND_MS

Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"]

# Client properties that cannot be set, with the reason.
_RESERVED = {
    r"bootstrap\.servers|metadata\.broker\.list": "set broker instead",
    r"security\.protocol|sasl\..*|ssl\.(ca|certificate|key)\.location": (
        "the TLS and SASL settings of [kafka] set it, for the group's client too"
    ),
    r"transactional\.id|group\.(instance\.)?id|isolation\.level|(request\.required\.)?acks"
    r"|enable\.(idempotence|auto\..*|partition\.eof)|auto\.(offset\.reset|commit\.enable)"
    r"|delivery\.report\.only\.error": "exactly-once processing depends on it",
}


class KafkaSettings(Section):
    """The `[kafka]` table."""

    shards: int = Field(
        8,
        ge=1,
        le=1024,
        description="Into how many parts the series are divided. No more workers can share them.",
    )
    replication_factor: int | None = Field(
        None,
        ge=1,
        le=32,
        description="The replicas of the topics that are created: by default 3, or one on each"
        " broker of a smaller cluster.",
    )
    retention: Duration = duration(
        "7d",
        ge=HOUR_MS,
        description="The retention that `NAME.values` is created with. It must be at least twice"
        " `checkpoint_every`.",
    )
    output_retention: Duration = duration(
        "30d", ge=HOUR_MS, description="The retention that the output topics are created with."
    )
    session_timeout: Duration = duration(
        "20s",
        ge=SECOND_MS,
        le=HOUR_MS,
        description="How long a dead worker keeps its shards. By default brokers refuse under 6s.",
    )
    blocked_after: Duration = duration(
        "30s",
        ge=SECOND_MS,
        description="How long an input may stand still, behind an open transaction for example,"
        " before it is reported as blocked and no longer waited for.",
    )
    stall_timeout: Duration = duration(
        "5m",
        ge=SECOND_MS,
        description="How long a stage may make no progress, while the broker answers, before"
        " `/healthz` fails.",
    )
    checkpoint_every: Duration = duration(
        "1h", gt=0, description="The longest time between two checkpoints of a shard."
    )
    max_ahead: Duration = duration(
        "1d", gt=0, description="A value that is further ahead of the clock than this is rejected."
    )
    spread_topics: re.Pattern[str] | None = Field(
        None,
        description="A regular expression for the topics whose partitions are routed by different"
        " workers. Their records must be keyed by series.",
    )

    tls: bool = Field(False, description="Encrypt, and check the broker's certificate and name.")
    ca_file: FilePath | None = Field(
        None, description="The authorities to trust, in PEM, in place of the system's."
    )
    cert_file: FilePath | None = Field(
        None, description="The client's certificate for mutual TLS, in PEM."
    )
    key_file: FilePath | None = Field(
        None, description="The unencrypted key of `cert_file`, in PEM."
    )

    sasl_mechanism: Mechanism | None = Field(None, description="How to log in to the brokers.")
    username: str | None = Field(
        None, description="The SASL user, or with OAUTHBEARER the client id."
    )
    password: SecretStr | None = Field(
        None, description="The SASL password, or with OAUTHBEARER the client secret."
    )
    password_file: Path | None = Field(None, description="A file that holds `password`.")
    oauth_token_url: str | None = Field(
        None, description="The OIDC provider's token endpoint, for OAUTHBEARER."
    )
    oauth_scope: str | None = Field(None, description="The scope to ask the token endpoint for.")
    oauth_extensions: dict[str, str] = Field(
        {}, description="SASL extensions that go with the token, such as `logicalCluster`."
    )
    aws_region: str | None = Field(
        None, pattern=r"^[a-z0-9-]+$", description="The cluster's region, for AWS_MSK_IAM."
    )

    client: dict[str, SecretStr] = Field(
        {},
        description="Properties of librdkafka, such as `client.rack`, that every producer,"
        " consumer and admin client is given.",
    )

    @field_validator("client", mode="before")
    @classmethod
    def _flatten_properties(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        properties = dict(_flattened(given))
        for name in properties:
            for pattern, reason in _RESERVED.items():
                if re.fullmatch(pattern, name.removeprefix("topic.")):
                    raise ValueError(f"{name:.100} cannot be set: {reason}")
        return properties

    @field_validator("oauth_token_url")
    @classmethod
    def _is_plain_url(cls, url: str | None) -> str | None:
        if url is not None:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
                raise ValueError("needs an http:// or https:// address without a login in it")
        return url

    @model_validator(mode="after")
    def _log_outlasts_checkpoints(self) -> "KafkaSettings":
        if self.retention < 2 * self.checkpoint_every:
            raise ValueError("retention must be at least twice checkpoint_every")
        return self

    @model_validator(mode="after")
    def _tls_is_complete(self) -> "KafkaSettings":
        if not self.tls and (self.ca_file or self.cert_file):
            raise ValueError("ca_file and cert_file need tls = true")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("cert_file and key_file go together")
        return self

    @model_validator(mode="after")
    def _login_is_complete(self) -> "KafkaSettings":
        mechanism, password = self.sasl_mechanism, self.password or self.password_file
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        if (mechanism == "OAUTHBEARER") != bool(self.oauth_token_url):
            raise ValueError('sasl_mechanism = "OAUTHBEARER" and oauth_token_url go together')
        if (self.oauth_scope or self.oauth_extensions) and not self.oauth_token_url:
            raise ValueError("oauth_scope and oauth_extensions need oauth_token_url")
        if (mechanism == "AWS_MSK_IAM") != bool(self.aws_region):
            raise ValueError('sasl_mechanism = "AWS_MSK_IAM" and aws_region go together')
        login = (mechanism, self.username, password)
        if mechanism == "AWS_MSK_IAM":
            if not self.tls or self.username or password:
                raise ValueError("AWS_MSK_IAM needs tls = true, and takes no username or password")
        elif any(login) and not all(login):
            raise ValueError("sasl_mechanism, username and password (or password_file) go together")
        return self

    def read_password(self) -> str:
        """The SASL password, from its file if it has one."""
        if self.password_file is None:
            return self.password.get_secret_value() if self.password else ""
        try:
            return self.password_file.read_text(encoding="utf-8").rstrip("\r\n")
        except (OSError, UnicodeDecodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "not UTF-8"
            raise InputError(f"kafka.password_file: {self.password_file}: {cause}") from None


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads `client.rack = "a"` as a nested table, and has numbers where Kafka has text."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", str(value).lower() if isinstance(value, int | float) else value
