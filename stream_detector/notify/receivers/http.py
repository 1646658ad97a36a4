"""One HTTP request to a receiver. Its URL may be a secret, so no error repeats it."""

import os
import ssl
from collections.abc import Mapping

import aiohttp

from stream_detector.core.times import HOUR_MS
from stream_detector.notify.receivers.base import DeliveryError


async def post_json(
    url: str, body: bytes, headers: Mapping[str, str], tls: ssl.SSLContext, timeout_s: float
) -> None:
    """Post `body`. Any answer but 2xx is a DeliveryError; a redirect is not followed."""
    headers = {"Content-Type": "application/json", "User-Agent": "stream-detector", **headers}
    timeout = aiohttp.ClientTimeout(timeout_s)
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=url.startswith("https:")) as session,
            session.post(url, data=body, headers=headers, ssl=tls, allow_redirects=False) as answer,
        ):
            status, wait = answer.status, answer.headers.get("Retry-After", "")
    except TimeoutError:
        raise DeliveryError(f"no answer within {timeout_s:g} s") from None
    except aiohttp.ClientSSLError as error:
        raise DeliveryError(f"TLS failed: {error.__cause__}") from None
    except aiohttp.ClientConnectorError as error:
        number = error.os_error.errno or 0
        cause = os.strerror(number) if number > 0 else "the host was not found"
        raise DeliveryError(f"cannot connect: {cause}") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise DeliveryError(f"the request failed ({type(error).__name__})") from None
    if not 200 <= status < 300:
        wait_ms = int(wait) * 1000 if wait.isdecimal() and len(wait) < 10 else 0
        raise DeliveryError(f"it answered HTTP {status}", min(wait_ms, HOUR_MS))
