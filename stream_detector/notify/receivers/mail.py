"""Mail over SMTP, in plain text."""

from collections.abc import Sequence
from email.message import EmailMessage
from email.utils import format_datetime

import aiosmtplib

from stream_detector.config.report import MailSettings
from stream_detector.core.problems import PROBLEMS
from stream_detector.core.times import to_datetime
from stream_detector.notify.items import Item
from stream_detector.notify.receivers.base import (
    DeliveryError,
    PartlyDeliveredError,
    Receiver,
    RefusedError,
)
from stream_detector.notify.render import Digest, Sender, digest, notification_id, one_line

_MAX_ALERTS = 10_000
_MAX_ENTRIES = 50
_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_FIRST_LASTING_CODE = 500
_TOO_LARGE = 552
_REFUSAL_SHOWS_S = 86_400


class Mail(Receiver):
    """Addresses that get mail through one SMTP server."""

    def __init__(self, name: str, settings: MailSettings, sender: Sender) -> None:
        super().__init__(f"mail.{name}", settings)
        self._group_alerts(_MAX_ALERTS)
        self.send_resolved = settings.send_resolved
        self._settings = settings
        self._sender = sender
        self._password = self._secret("password")
        self._owed: dict[str, set[str]] = {}  # For each partly delivered item, who lacks it.

    async def send(self, items: Sequence[Item], now_ms: int) -> None:
        """Send `items` to each address that lacks them: in one mail, unless one was put off."""
        addresses: dict[tuple[int, ...], list[str]] = {}
        for address in dict.fromkeys(self._settings.to):
            lacks = (n for n, i in enumerate(items) if address in self._owed.get(i.id, (address,)))
            addresses.setdefault(tuple(lacks), []).append(address)
        addresses.pop((), None)
        put_off: dict[str, int] = {}
        for places, some in addresses.items():
            owed = [items[place] for place in places]
            refused = await self._transmit(owed, some, now_ms)
            passing = {a: code for a, code in refused.items() if code < _FIRST_LASTING_CODE}
            if refused.keys() == set(self._settings.to):
                codes = ", ".join(sorted({str(code) for code in refused.values()}))
                raise DeliveryError(f"it refused every address (SMTP {codes})", lasting=not passing)
            for item in owed:
                before = self._owed.get(item.id, set(self._settings.to))
                self._owed[item.id] = before.difference(some).union(passing)
            self._report_refusals(some, refused)
            put_off |= passing
        if put_off:
            answers = ", ".join(f"{address} (SMTP {code})" for address, code in put_off.items())
            raise PartlyDeliveredError(f"it put off {answers}")
        for item in items:
            self._owed.pop(item.id, None)

    async def _transmit(
        self, items: Sequence[Item], addresses: list[str], now_ms: int
    ) -> dict[str, int]:
        """Send one mail, and give the SMTP code for each address that the server refused."""
        settings, mail = self._settings, self._compose(items, now_ms)
        try:
            refused, _ = await aiosmtplib.send(
                mail,
                recipients=addresses,
                hostname=settings.host,
                port=settings.port or _PORTS[settings.security],
                username=settings.username,
                password=self._password,
                use_tls=settings.security == "tls",
                start_tls=settings.security == "starttls",
                tls_context=self._tls,
                timeout=self._timeout_s,
            )
        except aiosmtplib.SMTPRecipientsRefused as error:
            return {refusal.recipient: refusal.code for refusal in error.recipients}
        except aiosmtplib.SMTPResponseException as error:
            raise _failure(error) from None
        except (aiosmtplib.SMTPException, OSError, ValueError) as error:
            raise DeliveryError(one_line(str(error), 300)) from None
        return {address: answer.code for address, answer in refused.items()}

    def _report_refusals(self, addresses: list[str], refused: dict[str, int]) -> None:
        for address in addresses:
            subject = f"{self.name} {address}"
            if (code := refused.get(address, 0)) >= _FIRST_LASTING_CODE:
                text = f"{self.name}: the server refuses {address} (SMTP {code}), who gets no mail."
                PROBLEMS.report("recipient_refused", subject, text, "warning", _REFUSAL_SHOWS_S)
            elif not code:
                PROBLEMS.clear("recipient_refused", subject)

    def _compose(self, items: Sequence[Item], now_ms: int) -> EmailMessage:
        words = digest(items, self._sender, _MAX_ENTRIES)
        domain = self._settings.sender.rpartition("@")[2]
        mail = EmailMessage()
        # "=?" would begin an encoded word, which can hide any text, line breaks too.
        mail["Subject"] = f"[{self._sender.name}] {words.headline}".replace("=?", "= ?")
        mail["From"] = self._settings.sender
        mail["To"] = ", ".join(self._settings.to)
        mail["Date"] = format_datetime(to_datetime(now_ms))
        mail["Message-ID"] = f"<{notification_id(items)}@{domain}>"
        mail["Auto-Submitted"] = "auto-generated"
        mail.set_content(_body(words), cte="quoted-printable")
        return mail


def _failure(error: aiosmtplib.SMTPResponseException) -> DeliveryError:
    lasting = error.code >= _FIRST_LASTING_CODE
    if isinstance(error, aiosmtplib.SMTPAuthenticationError):
        return DeliveryError(f"it refused the login (SMTP {error.code})", lasting=lasting)
    cause = f"it answered SMTP {error.code} {one_line(error.message, 200)}"
    if error.code == _TOO_LARGE or (lasting and isinstance(error, aiosmtplib.SMTPDataError)):
        return RefusedError(cause)
    return DeliveryError(cause, lasting=lasting)


def _body(words: Digest) -> str:
    paragraphs = [
        "\n  ".join([f"{e.state}: {e.subject}", e.reason, *e.details, e.times, e.link])
        for e in words.entries
    ]
    if words.rest:
        paragraphs.append(f"{words.rest}\n  {words.link}")
    return "\n\n".join(paragraphs) + "\n"
