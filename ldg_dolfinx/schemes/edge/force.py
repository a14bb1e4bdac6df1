"""The force −∇V, which the edge scheme's kernels read as a function of the position."""

from dolfinx import fem

from ...formulas.instant import Instant
from ...mesh.spaces.packed import PackedPoints
from ...mesh.spaces.points import ChangingFunction
from ...physics.discretization import Discretization
from .gradient import Gradient


class PotentialForce:
    """The force −∇V, as the scheme's own LDG gradient of the projection of V.

    function: the force, or None without a potential. It is a work array, so whoever runs a kernel
        that reads it must `load` it first.
    readers: the points at which C code reads it. That code keeps the address of their values, so
        those are renewed with the function.
    """

    def __init__(self, discretization: Discretization, gradient: Gradient) -> None:
        self._basis = discretization.basis
        self._potential = discretization.potential
        self._gradient = gradient
        self.readers: list[PackedPoints] = []
        self.function: fem.Function | None = None
        if discretization.equations.has_potential:
            space = self._basis.space((discretization.equations.size, self._basis.dimension))
            self.function = (
                ChangingFunction(space) if self._potential.varies else fem.Function(space)
            )
            self._assign(discretization.initial_instant)

    def load(self, instant: Instant) -> None:
        """Let the function have the force at this instant. All ranks must call it together."""
        if self._potential.varies and self._potential.kernel.relevant(instant) != self._loaded_at:
            self._assign(instant)

    def _assign(self, instant: Instant) -> None:
        assert self.function
        self._loaded_at = self._potential.kernel.relevant(instant)
        force = self._gradient(self._basis.with_ghosts(self._potential.at(instant).V))
        self._basis.assign(self.function, force)
        for points in self.readers:
            points.values_of(self.function)  # This renews the values in place.
