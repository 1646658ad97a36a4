"""One HTTP request to a receiver. Its URL may be a secret, so no error repeats it."""

import ssl
from collections.abc import Mapping

import aiohttp

from stream_detector.core import http
from stream_detector.core.times import HOUR_MS
from stream_detector.notify.receivers.base import DeliveryError, RefusedError

# These may be about the one request. A firewall answers 403 to text that it mistrusts.
_REFUSALS = (400, 403, 409, 413, 422)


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
    except http.REQUEST_ERRORS as error:
        raise DeliveryError(http.cause_of(error), lasting=http.is_lasting(error)) from None
    if 200 <= status < 300:
        return
    cause = f"it answered HTTP {status}"
    wait_ms = min(http.retry_after_ms(answered, now_ms), HOUR_MS)
    if status in _REFUSALS and not wait_ms:
        raise RefusedError(cause)
    raise DeliveryError(cause, wait_ms, lasting=status not in (*http.PASSING_STATUSES, *_REFUSALS))
