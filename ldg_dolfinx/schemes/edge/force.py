"""The force −∇V, which the edge scheme's kernels read as a function of the position."""

from dolfinx import fem

from ...formulas.instant import Instant
from ...mesh.spaces.packed import PackedPoints
from ...mesh.spaces.points import Changing
from ...physics.discretization import Discretization
from .gradient import Gradient


class Force:
    """The scheme's own gradient of V's projection. Without a potential it has no `function`.

    That function is a work array. Whoever runs a kernel that reads it must `load` it first.
    """

    def __init__(self, own: Discretization, gradient: Gradient) -> None:
        self._basis, self._potential, self._gradient = own.basis, own.potential, gradient
        self.readers: list[PackedPoints] = []
        """Those whose values of it the C code has the address of."""
        self.function: fem.Function | None = None
        if own.equations.has_potential:
            kind = Changing if own.potential.varies else fem.Function
            self.function = kind(own.basis.space((own.equations.size, own.basis.dimension)))
            self._assign(own.initial_instant)

    def load(self, instant: Instant) -> None:
        """Let the function have the force at this instant. All ranks must call it together."""
        if self._potential.varies and self._potential.kernel.relevant(instant) != self._loaded:
            self._assign(instant)

    def _assign(self, instant: Instant) -> None:
        assert self.function
        self._loaded = self._potential.kernel.relevant(instant)
        force = self._gradient(self._basis.with_ghosts(self._potential.at(instant).V))
        self._basis.assign(self.function, force)
        for places in self.readers:
            places.values_of(self.function)
