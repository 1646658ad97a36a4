"""The addresses that follow from a worker's settings."""

import ipaddress
import socket

from stream_detector.config.root import Config


def advertised_url(config: Config) -> str:
    """Where other workers reach this one."""
    if config.http.advertise:
        return config.http.advertise
    host, port = config.listen_address
    if (address := ip_address(host)) and address.is_unspecified:
        host = socket.gethostname()
    return _url(config, host, port)


def listen_url(config: Config) -> str:
    """Where a browser on this host reaches the worker."""
    host, port = config.listen_address
    return _url(config, {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port)


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """The address that `host` spells, or None if it is a name."""
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _url(config: Config, host: str, port: int) -> str:
    scheme = "https" if config.http.tls_cert_file else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
