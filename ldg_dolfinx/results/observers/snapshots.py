"""solution.xdmf and the folder of fields."""

from pathlib import Path

from ...physics.interfaces.state import History
from ..files.xdmf import XdmfWriter
from .observer import ObservedRun, Observer


class Snapshots(Observer):
    """`memory` is the number of output times that are written."""

    name = "fields"

    def __init__(self, scene: ObservedRun) -> None:
        directory, self.memory = scene.output.directory, 0
        self._writer = (
            None if directory is None else XdmfWriter(Path(directory), scene.discretization)
        )

    def open(self) -> None:
        assert self._writer is not None
        self._writer.keep(self.memory)

    def output(self, history: History) -> None:
        if self._writer:
            self._writer.write(history.state)
            self.memory = self._writer.count

    def close(self) -> None:
        assert self._writer is not None
        self._writer.close()
