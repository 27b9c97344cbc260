"""Which hosts are this machine."""

import ipaddress
from functools import lru_cache


def ip_of(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(host.strip("[]").partition("%")[0])
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


@lru_cache(maxsize=1024)
def is_loopback(host: str) -> bool:
    if address := ip_of(host):
        return address.is_loopback or address.is_unspecified
    name = host.lower().rstrip(".")
    return name in ("", "localhost") or name.endswith(".localhost")
