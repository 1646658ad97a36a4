"""How the product uses Kafka."""

import re
from pathlib import Path
from typing import Literal

from pydantic import Field, FilePath, SecretStr, model_validator

from stream_detector.config.base import Duration, Section, duration
from stream_detector.core.errors import InputError
from stream_detector.core.times import HOUR_MS, SECOND_MS


class KafkaSettings(Section):
    """The `[kafka]` table."""

    shards: int = Field(8, ge=1, le=1024)
    replication_factor: int | None = Field(None, ge=1, le=32)
    retention: Duration = duration("7d", ge=HOUR_MS)
    output_retention: Duration = duration("30d", ge=HOUR_MS)
    session_timeout: Duration = duration("20s", ge=SECOND_MS, le=HOUR_MS)
    checkpoint_every: Duration = duration("1h", gt=0)
    max_ahead: Duration = duration("1d", gt=0)
    spread_topics: re.Pattern[str] | None = None

    tls: bool = False
    ca_file: FilePath | None = None
    cert_file: FilePath | None = None
    key_file: FilePath | None = None

    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None

    @model_validator(mode="after")
    def _log_outlasts_checkpoints(self) -> "KafkaSettings":
        if self.retention < 2 * self.checkpoint_every:
            raise ValueError("retention must be at least twice checkpoint_every")
        return self

    @model_validator(mode="after")
    def _security_is_whole(self) -> "KafkaSettings":
        if not self.tls and (self.ca_file or self.cert_file):
            raise ValueError("ca_file and cert_file need tls = true")
        if bool(self.cert_file) != bool(self.key_file):
            raise ValueError("cert_file and key_file go together")
        if self.password and self.password_file:
            raise ValueError("give password or password_file, not both")
        login = (self.sasl_mechanism, self.username, self.password or self.password_file)
        if any(login) and not all(login):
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
