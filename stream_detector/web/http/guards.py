"""Who may ask: the bearer tokens, and the checks that keep other web sites out."""

import hashlib
import hmac
from collections.abc import Collection
from importlib.resources import files
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import SecretStr

from stream_detector.config.addresses import advertised_url, ip_address
from stream_detector.config.root import Config
from stream_detector.core.errors import InputError
from stream_detector.web.http.bodies import read_raw
from stream_detector.web.http.replies import ApiError, failure

READ_ONLY = web.RequestKey("read_only", bool)

_HEALTH_PATHS = ("/healthz", "/readyz")
# The sign-in form has to be shown before there is a token, and this is all that it loads.
_SIGN_IN_STYLE = "/static/css/base.css"
_CHALLENGE = {"WWW-Authenticate": 'Bearer realm="stream-detector"'}
_MAX_TOKEN_BYTES = 1024

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none';"
        " require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def load_token(config: Config) -> str | None:
    """The token that allows everything, if any. An InputError if one is needed and is not set."""
    settings = config.http
    token = _read_token("token", settings.token, settings.token_file)
    is_exposed = not _is_loopback(config.listen_address[0])
    if token is None and is_exposed and not settings.allow_unauthenticated:
        raise InputError(
            f"{config.listen} can be reached from other hosts, so the API needs a token: set"
            " STREAM_DETECTOR_HTTP__TOKEN or http.token_file, or else"
            " http.allow_unauthenticated = true"
        )
    return token


def _load_read_token(config: Config, token: str | None) -> str | None:
    read_token = _read_token("read_token", config.http.read_token, config.http.read_token_file)
    if read_token is not None and token in (None, read_token):
        raise InputError("http.read_token needs an http.token that differs from it")
    return read_token


def _read_token(name: str, given: SecretStr | None, path: Path | None) -> str | None:
    if path:
        try:
            token = path.read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise InputError(f"http.{name}_file: {path}: {error.strerror}") from None
    elif given is not None:
        token = given.get_secret_value().strip()
    else:
        return None
    if not (0 < len(token) <= _MAX_TOKEN_BYTES and token.isascii() and token.isprintable()):
        raise InputError(f"http.{name} must be 1 to {_MAX_TOKEN_BYTES} printable ASCII letters")
    return token


def _is_loopback(host: str) -> bool:
    address = ip_address(host)
    return address.is_loopback if address else host.lower() == "localhost"


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    """Tell browsers to run only the web UI's own files, and to share nothing with other sites."""
    response.headers.update(_HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")


class Guard:
    """Lets a request through, or refuses it. `questions` are the POST paths that change nothing."""

    def __init__(self, config: Config, token: str | None, questions: Collection[str]) -> None:
        self._read_token = _load_read_token(config, token)
        self._tokens = [each for each in (token, self._read_token) if each]
        self._questions = questions
        self._public = {_SIGN_IN_STYLE, *(["/metrics"] if config.http.public_metrics else [])}
        self._on_loopback = _is_loopback(config.listen_address[0])
        own_names = (config.listen_address[0], urlsplit(advertised_url(config)).hostname or "")
        self._hosts = {name.lower() for name in (*own_names, *config.http.allowed_hosts)}
        # Cookies ignore ports, so the name keeps two clusters on one host apart.
        self._cookie = f"{config.name}-session"

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """The middleware."""
        if request.path in _HEALTH_PATHS:
            return await handler(request)
        _refuse_other_sites(request)
        if not self._tokens:
            self._refuse_unknown_host(request)
        elif request.path == "/" and request.method == "POST":
            return await self._sign_in(request)
        elif request.path == "/" and "sign-in" in request.query:
            return _sign_in_form("")
        elif (token := self._token_of(request)) is None:
            if request.path not in self._public:
                return _challenge(request)
            if self._on_loopback and request.path != _SIGN_IN_STYLE:
                self._refuse_unknown_host(request)
        elif token == self._read_token:
            request[READ_ONLY] = True
            self._refuse_change(request)
        return await handler(request)

    def _refuse_unknown_host(self, request: web.Request) -> None:
        """Stop DNS rebinding, where a web site points its own name at this port.

        No site can own an address, a name without a dot, or a name under `.localhost`.
        """
        host = _hostname(request.host)
        if "." in host and not (
            host in self._hosts or host.endswith(".localhost") or ip_address(host)
        ):
            raise ApiError(403, f"the host {host!r:.100} is not in http.allowed_hosts")

    def _token_of(self, request: web.Request) -> str | None:
        """Which of the tokens a request has, in its header or through its cookie."""
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self._known(given)
        cookie = request.cookies.get(self._cookie, "")
        return next((token for token in self._tokens if _same(cookie, _session(token))), None)

    def _known(self, given: str) -> str | None:
        return next((token for token in self._tokens if _same(given.strip(), token)), None)

    def _refuse_change(self, request: web.Request) -> None:
        is_question = request.method == "POST" and request.path in self._questions
        if request.method not in ("GET", "HEAD") and not is_question:
            raise ApiError(403, "this token is read-only")

    async def _sign_in(self, request: web.Request) -> web.Response:
        """Trade a token for a cookie, since a browser cannot add a header to a link."""
        form = parse_qs((await read_raw(request, 4 * _MAX_TOKEN_BYTES)).decode(errors="replace"))
        if (token := self._known(form.get("token", [""])[0])) is None:
            return _sign_in_form("That is not the token.")
        response = web.Response(status=303, headers={"Location": "./"})
        # Behind a proxy that ends TLS, only the browser's header shows that there is any.
        secure = request.secure or request.headers.get("Origin", "").startswith("https:")
        response.set_cookie(
            self._cookie, _session(token), httponly=True, samesite="Lax", secure=secure
        )
        return response


def _session(token: str) -> str:
    return hmac.new(token.encode(), b"session", hashlib.sha256).hexdigest()


def _refuse_other_sites(request: web.Request) -> None:
    """Let another site link to this one, and nothing more."""
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):
        is_link = request.method == "GET" and headers.get("Sec-Fetch-Dest") == "document"
        allowed = site in ("same-origin", "none") or is_link
    else:
        origin = headers.get("Origin")
        allowed = origin is None or origin.partition("://")[2].lower() == request.host.lower()
    if not allowed:
        raise ApiError(403, "requests from other web sites are refused")


def _hostname(authority: str) -> str:
    host = authority if authority.endswith("]") else authority.rpartition(":")[0] or authority
    return host.strip("[]").lower()


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())


def _challenge(request: web.Request) -> web.Response:
    if request.path == "/":
        return _sign_in_form("")
    return failure(401, "this needs the header 'Authorization: Bearer <token>'", _CHALLENGE)


def _sign_in_form(problem: str) -> web.Response:
    page = files("stream_detector.web").joinpath("page", "sign-in.html").read_text(encoding="utf-8")
    text = page.replace("<!-- problem -->", problem)
    return web.Response(text=text, status=401, headers=_CHALLENGE, content_type="text/html")
