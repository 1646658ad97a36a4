"""What the HTTP clients share: the words for a failed request, and when to try again."""

import contextlib
import os
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

import aiohttp

from stream_detector.core.times import from_datetime

REQUEST_ERRORS = (aiohttp.ClientError, OSError, ValueError)
# The statuses after which the same request may well succeed.
PASSING_STATUSES = (408, 425, 429, *range(500, 600))


def cause_of(error: Exception) -> str:
    """Why a request failed. The error's own text is left out, since it may hold a secret URL."""
    if isinstance(error, aiohttp.ClientSSLError):
        return f"TLS failed: {error.__cause__}"
    if isinstance(error, aiohttp.ClientConnectorError):
        number = error.os_error.errno or 0
        return f"cannot connect: {os.strerror(number) if number > 0 else 'the host was not found'}"
    return f"the request failed ({type(error).__name__})"


def is_lasting(error: Exception) -> bool:
    """Whether a failed request will go on failing until someone changes a setting."""
    return isinstance(error, aiohttp.ClientSSLError)


def retry_after_ms(headers: Mapping[str, str], now_ms: int) -> int:
    """The wait that `Retry-After` asks for, in seconds or as a date. It is 0 if there is none."""
    text = headers.get("Retry-After", "").strip()
    if text.isascii() and text.isdecimal():
        return int(text[:12]) * 1000
    # The server's own clock, if it gives it, is the one that the date is meant for.
    return max((_date_ms(text) or 0) - (_date_ms(headers.get("Date", "")) or now_ms), 0)


def _date_ms(text: str) -> int | None:
    with contextlib.suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(text)
        return from_datetime(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    return None
