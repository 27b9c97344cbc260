"""Images, audio and documents, inline or by URL."""

import re
from base64 import b64decode, b64encode
from contextlib import suppress

from tapeseal.types import Block
from tapeseal.wire.pieces import Extra

ANY_IMAGE = "image/*"
PDF = "application/pdf"

_DATA_URL = re.compile(r"data:([^,]*);base64,")
# How each kind of file starts, in base64, and how its name ends.
_KNOWN = {
    "image/png": ("iVBOR", (".png",)),
    "image/jpeg": ("/9j/", (".jpg", ".jpeg")),
    "image/gif": ("R0lGOD", (".gif",)),
    "image/webp": ("UklGR", (".webp",)),
    PDF: ("JVBER", (".pdf",)),
}


def from_url(url: str, extra: Extra, media_type: str | None = None) -> Block:
    """The media at a URL, which may be a data URL."""
    if inline := _DATA_URL.match(url):
        return Block(kind="media", media_type=inline[1] or media_type, data=url[inline.end() :], extra=extra)
    return Block(kind="media", media_type=media_type, url=url, extra=extra)


def type_of(block: Block) -> str:
    """The media type, guessed from the content or the URL where the wire gave none. Empty if unknown."""
    if block.media_type not in (None, ANY_IMAGE):
        return block.media_type or ""
    path = (block.url or "").partition("?")[0].lower()
    for media_type, (start, endings) in _KNOWN.items():
        if (block.data or "").startswith(start) or path.endswith(endings):
            return media_type
    return block.media_type or ""


def is_image(block: Block) -> bool:
    return type_of(block).startswith("image/")


def to_url(block: Block) -> str | None:
    """A URL that any vendor can read. One vendor's storage, such as `gs://`, has none."""
    if block.data is not None:
        return f"data:{type_of(block)};base64,{block.data}"
    url = block.url or ""
    private = url.startswith(("gs://", "https://generativelanguage.googleapis.com/"))
    return url if url and not (private and block.media_type != ANY_IMAGE) else None


def join_base64(first: str, second: str) -> str:
    """Two pieces as one. Each is padded on its own, and decoders stop at the first padding."""
    if first.endswith("="):
        with suppress(ValueError):
            return first[:-4] + b64encode(b64decode(first[-4:]) + b64decode(second)).decode()
    return first + second
