"""The worker's HTTP server."""

from pathlib import Path

from pydantic import Field, SecretStr, model_validator

from stream_detector.config.base import Duration, Section, duration


class HttpSettings(Section):
    """The `[http]` table."""

    token: SecretStr | None = Field(
        None, description="The token that allows everything; the same on all workers."
    )
    token_file: Path | None = Field(None, description="A file that holds `token`.")
    read_token: SecretStr | None = Field(
        None, description="A second token, which may look but neither send values nor change."
    )
    read_token_file: Path | None = Field(None, description="A file that holds `read_token`.")
    allow_unauthenticated: bool = Field(
        False, description="Start without a token on an address that other hosts can reach."
    )
    public_metrics: bool = Field(
        False, description="Serve `/metrics`, which shows labels and values, without a token."
    )
    allowed_hosts: tuple[str, ...] = Field(
        (), description="The DNS names by which the worker may be reached without a token."
    )
    tls_cert_file: Path | None = Field(
        None, description="A PEM certificate chain; with it the worker serves HTTPS only."
    )
    tls_key_file: Path | None = Field(
        None, description="The certificate's PEM key, unless `tls_cert_file` holds it too."
    )
    tls_ca_file: Path | None = Field(
        None, description="The CA of the other workers' certificates; by default the system's CAs."
    )
    tls_server_name: str | None = Field(
        None, description="The name in the other workers' certificates, if not their address."
    )
    advertise: str | None = Field(
        None,
        pattern=r"^https?://[^/\s@?#]+$",
        description="The URL at which other workers reach this one; by default from `listen`.",
    )
    max_series_gauges: int = Field(
        1000, ge=0, description="How many series have gauges of their own in `/metrics`."
    )
    peer_timeout: Duration = duration(
        "5s", gt=0, description="How long to wait for another worker's answer."
    )

    @model_validator(mode="after")
    def _fit_together(self) -> "HttpSettings":
        for name in ("token", "read_token"):
            if getattr(self, name) is not None and getattr(self, f"{name}_file") is not None:
                raise ValueError(f"give '{name}' or '{name}_file', not both")
        if self.tls_key_file and not self.tls_cert_file:
            raise ValueError("'tls_key_file' needs 'tls_cert_file'")
        return self
