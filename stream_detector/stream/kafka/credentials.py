"""The login of the group's client. Faust uses aiokafka, which takes no librdkafka properties."""

import asyncio
import ssl
from collections.abc import Mapping
from typing import Any

import faust
from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError
from faust.auth import OAuthCredentials
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth

from stream_detector.config.kafka import KafkaSettings
from stream_detector.config.root import Config
from stream_detector.core.errors import InputError, RunError
from stream_detector.stream.kafka.tokens import TokenSource, token_source


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, source: TokenSource) -> None:
        self._source = source

    async def token(self) -> str:
        try:
            return (await asyncio.to_thread(self._source.get)).value
        except RunError as error:
            raise KafkaConnectionError(str(error)) from None  # aiokafka tries again after this

    def extensions(self) -> dict[str, str]:
        return self._source.settings.oauth_extensions


def faust_credentials(config: Config) -> Any:
    """The value of Faust's `broker_credentials`: the login that `client_config` gives."""
    kafka = config.kafka
    context = _tls_context(kafka) if kafka.tls else None
    if source := token_source(kafka):
        return OAuthCredentials(oauth_cb=_TokenProvider(source), ssl_context=context)
    if kafka.sasl_mechanism:
        return faust.SASLCredentials(
            mechanism=kafka.sasl_mechanism,
            username=kafka.username,
            password=kafka.read_password(),
            ssl_context=context,
        )
    return faust.SSLCredentials(context) if context else None


def connection_options(config: Config) -> Mapping[str, Any]:
    """The same login, as the arguments of an aiokafka connection."""
    return credentials_to_aiokafka_auth(faust_credentials(config))


def _tls_context(kafka: KafkaSettings) -> ssl.SSLContext:
    raw = {name: value.get_secret_value() for name, value in kafka.client.items()}
    try:
        context = ssl.create_default_context(cafile=kafka.ca_file)
        if kafka.cert_file:
            password = raw.get("ssl.key.password", "")
            context.load_cert_chain(kafka.cert_file, kafka.key_file, password)
    except OSError as error:
        raise InputError(f"kafka.ca_file, cert_file or key_file is unusable: {error}") from None
    context.check_hostname = raw.get("ssl.endpoint.identification.algorithm") != "none"
    return context
