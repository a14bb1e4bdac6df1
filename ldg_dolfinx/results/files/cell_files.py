"""HDF5 files of arrays with one row per cell, in the mesh's original order of cells.

So a file does not depend on the number of ranks. Rank 0 lays it out, and each rank then writes
one contiguous range of rows. Nothing is gathered, and HDF5 need not be built for MPI.
"""

import io
import json
from collections.abc import Buffer, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np

from ...base.parallel import collective, on_root
from ...mesh.spaces.basis import Basis
from . import files


class _Skeleton(io.BytesIO):
    """A file in memory that notes what HDF5 writes, without the gaps that it leaves for the data.

    HDF5 cannot cope with a full disk, so it never writes to the disk itself.

    pieces: the position and the bytes of each write.
    """

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []

    def write(self, buffer: Buffer) -> int:
        piece = bytes(buffer)
        self.pieces.append((self.tell(), piece))
        return len(piece)


class CellFiles:
    """It moves arrays between this rank's cells and its rows of a file, and writes such files.

    All ranks make one together, and call each method together.

    rows: the cells, by original index, that this rank writes and reads.
    """

    def __init__(self, basis: Basis) -> None:
        self._comm = comm = basis.comm
        self._cell_count = basis.cell_map.size_global
        first_rows = np.arange(comm.size + 1) * self._cell_count // comm.size
        self.rows = range(first_rows[comm.rank], first_rows[comm.rank + 1])

        # Once the owned cells are sorted by original index, those for each rank are contiguous.
        original_indices = basis.mesh.topology.original_cell_index[: basis.owned]
        self._cell_order = np.argsort(original_indices)
        sorted_indices = original_indices[self._cell_order]
        self._cells_by_rank = np.diff(np.searchsorted(sorted_indices, first_rows))
        self._rows_by_rank = np.array(comm.alltoall(self._cells_by_rank.tolist()))
        received_indices = self._exchange(sorted_indices, self._cells_by_rank, self._rows_by_rank)
        self._row_order = np.argsort(received_indices)

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Move an array (owned cell, …) to this rank's `rows`."""
        received = self._exchange(values[self._cell_order], self._cells_by_rank, self._rows_by_rank)
        return received[self._row_order]

    def to_cells(self, rows: np.ndarray) -> np.ndarray:
        """Move an array (row, …) to the owned cells. It undoes `to_rows`."""
        by_rank = rows[np.argsort(self._row_order)]
        received = self._exchange(by_rank, self._rows_by_rank, self._cells_by_rank)
        return received[np.argsort(self._cell_order)]

    def write(
        self,
        path: Path,
        arrays: Mapping[str, np.ndarray],
        header: Any,
        *,
        flatten: bool = False,
        whole: Mapping[str, np.ndarray] = MappingProxyType({}),
    ) -> None:
        """Replace the file in one move by these arrays (row, …), and a header in JSON.

        `flatten` merges the first two axes of each array. `whole` has further arrays, of which
        rank 0 has all.
        """
        comm = self._comm
        draft = files.draft_of(path)
        try:
            offsets = on_root(comm, lambda: self._lay_out(path, arrays, header, flatten, whole))
            with collective(comm), files.writing(path), draft.open("r+b") as file:
                for name, rows in arrays.items():
                    if len(rows):
                        file.seek(offsets[name] + self.rows.start * _row_bytes(rows))
                        file.write(np.ascontiguousarray(rows).data)
                files.flush_to_disk(file)
            with collective(comm), files.writing(path):
                if comm.rank == 0:
                    draft.replace(path)
        finally:
            if comm.rank == 0:
                files.discard(draft)

    def _lay_out(
        self,
        path: Path,
        arrays: Mapping[str, np.ndarray],
        header: Any,
        flatten: bool,
        whole: Mapping[str, np.ndarray],
    ) -> dict[str, int]:
        """Write the draft without its arrays, and return the byte at which each must start."""
        # HDF5 is to reserve the space for each array at once, and to leave it unwritten.
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        skeleton = _Skeleton()
        with h5py.File(skeleton, "w") as file:
            file["header"] = np.bytes_(json.dumps(header).encode())
            file.update(whole)
            for name, rows in arrays.items():
                shape = (self._cell_count, *rows.shape[1:])
                if flatten:
                    shape = (shape[0] * shape[1], *shape[2:])
                file.create_dataset(name, shape, rows.dtype, dcpl=layout)
            offsets = {name: file[name].id.get_offset() for name in arrays}
        with files.writing(path), files.draft_of(path).open("wb") as draft:
            for position, piece in skeleton.pieces:
                draft.seek(position)
                draft.write(piece)
        return offsets

    def _exchange(
        self, values: np.ndarray, send_counts: np.ndarray, receive_counts: np.ndarray
    ) -> np.ndarray:
        """Send consecutive rows of `values` to each rank, and return those that arrive, by rank."""
        received = np.empty((receive_counts.sum(), *values.shape[1:]), values.dtype)
        row_type = MPI.BYTE.Create_contiguous(_row_bytes(values)).Commit()
        self._comm.Alltoallv(
            [np.ascontiguousarray(values), send_counts, row_type],
            [received, receive_counts, row_type],
        )
        row_type.Free()
        return received


def read_header(file: h5py.File) -> Any:
    """The header that was stored in the file as JSON."""
    return json.loads(file["header"][()])


def _row_bytes(rows: np.ndarray) -> int:
    return int(np.prod(rows.shape[1:])) * rows.itemsize
