"""The force −∇V, which the edge scheme's kernels read as a function of the position."""

from dolfinx import fem

from ..discrete.discretization import Discretization
from ..discrete.potential import Snapshot
from ..memo import latest
from ..spaces.packed import PackedPoints
from ..spaces.points import Changing
from .gradient import Gradient


class Force:
    """The scheme's own gradient of V's projection. Without a potential it has no `function`."""

    def __init__(self, own: Discretization, gradient: Gradient) -> None:
        self._basis, self._potential, self._gradient = own.basis, own.potential, gradient
        self.readers: list[PackedPoints] = []
        """Those whose values of it the C code has the address of."""
        self.function: fem.Function | None = None
        if own.physics.has_potential:
            kind = Changing if own.potential.varies else fem.Function
            self.function = kind(own.basis.space((own.physics.size, own.basis.dimension)))
            self._assign(own.potential.at(0.0))

    def follow(self, time: float) -> None:
        if self._potential.varies:
            self._assign(self._potential.at(time))

    @latest
    def _assign(self, potential: Snapshot) -> None:
        assert self.function
        force = self._gradient(self._basis.with_ghosts(potential.V))
        self._basis.assign(self.function, force)
        for places in self.readers:
            places.values_of(self.function)
