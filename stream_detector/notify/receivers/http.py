"""One HTTP request to a receiver. Its URL may be a secret, so no error repeats it."""

import contextlib
import os
import ssl
from collections.abc import Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime

import aiohttp

from stream_detector.core.times import HOUR_MS, from_datetime
from stream_detector.notify.receivers.base import DeliveryError, RefusedError

# These may be about the one request. A firewall answers 403 to text that it mistrusts.
_REFUSALS = (400, 403, 409, 413, 422)
_PASSING = (408, 425, 429, *range(500, 600))


async def post_json(
    url: str,
    body: bytes,
    headers: Mapping[str, str],
    tls: ssl.SSLContext,
    timeout_s: float,
    now_ms: int,
) -> None:
    """Post `body`. Any answer but 2xx is a DeliveryError; a redirect is not followed."""
    headers = {"Content-Type": "application/json", "User-Agent": "stream-detector", **headers}
    timeout = aiohttp.ClientTimeout(timeout_s)
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=url.startswith("https:")) as session,
            session.post(url, data=body, headers=headers, ssl=tls, allow_redirects=False) as answer,
        ):
            status, answered = answer.status, answer.headers
    except TimeoutError:
        raise DeliveryError(f"no answer within {timeout_s:g} s") from None
    except aiohttp.ClientSSLError as error:
        raise DeliveryError(f"TLS failed: {error.__cause__}", lasting=True) from None
    except aiohttp.ClientConnectorError as error:
        number = error.os_error.errno or 0
        cause = os.strerror(number) if number > 0 else "the host was not found"
        raise DeliveryError(f"cannot connect: {cause}") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise DeliveryError(f"the request failed ({type(error).__name__})") from None
    if 200 <= status < 300:
        return
    cause, wait_ms = f"it answered HTTP {status}", _retry_after_ms(answered, now_ms)
    if status in _REFUSALS and not wait_ms:
        raise RefusedError(cause)
    raise DeliveryError(cause, wait_ms, lasting=status not in (*_PASSING, *_REFUSALS))


def _retry_after_ms(headers: Mapping[str, str], now_ms: int) -> int:
    """The wait that `Retry-After` asks for, in seconds or as a date, up to an hour."""
    text = headers.get("Retry-After", "").strip()
    if text.isascii() and text.isdecimal():
        wait_ms = int(text[:12]) * 1000
    else:  # The server's own clock, if it gives it, is the one that the date is meant for.
        wait_ms = (_date_ms(text) or 0) - (_date_ms(headers.get("Date", "")) or now_ms)
    return max(min(wait_ms, HOUR_MS), 0)


def _date_ms(text: str) -> int | None:
    with contextlib.suppress(ValueError, OverflowError):
        moment = parsedate_to_datetime(text)
        return from_datetime(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
    return None
