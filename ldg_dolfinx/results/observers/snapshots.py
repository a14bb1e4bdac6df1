"""solution.xdmf and the folder of fields."""

from pathlib import Path

from ...physics.interfaces.state import History
from ..files.xdmf import XdmfWriter
from .observer import ObservedRun, Observer


class Snapshots(Observer):
    """It writes the densities and fields at each output time, if the run has a directory.

    memory: the number of output times that are written.
    """

    name = "fields"

    def __init__(self, run: ObservedRun) -> None:
        self.memory = 0
        self._writer: XdmfWriter | None = None
        if run.output.directory is not None:
            self._writer = XdmfWriter(Path(run.output.directory), run.discretization)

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
