"""A problem on its mesh: everything that stays fixed from step to step."""

from functools import cached_property

import numpy as np
from scipy.sparse import bsr_array

from .. import memory
from ..errors import concerning
from ..forms.physics import Physics
from ..forms.space import Space
from ..forms.walls import find_walls
from ..jit.kernel import Kernel
from ..parallel import total
from ..problem import Problem
from .basis import Basis
from .extent import Extent, survey
from .initial import integrate_initial
from .medium import anisotropy_root, weighted_volumes
from .operators import Operators
from .patches import Patches
from .scales import find_scales

_TAIL_PENALTY = 1e-3
"""A penalty on w does not fade with the density, and at full size it disturbs a smooth tail."""
_SMOOTHING_LENGTH = 100
"""In the default regularisation, second derivatives count as first ones over this many h/p."""


class Discretization:
    def __init__(
        self, problem: Problem, space: Space, end: float, extent: Extent | None = None
    ) -> None:
        self.space = space
        self.physics = physics = Physics(problem)
        self.basis = basis = Basis(physics.domain.mesh, space.degree, space.quadrature_degree)
        self.comm = basis.comm
        simplices = basis.mesh.ufl_cell().is_simplex
        self.memory = memory.estimate(
            basis.cell_map.size_global, basis.dimension, simplices, space.degree, physics.size
        )
        with concerning("mesh"):
            memory.require(self.comm, self.memory)
        with concerning("medium"):
            self.volumes = weighted_volumes(physics, basis)
            self.root = anisotropy_root(physics, basis)
        with concerning("exact" if problem.initial is None else "initial"):
            self.initial = integrate_initial(physics, basis)
        with concerning("boundary"):
            self.walls = find_walls(physics)
            surveyed = survey(physics, basis, self.initial, self.walls, end)
        self.extent = extent or surveyed
        with concerning("model"):
            self.scales = scales = find_scales(physics, basis, self.extent.density)

        self.volume, plain = total(self.comm, [self.volumes.sum(), basis.volumes.sum()])
        self.diffusion_times = scales.length**2 * self.volume / plain / scales.diffusivity
        logs = total(self.comm, np.log(basis.diameters[: basis.owned]).sum())
        typical = np.exp(logs / basis.cell_map.size_global)
        self.cell_time = self.diffusion_times.min() * (typical / scales.length) ** 2

        # η_F h is `eta` of the species times the harmonic mean of the two cells' `strength`.
        self.eta, self.strength = scales.mobility, scales.strength
        if self.extent.near_edge and not self.extent.touches_edge:
            self.eta = _TAIL_PENALTY * self.eta
        if space.penalty is not None:
            self.eta, self.strength = (
                np.full(physics.size, space.penalty, float),
                np.ones(basis.owned),
            )
        resolution = (space.degree + 1) ** 2 / basis.diameters[: basis.owned]
        self.pull = np.outer(scales.strength * resolution, scales.diffusivity)
        """The Dirichlet penalty, by cell and species."""

    @property
    def unknowns(self) -> int:
        return self.basis.cell_map.size_global * self.physics.size * self.basis.size

    def density_at(self, time: float) -> Kernel:
        """ρ as a function of w. At t = 0 there is no w, and it is the initial datum."""
        if time > 0:
            return self._density
        self.physics.time.value = 0
        return Kernel(lambda w: [self.physics.initial], (self.physics.size,))

    @cached_property
    def _density(self) -> Kernel:
        return Kernel(lambda w: [self.physics.density(w)], (self.physics.size,))

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.basis, self.space.alpha, self.root)

    @cached_property
    def patches(self) -> Patches:
        return Patches(self.basis, self.operators.gradients())

    @cached_property
    def S(self) -> bsr_array:
        return self.operators.penalty(self.strength)

    @cached_property
    def C(self) -> bsr_array:
        """The paper's matrix, for a given ε."""
        ones = np.ones(self.basis.owned)
        matrix = self.operators.first_order(ones) + self.operators.mass()
        if self.space.regularization_type == "H2":
            matrix = matrix + self.operators.second_order(ones, lifted=True)
        return matrix

    @cached_property
    def C_default(self) -> bsr_array:
        """The terms of C that keep the mass, free of units."""
        basis, strength = self.basis, self.scales.strength
        matrix = self.operators.first_order(strength)
        kind = self.space.regularization_type if self.space.regularization is None else None
        if kind != "H1":
            lengths = _SMOOTHING_LENGTH * basis.diameters[: basis.owned] / basis.degree
            matrix = matrix + self.operators.second_order(
                np.sqrt(strength) * lengths, lifted=kind == "H2"
            )
        return matrix

    def regularization(self, level: float) -> list[tuple[np.ndarray, bsr_array]]:
        """Each species' ε with its matrix: the given ε, and `level` times the mobility."""
        given = np.full(self.physics.size, self.space.regularization or 0, float)
        terms = [(given, self.C)] if given.any() else []
        return [*terms, (level * self.scales.mobility, self.C_default)] if level else terms
