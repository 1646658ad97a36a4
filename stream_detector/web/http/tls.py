"""TLS for the server, and for those who call it."""

import asyncio
import ssl
from pathlib import Path

from stream_detector.config.http import HttpSettings
from stream_detector.core.errors import InputError
from stream_detector.core.problems import PROBLEMS

_RENEWAL_CHECK_SECONDS = 30


def server_context(settings: HttpSettings) -> ssl.SSLContext | None:
    """The server's context, or None if it is to speak plain HTTP."""
    if settings.tls_cert_file is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    _load_certificate(context, settings.tls_cert_file, settings.tls_key_file)
    return context


async def follow_renewals(context: ssl.SSLContext, settings: HttpSettings) -> None:
    """Serve a renewed certificate without a restart. A bad one leaves the old one in use."""
    while settings.tls_cert_file:
        await asyncio.sleep(_RENEWAL_CHECK_SECONDS)
        try:
            # A load that fails halfway spoils its context, so a spare one tries the files first.
            for each in (ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), context):
                _load_certificate(each, settings.tls_cert_file, settings.tls_key_file)
        except InputError as error:
            text = f"The earlier certificate stays in use. {error}"
            PROBLEMS.report("tls_certificate", "http", text, "warning")
        else:
            PROBLEMS.clear("tls_certificate", "http")


def client_context(settings: HttpSettings) -> ssl.SSLContext:
    """The context in which to call a worker."""
    try:
        return ssl.create_default_context(cafile=settings.tls_ca_file)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"http.tls_ca_file: {settings.tls_ca_file}: {cause}") from None


def own_context(settings: HttpSettings) -> ssl.SSLContext:
    """The context in which to call this host's worker: it trusts that worker's certificate only."""
    server_context(settings)  # For its errors, which name the setting at fault.
    context = client_context(settings.model_copy(update={"tls_ca_file": settings.tls_cert_file}))
    if settings.tls_cert_file:
        context.check_hostname = False  # A certificate seldom names the loopback address.
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _load_certificate(context: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
    try:
        # Without a password, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, key, password="")
    except ssl.SSLError:
        raise InputError(
            f"http.tls_cert_file: {certificate} must be a PEM certificate chain, and"
            f" {key or 'the same file'} must hold its key, unencrypted"
        ) from None
    except OSError as error:
        files = f"{certificate} or {key}" if key else certificate
        raise InputError(f"http.tls_cert_file: cannot read {files}: {error.strerror}") from None
