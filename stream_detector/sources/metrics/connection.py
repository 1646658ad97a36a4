"""HTTP to a Prometheus-compatible server: the login, TLS, and errors that repeat no secret."""

import base64
import ssl
import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

import aiohttp
from pydantic import SecretStr
from yarl import URL

from stream_detector.config.sources.prometheus import Access
from stream_detector.core import http
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import format_duration

_MAX_ANSWER_BYTES = 128 * 2**20
_CONNECT_TIMEOUT_S = 10
_LONGEST_PAUSE_S = 60
# Proxies limit the length of an address, so a longer query goes in the body.
_MAX_URL_CHARACTERS = 4000


class ServerError(RunError):
    """The server is of no use just now. If the fault is `passing`, asking again soon may help."""

    def __init__(self, text: str, passing: bool = True, pause_s: float = 0) -> None:
        super().__init__(text)
        self.passing, self.pause_s = passing, pause_s


class TooMuchError(RunError):
    """The answer was too slow or too large. Asking for less may help."""


class Answer(NamedTuple):
    """What the server said."""

    status: int
    body: bytes
    headers: Mapping[str, str]

    def error(self, detail: str = "") -> ServerError:
        """The error for an answer that is not the wanted one."""
        text = f"it answered HTTP {self.status}"
        if self.status in (401, 403):
            text += " (check the token or login)"
        elif 300 <= self.status < 400:
            target = self.headers.get("Location", "").partition("?")[0].rpartition("@")[2]
            text += f", a redirect to {printable(target)}, which is not followed"
        detail = detail or self.body[:300].decode(errors="replace")
        if detail.strip() and not detail.lstrip().startswith("<"):
            text += f": {printable(detail)}"
        wait_ms = http.retry_after_ms(self.headers, int(time.time() * 1000))
        pause_s = min(wait_ms / 1000, _LONGEST_PAUSE_S)
        return ServerError(text, self.status in http.PASSING_STATUSES, pause_s)


def printable(text: str) -> str:
    """A server's words as one short line that is safe on a terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in text[:500]).split())


def shown_url(url: str) -> str:
    """An address without its login and query, which may be secret."""
    return str(URL(url).with_user(None).with_query(None).with_fragment(None)).rstrip("/")


class Connection:
    """Requests to one server, within `async with`."""

    def __init__(self, url: str, access: Access) -> None:
        self.url, self._access = URL(url), access
        self._tls = _tls_context(access)
        self._headers()  # an unreadable secret is a mistake in the settings, and is named at once

    async def __aenter__(self) -> Self:
        self._session = aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(
                self._access.timeout / 1000, sock_connect=_CONNECT_TIMEOUT_S
            ),
            # A proxy for the internet would not find a plain-HTTP server in the user's network.
            trust_env=self.url.scheme == "https",
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def get(self, url: URL, parameters: Mapping[str, str]) -> Answer:
        """Ask with `parameters`, as a form if they are too long for an address."""
        if len(str(whole := url.update_query(parameters))) <= _MAX_URL_CHARACTERS:
            return await self._request("GET", whole, None, {})
        return await self._request("POST", url, dict(parameters), {})

    async def post(self, body: bytes, headers: Mapping[str, str]) -> Answer:
        """Send `body` to the connection's own address."""
        return await self._request("POST", self.url, body, headers)

    async def _request(
        self, method: str, url: URL, body: object, headers: Mapping[str, str]
    ) -> Answer:
        try:
            async with self._session.request(
                method,
                url.with_user(None),
                data=body,
                headers={**self._headers(), **headers},
                ssl=self._tls,
                allow_redirects=False,
            ) as response:
                return Answer(response.status, await _read(response), response.headers)
        except InputError as error:
            raise ServerError(str(error), passing=False) from None
        except aiohttp.ConnectionTimeoutError:
            raise ServerError(f"cannot connect within {_CONNECT_TIMEOUT_S}s") from None
        except TimeoutError:
            limit = format_duration(self._access.timeout)
            raise TooMuchError(f"no answer within {limit}") from None
        except http.REQUEST_ERRORS as error:
            raise ServerError(http.cause_of(error), not http.is_lasting(error)) from None

    def _headers(self) -> dict[str, str]:
        access, headers = self._access, {"User-Agent": "stream-detector"}
        if token := _secret(access.token, access.token_file):
            headers["Authorization"] = f"Bearer {token}"
        elif name := access.username or self.url.user:
            password = _secret(access.password, access.password_file) or self.url.password or ""
            login = base64.b64encode(f"{name}:{password}".encode()).decode()
            headers["Authorization"] = f"Basic {login}"
        headers |= {name: value.get_secret_value() for name, value in access.headers.items()}
        for name, value in headers.items():
            if not value.isprintable():
                raise InputError(f"the header {name} holds a line break or a control character")
        return headers


async def _read(response: aiohttp.ClientResponse) -> bytes:
    body = bytearray()
    async for chunk in response.content.iter_chunked(2**20):
        body += chunk
        if len(body) > _MAX_ANSWER_BYTES:
            raise TooMuchError(f"the answer is larger than {_MAX_ANSWER_BYTES >> 20} MiB")
    return bytes(body)


def _secret(given: SecretStr | None, path: Path | None) -> str:
    if path is None:
        return given.get_secret_value() if given else ""
    try:
        return path.read_text(encoding="utf-8").rstrip("\r\n")
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "not UTF-8"
        raise InputError(f"{path}: {cause}") from None


def _tls_context(access: Access) -> ssl.SSLContext | bool:
    if not access.ca_file and not access.cert_file:
        return True
    try:
        context = ssl.create_default_context(cafile=access.ca_file)
        if access.cert_file:
            context.load_cert_chain(access.cert_file, access.key_file, password="")
    except OSError as error:
        files = ", ".join(map(str, filter(None, (access.ca_file, access.cert_file))))
        raise InputError(f"{files}: not usable for TLS: {error.strerror}") from None
    return context
