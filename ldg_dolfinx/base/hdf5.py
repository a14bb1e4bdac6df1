"""Reading HDF5 files that something else may have open."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file for reading.

    It is opened as a plain stream, since HDF5 would refuse a second handle whose locking differs.
    """
    with path.open("rb") as stream, h5py.File(stream) as file:
        yield file
