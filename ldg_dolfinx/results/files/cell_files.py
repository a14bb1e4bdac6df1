"""HDF5 files of arrays with one row per cell, in the mesh's original order of cells.

So a file does not depend on the number of ranks. Rank 0 lays it out, and each rank then writes
one contiguous range of rows. Nothing is gathered, and HDF5 need not be built for MPI.
"""

import io
import json
import os
from collections.abc import Buffer, Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ...base.parallel import collective, on_root
from ...mesh.spaces.basis import Basis
from . import files


class _Skeleton(io.BytesIO):
    """Notes what HDF5 writes, without the gaps for the data. HDF5 cannot cope with a full disk."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []

    def write(self, buffer: Buffer) -> int:
        piece = bytes(buffer)
        self.pieces.append((self.tell(), piece))
        return len(piece)


class CellFiles:
    def __init__(self, basis: Basis) -> None:
        self._comm = comm = basis.comm
        self._cells = basis.cell_map.size_global
        edges = np.arange(comm.size + 1) * self._cells // comm.size
        self.rows = range(edges[comm.rank], edges[comm.rank + 1])
        """The cells, by original index, that this rank writes and reads."""
        original = basis.mesh.topology.original_cell_index[: basis.owned]
        self._by_index = np.argsort(original)
        self._sent = np.diff(np.searchsorted(original[self._by_index], edges))
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._by_row = np.argsort(
            self._exchange(original[self._by_index], self._sent, self._received)
        )

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """From the owned cells to this rank's `rows`."""
        return self._exchange(values[self._by_index], self._sent, self._received)[self._by_row]

    def to_cells(self, rows: np.ndarray) -> np.ndarray:
        values = self._exchange(rows[np.argsort(self._by_row)], self._received, self._sent)
        return values[np.argsort(self._by_index)]

    def write(
        self, path: Path, arrays: Mapping[str, np.ndarray], header: Any, *, flatten: bool = False
    ) -> None:
        """Replace the file in one move. `flatten` merges the first two axes of the arrays."""
        draft, comm = files.draft_of(path), self._comm
        try:
            offsets = on_root(comm, lambda: self._lay_out(path, arrays, header, flatten))
            with collective(comm), files.writing(path), draft.open("r+b") as file:
                for name, rows in arrays.items():
                    file.seek(offsets[name] + self.rows.start * _row_bytes(rows))
                    file.write(np.ascontiguousarray(rows).data if len(rows) else b"")
                file.flush()
                os.fsync(file.fileno())
            with collective(comm), files.writing(path):
                if comm.rank == 0:
                    draft.replace(path)
        finally:
            if comm.rank == 0:
                files.discard(draft)

    def _lay_out(
        self, path: Path, arrays: Mapping[str, np.ndarray], header: Any, flatten: bool
    ) -> dict[str, int]:
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        skeleton = _Skeleton()
        with h5py.File(skeleton, "w") as file:
            file["header"] = np.bytes_(json.dumps(header).encode())
            for name, rows in arrays.items():
                shape = (self._cells, *rows.shape[1:])
                shape = (shape[0] * shape[1], *shape[2:]) if flatten else shape
                file.create_dataset(name, shape, rows.dtype, dcpl=layout)
            offsets = {name: file[name].id.get_offset() for name in arrays}
        with files.writing(path), files.draft_of(path).open("wb") as draft:
            for position, piece in skeleton.pieces:
                draft.seek(position)
                draft.write(piece)
        return offsets

    def _exchange(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        result = np.empty((received.sum(), *values.shape[1:]), values.dtype)
        row = MPI.BYTE.Create_contiguous(_row_bytes(values)).Commit()
        self._comm.Alltoallv([np.ascontiguousarray(values), sent, row], [result, received, row])
        row.Free()
        return result


def read_header(file: h5py.File) -> Any:
    return json.loads(file["header"][()])


def _row_bytes(rows: np.ndarray) -> int:
    return int(np.prod(rows.shape[1:])) * rows.itemsize
