"""File names for tests' cassettes: short, portable, and the same on every system."""

import re
from hashlib import sha256

_PLAIN = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,98}[A-Za-z0-9_]|[A-Za-z0-9_]")
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_SLUG_LENGTH = 60


def file_stem(name: str) -> str:
    """`TestRefund.test_small` stays as it is. Anything else, parameters included, becomes a slug and a hash."""
    if _PLAIN.fullmatch(name) and not _DEVICE.match(name):
        return name
    slug = re.sub(r"[^A-Za-z0-9_]+", "-", name)[:_SLUG_LENGTH].strip("-")
    return f"{slug}-{sha256(name.encode(errors='backslashreplace')).hexdigest()[:10]}".lstrip("-")
