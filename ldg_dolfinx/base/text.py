"""Decoding text files as people's editors save them."""

import codecs

from .errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(content: bytes, fallback: str | None = None) -> str:
    """UTF-8, unless a byte-order mark or the zero bytes of UTF-16 say otherwise."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:2].count(0) == 1:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback:
            return content.decode(fallback, errors="replace")
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"line {line} is not in UTF-8 or UTF-16. Save the file as UTF-8."
        ) from None
