"""An XML file that gains elements at a cost in proportion to them, and is always well formed.

While it grows, it keeps blank room before its closing tags, inside a processing instruction, which
readers skip. An element is written into that room, followed by a new start of the instruction.
Blanking the old start then reveals the element. That last write is too short for a kill to tear.
"""

import os
from contextlib import suppress
from pathlib import Path

from ...base.errors import OutputError
from . import files

_START, _END = b"<?_ ", b"?>"
"""A comment would not do, since it cannot hold its own start."""
_MOST_ROOM = 8_000_000
"""Bytes. libxml2, which ParaView reads with, refuses an instruction of more than 10 MB."""


class GrowingXml:
    """Use it on one rank. Making one writes nothing."""

    def __init__(self, path: Path, opening: str, closing: str) -> None:
        self._path, self._closing = path, closing.encode()
        self._content = bytearray(_padded(opening))
        self._room = 0

    def extend(self, elements: list[str]) -> None:
        """The `elements` must not hold "?>"."""
        added = b"".join(map(_padded, elements))
        if len(added) <= self._room:
            self._reveal(added)
            self._room -= len(added)
        else:
            content = self._content + added
            room = min(len(content), _MOST_ROOM)
            files.write_bytes(self._path, content + _START + b" " * room + _END + self._closing)
            self._room = room
        self._content += added

    def close(self) -> None:
        """Take out the room. If the disk is full, the file is just as valid with it."""
        if self._room:
            self._room = 0
            with suppress(OutputError):
                files.write_bytes(self._path, self._content + self._closing)

    def _reveal(self, added: bytes) -> None:
        start = len(self._content)
        with files.writing(self._path), self._path.open("r+b") as file:
            for position, piece in (
                (start + len(_START), added[len(_START) :] + _START),
                (start, added[: len(_START)]),
            ):
                file.seek(position)
                file.write(piece)
                file.flush()
                os.fsync(file.fileno())


def _padded(text: str) -> bytes:
    """A line in ASCII, since half a character would be an error even within the instruction.

    Its length is a multiple of that of `_START`, which so never straddles two sectors of the disk.
    """
    line = text.encode("ascii", "xmlcharrefreplace")
    return line + b" " * (-(len(line) + 1) % len(_START)) + b"\n"
