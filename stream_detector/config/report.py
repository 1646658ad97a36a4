"""The log and the notifiers.

Receivers are tables named by the user, so that a variable can reach each of their secrets:
`STREAM_DETECTOR_REPORT__WEBHOOKS__CHAT__URL` sets `url` in `[report.webhooks.chat]`.
"""

import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, FilePath, SecretStr, model_validator

from stream_detector.config.base import Duration, Match, Section, duration
from stream_detector.config.rules import Severity
from stream_detector.core.times import HOUR_MS, SECOND_MS


def checked_url(url: str) -> str:
    """`url`, if it is an HTTP one. The error does not repeat it, for it may be a secret."""
    try:
        parts = urlsplit(url)
        fits = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        fits = False
    if not fits or not url.isprintable() or " " in url:
        raise ValueError("not an http:// or https:// URL")
    return url


def _base_url(url: str) -> str:
    if "@" in urlsplit(checked_url(url)).netloc or "?" in url or "#" in url:
        raise ValueError("this URL may not hold a login, a query or a fragment")
    return url.rstrip("/")


def _spelled(pattern: str, what: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"{text!r:.60} is not {what}")
        return text

    return AfterValidator(check)


BaseUrl = Annotated[str, AfterValidator(_base_url)]
Name = Annotated[
    str, _spelled(r"[a-z0-9]+([_-][a-z0-9]+)*", "a name like 'on_call', in lower case")
]
LabelName = Annotated[str, _spelled(r"[a-zA-Z_][a-zA-Z0-9_]*", "a Prometheus label name")]
Address = Annotated[str, _spelled(r"[A-Za-z0-9'+=_.-]+@[A-Za-z0-9.-]+", "a mail address")]


class ReceiverSettings(Section):
    """What every receiver has. Each secret `x` can be given as `x_file` instead."""

    match: Match = Match()
    min_severity: Severity = "info"
    timeout: Duration = duration("10s", gt=0)
    ca_file: FilePath | None = None

    def has(self, secret: str) -> bool:
        """Whether `secret` is given, in either way."""
        return bool(getattr(self, secret) or getattr(self, f"{secret}_file"))

    @model_validator(mode="after")
    def _secrets_are_given_once(self) -> Self:
        for key, value in self:
            if isinstance(value, SecretStr) and getattr(self, f"{key}_file"):
                raise ValueError(f"give '{key}' or '{key}_file', not both")
        return self


class LoginSettings(ReceiverSettings):
    """A receiver that may want a user name and a password."""

    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None

    @model_validator(mode="after")
    def _login_is_whole(self) -> Self:
        if bool(self.username) != self.has("password"):
            raise ValueError("'username' and 'password' (or 'password_file') go together")
        return self


class AlertmanagerSettings(LoginSettings):
    """An `[report.alertmanagers.NAME]` table: the instances of one Alertmanager cluster."""

    urls: tuple[BaseUrl, ...] = Field(min_length=1)
    labels: dict[LabelName, str] = {}
    resend_every: Duration = duration("1m", ge=SECOND_MS, le=HOUR_MS)
    show_missed_for: Duration = duration("1m", ge=SECOND_MS)
    token: SecretStr | None = None
    token_file: Path | None = None

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        if self.username and self.has("token"):
            raise ValueError("give 'username' or 'token', not both")
        return self


class WebhookSettings(ReceiverSettings):
    """A `[report.webhooks.NAME]` table."""

    url: SecretStr | None = None
    url_file: Path | None = None
    format: Literal["json", "slack"] = "json"
    secret: SecretStr | None = None
    secret_file: Path | None = None
    token: SecretStr | None = None
    token_file: Path | None = None
    send_resolved: bool = True
    max_alerts: int = Field(1000, ge=1, le=10_000)

    @model_validator(mode="after")
    def _has_url(self) -> Self:
        if not self.has("url"):
            raise ValueError("'url' or 'url_file' is needed")
        return self


class MailSettings(LoginSettings):
    """A `[report.mail.NAME]` table."""

    host: str = Field(min_length=1)
    port: int | None = Field(None, ge=1, le=65535)
    security: Literal["starttls", "tls", "none"] = "starttls"
    sender: Address
    to: tuple[Address, ...] = Field(min_length=1)
    send_resolved: bool = True

    @model_validator(mode="after")
    def _password_is_encrypted(self) -> Self:
        if self.username and self.security == "none":
            raise ValueError("a password is never sent in the clear: use 'starttls' or 'tls'")
        return self


class ReportSettings(Section):
    """The `[report]` table."""

    retention: Duration = duration("30d", ge=HOUR_MS)
    max_messages: int = Field(2_000_000, ge=1)
    page_url: BaseUrl | None = None

    group_wait: Duration = duration("5s")
    group_interval: Duration = duration("30s")
    old_after: Duration = duration("1h", gt=0)
    settle: Duration = duration("1m", ge=SECOND_MS)
    max_backoff: Duration = duration("1m", ge=SECOND_MS)
    give_up_after: Duration = duration("7d", gt=0)
    heartbeat_every: Duration | None = Field(
        None, ge=SECOND_MS, description="How often a heartbeat goes out. Unset, there is none."
    )

    alertmanagers: dict[Name, AlertmanagerSettings] = {}
    webhooks: dict[Name, WebhookSettings] = {}
    mail: dict[Name, MailSettings] = {}
