"""Mail over SMTP, in plain text."""

import logging
from collections.abc import Sequence
from email.message import EmailMessage
from email.utils import format_datetime

import aiosmtplib

from stream_detector.config.report import MailSettings
from stream_detector.core.times import to_datetime
from stream_detector.notify.receivers.base import Alert, DeliveryError, Receiver
from stream_detector.notify.render import Digest, Sender, digest, notification_id, one_line

_MAX_ENTRIES = 50
_PORTS = {"starttls": 587, "tls": 465, "none": 25}

_log = logging.getLogger(__name__)


class Mail(Receiver):
    """Addresses that get a digest through one SMTP server."""

    def __init__(self, name: str, settings: MailSettings, sender: Sender) -> None:
        super().__init__(f"mail.{name}", settings)
        self.send_resolved = settings.send_resolved
        self._settings = settings
        self._sender = sender
        self._password = self._secret("password")

    async def send(self, alerts: Sequence[Alert], now_ms: int) -> None:
        """Send one mail. A server that offers less security than was asked for gets none."""
        settings = self._settings
        try:
            refused, _ = await aiosmtplib.send(
                self._compose(alerts, now_ms),
                hostname=settings.host,
                port=settings.port or _PORTS[settings.security],
                username=settings.username,
                password=self._password,
                use_tls=settings.security == "tls",
                start_tls=settings.security == "starttls",
                tls_context=self._tls,
                timeout=self._timeout_s,
            )
        except aiosmtplib.SMTPAuthenticationError as error:
            raise DeliveryError(f"it refused the login (SMTP {error.code})") from None
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            raise DeliveryError(one_line(str(error), 300)) from None
        for address, answer in refused.items():
            _log.warning("%s: the server refused %s (SMTP %d)", self.name, address, answer.code)

    def _compose(self, alerts: Sequence[Alert], now_ms: int) -> EmailMessage:
        words = digest(alerts, self._sender, _MAX_ENTRIES)
        domain = self._settings.sender.rpartition("@")[2]
        mail = EmailMessage()
        # "=?" would begin an encoded word, which can hide any text, line breaks too.
        mail["Subject"] = f"[{self._sender.name}] {words.headline}".replace("=?", "= ?")
        mail["From"] = self._settings.sender
        mail["To"] = ", ".join(self._settings.to)
        mail["Date"] = format_datetime(to_datetime(now_ms))
        mail["Message-ID"] = f"<{notification_id(alerts)}@{domain}>"
        mail["Auto-Submitted"] = "auto-generated"
        mail.set_content(_body(words), cte="quoted-printable")
        return mail


def _body(words: Digest) -> str:
    paragraphs = [
        f"{entry.state}: {entry.subject}\n  {entry.reason}\n  {entry.times}\n  {entry.link}"
        for entry in words.entries
    ]
    if words.rest:
        paragraphs.append(f"{words.rest}\n  {words.link}")
    return "\n\n".join(paragraphs) + "\n"
