"""What all receivers have in common."""

import abc
import ssl
from collections.abc import Sequence
from typing import Any, NamedTuple

from stream_detector.config.base import FieldError
from stream_detector.config.report import ReceiverSettings
from stream_detector.core.series import Series
from stream_detector.report.records import SEVERITIES


class Alert(NamedTuple):
    """One rule's alert on one incident, as it stands for one receiver.

    `told_firing` says that this receiver knows of it, and `heard` that it or a twin does.
    """

    revision: int
    published_ms: int
    firing: dict[str, Any] | None
    resolved: dict[str, Any] | None
    told_firing: bool
    heard: bool

    @property
    def latest(self) -> dict[str, Any]:
        """The message that gives the alert's present status."""
        return self.resolved or self.opening

    @property
    def opening(self) -> dict[str, Any]:
        """The message that says what was wrong."""
        return self.firing or self.resolved or {}

    @property
    def series(self) -> Series:
        """What the alert is about."""
        return Series(self.opening["metric"], self.opening["labels"])

    @property
    def severity(self) -> int:
        """The higher, the worse."""
        return SEVERITIES.index(self.opening["severity"])


class DeliveryError(Exception):
    """A receiver did not take a notification. The text is fit for a log: it holds no secret."""

    def __init__(self, cause: str, retry_after_ms: int = 0) -> None:
        super().__init__(cause)
        self.retry_after_ms = retry_after_ms


class Receiver(abc.ABC):
    """Somewhere that alerts go. `table` is where it is set up, such as `webhooks.chat`."""

    max_alerts = 10_000
    """The most alerts in one notification."""
    groups_alerts = False
    """Whether it makes groups itself, so that alerts need not wait for others."""
    resend_every_ms: int | None = None
    """How often it must hear again of an alert that still fires."""
    send_resolved = True

    def __init__(self, table: str, settings: ReceiverSettings) -> None:
        self.name = table
        self.twins: Sequence[str] = (table,)
        self._table = table
        self._common = settings
        self._timeout_s = settings.timeout / 1000
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca_file)
        except OSError:
            raise self._wrong("ca_file", "holds no PEM certificate that can be read") from None

    def wants(self, alert: Alert) -> bool:
        """Whether the receiver's settings ask for `alert`."""
        return (
            (self.send_resolved or not alert.told_firing)
            and alert.severity >= SEVERITIES.index(self._common.min_severity)
            and self._common.match.covers(alert.series)
        )

    @abc.abstractmethod
    async def send(self, alerts: Sequence[Alert], now_ms: int) -> None:
        """Deliver one notification, or raise DeliveryError."""

    def _secret(self, key: str) -> str | None:
        """The setting `key`, or the line in the file that `key_file` names."""
        if not self._common.has(key):
            return None
        if path := getattr(self._common, f"{key}_file"):
            key = f"{key}_file"
            try:
                text = path.read_text(encoding="utf-8-sig")
            except (OSError, UnicodeDecodeError) as error:
                cause = error.strerror if isinstance(error, OSError) else "not UTF-8"
                raise self._wrong(key, f"{path}: {cause}") from None
        else:
            text = getattr(self._common, key).get_secret_value()
        secret: str = text.rstrip("\r\n")
        if not secret or not secret.isprintable():
            raise self._wrong(key, "must hold one line of text")
        return secret

    def _wrong(self, key: str, problem: str) -> FieldError:
        return FieldError("", f"report.{self._table}.{key}", problem)
