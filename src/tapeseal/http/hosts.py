"""Which addresses a user's list of hosts names."""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import lru_cache
from urllib.parse import urlsplit

from tapeseal._addresses import ip_of, is_loopback
from tapeseal.errors import UsageError


def listed(patterns: Iterable[str], host: str, port: int | None, path: str | None = None) -> bool:
    """Whether a pattern (`host`, `*.host`, `host:port` or `host/path`) names this address.

    A bare socket has no `path`. It may also hold a loopback name already resolved, so for it they are all one.
    """
    host = host.lower().rstrip(".")
    for name, wanted_port, prefix in map(parse_pattern, patterns):
        same = fnmatchcase(host, name) or (path is None and is_loopback(host) and is_loopback(name))
        if same and (wanted_port is None or port in (None, wanted_port)) and (path or "").startswith(prefix):
            return True
    return False


@lru_cache(maxsize=1024)
def parse_pattern(pattern: str) -> tuple[str, int | None, str]:
    if ip_of(pattern):
        return pattern.strip("[]").lower(), None, ""
    try:
        parts = urlsplit(pattern if "://" in pattern else f"//{pattern}")
        if parts.hostname:
            return parts.hostname, parts.port, parts.path.rstrip("/")
    except ValueError:
        pass
    raise UsageError(
        f"{pattern!r} is not a host. Write example.com, *.example.com, example.com:8080 or example.com/path"
    )
