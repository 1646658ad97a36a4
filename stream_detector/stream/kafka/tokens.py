"""Tokens for SASL/OAUTHBEARER, from an OIDC provider or from AWS's signer for Amazon MSK."""

import base64
import ssl
import threading
import time
import urllib.error
import urllib.request
from http.client import HTTPException
from typing import NamedTuple
from urllib.parse import quote_plus, urlencode

import orjson

from stream_detector.config.kafka import KafkaSettings
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.problems import PROBLEMS

_TIMEOUT_S = 8
_MOST_ANSWER_BYTES = 2**20
# RFC 6749 only recommends `expires_in`.
_ASSUMED_LIFETIME_S = 300
_RETRY_AFTER_S = 5


class Token(NamedTuple):
    """A bearer token, and the Unix time at which it expires."""

    value: str
    expires_at: float


class TokenSource:
    """One token for all clients of a process. It is replaced halfway through its life."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self._fetch = _sign_for_msk if settings.aws_region else _request_token
        self._token = Token("", 0.0)
        self._refresh_at = 0.0
        self._lock = threading.Lock()

    @property
    def has_token(self) -> bool:
        """Whether the last token is still valid."""
        return time.time() < self._token.expires_at

    def get(self) -> Token:
        """A valid token, or a RunError. It blocks while the provider is asked."""
        with self._lock:
            if time.time() >= self._refresh_at or not self.has_token:
                self._refresh()
            return self._token

    def _refresh(self) -> None:
        try:
            self._token = self._fetch(self.settings)
        except RunError as error:
            if not self.has_token:
                raise
            text = f"The Kafka login will expire, because the worker {error}"
            PROBLEMS.report("kafka_login", "token", text, "warning")
            self._refresh_at = time.time() + _RETRY_AFTER_S
        else:
            PROBLEMS.clear("kafka_login", "token")
            self._refresh_at = (time.time() + self._token.expires_at) / 2


_SOURCES: list[TokenSource] = []


def token_source(settings: KafkaSettings) -> TokenSource | None:
    """The shared source for `settings`, if they log in with tokens."""
    if settings.sasl_mechanism not in ("OAUTHBEARER", "AWS_MSK_IAM"):
        return None
    source = next((known for known in _SOURCES if known.settings == settings), None)
    if source is None:
        _SOURCES.append(source := TokenSource(settings))
    return source


def _request_token(settings: KafkaSettings) -> Token:
    """The client credentials grant of RFC 6749, section 4.4."""
    url, scope = settings.oauth_token_url or "", settings.oauth_scope
    form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
    login = f"{quote_plus(settings.username or '')}:{quote_plus(settings.read_password())}"
    request = urllib.request.Request(url, urlencode(form).encode())
    # Added in this way, the secret does not follow a redirect to another address.
    request.add_unredirected_header(
        "Authorization", f"Basic {base64.b64encode(login.encode()).decode()}"
    )
    try:
        context = ssl.create_default_context()
        if settings.ca_file:
            context.load_verify_locations(settings.ca_file)
        with urllib.request.urlopen(request, timeout=_TIMEOUT_S, context=context) as response:
            answer = orjson.loads(response.read(_MOST_ANSWER_BYTES))
        lifetime_s = float(answer.get("expires_in") or _ASSUMED_LIFETIME_S)
        return Token(answer["access_token"].strip(), time.time() + lifetime_s)
    except urllib.error.HTTPError as error:
        with error:
            cause = f"it answers {error.code} {error.reason}"
    except (OSError, HTTPException) as error:
        cause = str(getattr(error, "reason", error))
    except (ValueError, TypeError, KeyError, AttributeError):
        cause = "its answer is not JSON with an access_token"
    raise RunError(f"cannot get a token from {url}: {cause}")


def _sign_for_msk(settings: KafkaSettings) -> Token:
    """The signer finds credentials as AWS's tools do: in variables, a profile or a role."""
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise InputError("AWS_MSK_IAM needs: pip install 'stream-detector[msk]'") from None
    try:
        value, expires_ms = MSKAuthTokenProvider.generate_auth_token(settings.aws_region)
    except AttributeError:  # This is how the signer fails when it finds no credentials.
        raise RunError("cannot sign in to Amazon MSK: no AWS credentials were found") from None
    except Exception as error:
        raise RunError(f"cannot sign in to Amazon MSK: {error}") from None
    return Token(value, expires_ms / 1000)
