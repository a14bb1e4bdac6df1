"""Decoding text files as people's editors save them."""

import codecs

from .errors import InputError

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
"""UTF-32 comes first, since its little-endian mark begins with that of UTF-16."""


def decode(content: bytes, fallback: str | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32. Other content is read in the `fallback`, or is refused."""
    try:
        return content.decode(_encoding_of(content))
    except UnicodeDecodeError as error:
        if fallback:
            return content.decode(fallback, errors="replace")
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not in UTF-8 or UTF-16. Save the file as UTF-8."
        ) from None


def _encoding_of(content: bytes) -> str:
    """UTF-8, unless a byte-order mark or the zero bytes of UTF-16 say otherwise."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if content[:2].count(0) == 1:
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8-sig"
