"""solution.xdmf and the folder of fields."""

from pathlib import Path

from ..output.cell_files import CellFiles
from ..output.xdmf import XdmfWriter
from ..stepping.state import State
from .observer import Observer, Scene


class Fields(Observer):
    """`memory` has the times that are written."""

    name = "fields"

    def __init__(self, scene: Scene) -> None:
        basis, directory = scene.discretization.basis, scene.output.directory
        problem, self.memory = scene.discretization.physics.problem, []
        self._writer = None
        if directory is not None:
            given = Path(directory), basis, problem, scene.densities, CellFiles(basis)
            self._writer = XdmfWriter(*given)

    def open(self) -> None:
        assert self._writer is not None
        self._writer.keep(self.memory)
        self.memory = self._writer.times

    def output(self, state: State) -> None:
        if self._writer:
            self._writer.write(state)
