"""The worker's HTTP server."""

from pathlib import Path

from pydantic import Field, SecretStr, model_validator

from stream_detector.config.base import Duration, Section, duration


class HttpSettings(Section):
    """The `[http]` table."""

    token: SecretStr | None = None
    token_file: Path | None = None
    allow_unauthenticated: bool = False
    public_metrics: bool = False
    allowed_hosts: tuple[str, ...] = ()
    advertise: str | None = Field(None, pattern=r"^https?://[^/\s@?#]+$")
    max_series_gauges: int = Field(1000, ge=0)
    peer_timeout: Duration = duration("5s", gt=0)

    @model_validator(mode="after")
    def _one_token(self) -> "HttpSettings":
        if self.token is not None and self.token_file is not None:
            raise ValueError("give 'token' or 'token_file', not both")
        return self
