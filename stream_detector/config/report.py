"""The report log and the receivers.

Receivers are tables named by the user, so that a variable can reach each of their secrets:
`STREAM_DETECTOR_REPORT__WEBHOOKS__CHAT__URL` sets `url` in `[report.webhooks.chat]`.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, FilePath, SecretStr, model_validator

from stream_detector.config.base import Duration, Match, Section, duration
from stream_detector.core.messages import Severity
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


Sends = Literal["alerts", "situations", "heartbeats"]


def _secret(what: str) -> Any:
    return Field(None, description=what)


def _file_of(key: str) -> Any:
    return Field(None, description=f"A file that holds `{key}`.")


class ReceiverSettings(Section):
    """What every receiver has. Each secret `x` can be given as `x_file` instead."""

    send: Sends = Field(
        "alerts",
        description="What it is sent: `situations` (one for a fault), `alerts` (one for a series),"
        " or `heartbeats` (for a dead man's switch).",
    )
    match: Match = Field(
        Match(), description="The series that it is for. One member of a situation is enough."
    )
    min_severity: Severity = Field("info", description="The lowest severity that it is sent.")
    timeout: Duration = duration("10s", gt=0, description="How long an answer may take.")
    ca_file: FilePath | None = Field(
        None, description="PEM certificates to trust, in place of the system's."
    )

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

    username: str | None = Field(None, description="The name to log in with.")
    password: SecretStr | None = _secret("The password of `username`.")
    password_file: Path | None = _file_of("password")

    @model_validator(mode="after")
    def _login_is_whole(self) -> Self:
        if bool(self.username) != self.has("password"):
            raise ValueError("'username' and 'password' (or 'password_file') go together")
        return self


class AlertmanagerSettings(LoginSettings):
    """An `[report.alertmanagers.NAME]` table: the instances of one Alertmanager cluster."""

    urls: tuple[BaseUrl, ...] = Field(
        min_length=1, description="Every instance of the cluster, not a load balancer."
    )
    labels: dict[LabelName, str] = Field({}, description="Labels to add to everything sent.")
    resend_every: Duration = duration(
        "1m", ge=SECOND_MS, le=HOUR_MS, description="How often whatever is open is sent again."
    )
    show_missed_for: Duration = duration(
        "1m",
        ge=SECOND_MS,
        description="How long something that ended before Alertmanager saw it is shown as firing."
        " Keep it above the route's `group_wait`.",
    )
    token: SecretStr | None = _secret("A bearer token, in place of `username`.")
    token_file: Path | None = _file_of("token")

    @model_validator(mode="after")
    def _one_login(self) -> Self:
        if self.username and self.has("token"):
            raise ValueError("give 'username' or 'token', not both")
        return self


class PagerDutySettings(ReceiverSettings):
    """A `[report.pagerduty.NAME]` table: one service's Events API v2 integration."""

    send: Literal["situations", "alerts"] = Field(
        "situations",
        description="What it is sent: `situations` (one a fault) or `alerts` (one a series).",
    )
    routing_key: SecretStr | None = _secret("The integration key.")
    routing_key_file: Path | None = _file_of("routing_key")
    url: BaseUrl = Field(
        "https://events.pagerduty.com/v2/enqueue",
        description="Where events go. An account in the EU needs `events.eu.pagerduty.com`.",
    )

    @model_validator(mode="after")
    def _has_key(self) -> Self:
        if not self.has("routing_key"):
            raise ValueError("'routing_key' or 'routing_key_file' is needed")
        return self


class WebhookSettings(ReceiverSettings):
    """A `[report.webhooks.NAME]` table."""

    url: SecretStr | None = _secret("Where to post.")
    url_file: Path | None = _file_of("url")
    format: Literal["json", "slack"] = Field(
        "json", description="Whole messages as JSON, or text for a Slack incoming webhook."
    )
    secret: SecretStr | None = _secret("Signs each request, by the Standard Webhooks scheme.")
    secret_file: Path | None = _file_of("secret")
    token: SecretStr | None = _secret("A bearer token to send.")
    token_file: Path | None = _file_of("token")
    send_resolved: bool = Field(True, description="Whether it is told when something ends.")
    max_alerts: int = Field(
        1000, ge=1, le=10_000, description="The most alerts in one request of the `json` format."
    )

    @model_validator(mode="after")
    def _has_url(self) -> Self:
        if not self.has("url"):
            raise ValueError("'url' or 'url_file' is needed")
        return self


class MailSettings(LoginSettings):
    """A `[report.mail.NAME]` table."""

    host: str = Field(min_length=1, description="The SMTP server.")
    port: int | None = Field(
        None, ge=1, le=65535, description="Unset, it is 587, 465 or 25, by `security`."
    )
    security: Literal["starttls", "tls", "none"] = Field(
        "starttls", description="How the connection is encrypted. `none` allows no login."
    )
    sender: Address = Field(description="The address that mail comes from.")
    to: tuple[Address, ...] = Field(min_length=1, description="The addresses that it goes to.")
    send_resolved: bool = Field(True, description="Whether it is told when something ends.")

    @model_validator(mode="after")
    def _password_is_encrypted(self) -> Self:
        if self.username and self.security == "none":
            raise ValueError("a password is never sent in the clear: use 'starttls' or 'tls'")
        return self


class ReportSettings(Section):
    """The `[report]` table."""

    retention: Duration = duration(
        "30d", ge=HOUR_MS, description="How long the report log keeps a message."
    )
    max_messages: int = Field(
        2_000_000, ge=1, description="The most messages of each topic that the report log keeps."
    )
    page_url: BaseUrl | None = Field(
        None, description="The web UI's address in links. Unset, it is the worker's own."
    )

    group_wait: Duration = duration(
        "5s", description="How long an alert waits for others. A situation does not wait."
    )
    group_interval: Duration = duration(
        "30s", description="The least time between one receiver's groups of alerts."
    )
    late_after: Duration = duration(
        "5m",
        gt=0,
        description="A situation that is found this long after its data is sent only if it stays"
        " open. A heartbeat this far behind is not sent.",
    )
    old_after: Duration = duration(
        "1h", gt=0, description="The age from which an alert or a situation may be history."
    )
    settle: Duration = duration(
        "1m",
        ge=SECOND_MS,
        description="How long there must be no backlog before something old and open is sent."
        " Keep it at three times `kafka.session_timeout` or more.",
    )
    max_backoff: Duration = duration(
        "1m", ge=SECOND_MS, description="The longest wait between tries at a receiver that fails."
    )
    give_up_after: Duration = duration(
        "7d",
        gt=0,
        description="How long a notification is tried; at most `kafka.output_retention`.",
    )
    heartbeat_every: Duration | None = Field(
        None,
        ge=SECOND_MS,
        description="How often a heartbeat goes out. Unset, it is every minute if a receiver has"
        ' `send = "heartbeats"`, and otherwise never.',
    )

    alertmanagers: dict[Name, AlertmanagerSettings] = Field(
        {}, description="Alertmanager clusters, by a name of your choice."
    )
    pagerduty: dict[Name, PagerDutySettings] = Field({}, description="PagerDuty services, by name.")
    webhooks: dict[Name, WebhookSettings] = Field({}, description="Webhooks, by name.")
    mail: dict[Name, MailSettings] = Field({}, description="Mail receivers, by name.")

    @model_validator(mode="before")
    @classmethod
    def _heartbeats_are_on_for_their_receivers(cls, given: Any) -> Any:
        if not isinstance(given, Mapping) or given.get("heartbeat_every"):
            return given
        kinds = [tables for tables in given.values() if isinstance(tables, Mapping)]
        receivers = [each for tables in kinds for each in tables.values()]
        wanted = any(isinstance(r, Mapping) and r.get("send") == "heartbeats" for r in receivers)
        return {**given, "heartbeat_every": "1m"} if wanted else given
