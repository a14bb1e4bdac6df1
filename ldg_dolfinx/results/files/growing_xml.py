"""An XML file that gains elements at a cost in proportion to them, and is always well formed.

While it grows, it keeps blank room before its closing tags, inside a processing instruction, which
readers skip. An element is written into that room, followed by a new start of the instruction.
Overwriting the old start then reveals the element. That last write is too short for a kill to tear.
"""

from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ...base.errors import OutputError
from . import files

_START = b"<?_ "
"""The start of the instruction. A comment would not do, since it cannot hold its own start."""
_END = b"?>"
_MOST_ROOM = 8_000_000
"""Bytes. libxml2, which ParaView reads with, refuses an instruction of more than 10 MB."""


class GrowingXml:
    """An XML file that consists of its `opening`, the elements so far, and its `closing`.

    Use it on one rank. Making one writes nothing.
    """

    def __init__(self, path: Path, opening: str, closing: str) -> None:
        self._path = path
        self._closing = closing.encode()
        self._content = bytearray(_padded(opening))  # All that comes before the instruction.
        self._room = 0  # The blank bytes within the instruction.

    def extend(self, elements: list[str]) -> None:
        """Add these elements at the end. They must not hold "?>"."""
        added = b"".join(map(_padded, elements))
        if len(added) <= self._room:
            self._write_into_room(added)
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

    def _write_into_room(self, added: bytes) -> None:
        """Write all but the head of `added` within the instruction, then the head on its start."""
        start = len(self._content)
        head, tail = added[: len(_START)], added[len(_START) :]
        with files.writing(self._path), self._path.open("r+b") as file:
            _write_to_disk(file, start + len(_START), tail + _START)
            _write_to_disk(file, start, head)


def _write_to_disk(file: BinaryIO, position: int, piece: bytes) -> None:
    file.seek(position)
    file.write(piece)
    files.flush_to_disk(file)


def _padded(text: str) -> bytes:
    """The text as a line in ASCII, whose length is a multiple of that of `_START`.

    Half a character would be an error even within the instruction, and ASCII has no halves. The
    length keeps `_START` from straddling two sectors of the disk.
    """
    line = text.encode("ascii", "xmlcharrefreplace")
    blanks = -(len(line) + 1) % len(_START)
    return line + b" " * blanks + b"\n"
