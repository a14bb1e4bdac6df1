"""Reading HDF5 files that something else may have open."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


@contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """HDF5 refuses a second handle whose locking differs, unless it is given a plain stream."""
    with path.open("rb") as stream, h5py.File(stream) as file:
        yield file
