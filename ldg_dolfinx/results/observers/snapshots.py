"""solution.xdmf, surface.xdmf and the folder of fields."""

from collections.abc import Callable
from pathlib import Path

from ...base.parallel import on_root
from ...physics.interfaces.state import History
from ...physics.measuring.with_surfaces import reach_of
from ...stepping.surface import history_of_surface
from ..files.frames import grid_of_bulk, grid_of_surface
from ..files.xdmf import BULK, SURFACE, XdmfWriter
from .observer import ObservedRun, Observer


class Snapshots(Observer):
    """It writes the densities and fields at each output time, if the run has a directory.

    memory: the number of output times that are written.
    """

    name = "fields"

    def __init__(self, run: ObservedRun) -> None:
        discretization, directory = run.discretization, run.output.directory
        self.memory = 0
        self._comm = discretization.basis.comm
        self._of_bulk: XdmfWriter | None = None
        self._of_surface: XdmfWriter | None = None
        if directory is None:
            return
        header = {}
        if discretization.surface:
            grid = grid_of_surface(discretization)
            header["surface_reach"] = reach_of(grid.discretization.basis)
            self._of_surface = XdmfWriter(Path(directory), grid, SURFACE)
        self._of_bulk = XdmfWriter(Path(directory), grid_of_bulk(discretization), BULK, **header)

    def open(self) -> None:
        assert self._of_bulk is not None
        self._with_surface(lambda writer: writer.keep(self.memory))
        self._of_bulk.keep(self.memory)

    def output(self, history: History) -> None:
        if self._of_bulk:
            # The surface comes first, so that it has each time that the bulk's index lists.
            self._with_surface(lambda writer: writer.write(history_of_surface(history).state))
            self._of_bulk.write(history.state)
            self.memory = self._of_bulk.count

    def close(self) -> None:
        for writer in filter(None, [self._of_bulk, self._of_surface]):
            writer.close()

    def _with_surface(self, action: Callable[[XdmfWriter], None]) -> None:
        """Let rank 0 use the surface's writer, if there is one. Each rank has the whole surface."""
        if writer := self._of_surface:
            on_root(self._comm, lambda: action(writer))
