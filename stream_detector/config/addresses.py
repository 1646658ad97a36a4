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
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    """The address that `host` spells, or None if it is a name."""
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
