"""Choosing the linear solver inside Newton's method. Nothing here depends on the clock.

A stage is *mild* if diffusion and flow carry a change across only a few cells in it. Its measure is
τ·A·((p + 1)/h)², plus τ times the flow's rate, averaged over the cells. Here τ is the stage's
length, A the diffusivity, p the degree and h the cell's diameter.

- A mild stage takes GMRES with incomplete factors, ILU(0), which are cheap to make.
- Any other stage takes complete factors if the problem is small, and multigrid if it is large.
- A stage in which those have failed takes their most robust form.

linear_solvers.py has PETSc's options for each of them.
"""

import itertools
import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..base.last_result import keeps_last_result
from ..base.parallel import total
from ..formulas.tracing import reads
from ..physics.discretization import Discretization
from ..physics.interfaces.blocks import as_pairs
from ..physics.interfaces.term import Stiffness
from . import linear_solvers
from .algebra.petsc_options import without_dashes
from .linear_solvers import LinearSolver
from .options import Solver

_FEWEST_UNKNOWNS_FOR_ILU = 8000
"""With fewer unknowns, the calls of a Krylov iteration cost more than complete factors do."""
_MILD_LIMIT = {2: 8.0, 3: 2.0}
"""By dimension, the largest measure of a mild stage. ILU then takes about six iterations, which
cost as much as complete factors or multigrid."""
_AGAINST_TIGHT_MULTIGRID = 8.0
"""The factor on that limit where multigrid would have to solve to seven digits."""
_HIGHEST_MILD_LIMIT = 1000.0
"""The largest measure of a mild stage in any case. ILU then takes some sixty iterations."""
_RETREAT_AFTER_FAILURE = 4.0
"""Once ILU has failed in a stage, it gets only stages whose measure is so many times smaller."""

_MOST_UNKNOWNS_TO_FACTORISE = {1: math.inf, 2: 100_000, 3: 12_000}
"""By dimension, the most unknowns for complete factors. Up to there multigrid is slower on one
rank."""
_USUAL_UNKNOWNS_PER_CELL = {2: 12, 3: 20}
"""By dimension, the size of a cell's block for which those limits hold. The factors lose ground in
proportion to a larger one."""
_RANKS_THAT_FACTORISE = 2
"""Any more ranks would only help multigrid, so those limits fall in proportion to them."""
_FEWEST_CELLS_FOR_MULTIGRID = 30
"""With fewer cells the factors have next to no fill, and there is hardly a coarse level."""


class Difficulty(Enum):
    """How hard a stage's linear systems are, which decides their solver."""

    MILD = auto()
    """The stage carries a change across only a few cells."""
    STIFF = auto()
    """The stage carries a change further, or the problem is one for which ILU is never tried."""
    SEVERE = auto()
    """The usual solver has failed or is not trusted. The stage is solved as if `in_vacuum`."""


class Needs(NamedTuple):
    """What a scheme asks of its linear solvers.

    amplifies_errors: whether it would multiply what a loose solve leaves in empty cells, as the
        reactions of the edge scheme do.
    in_vacuum: whether the paper's scheme is to run where a density vanishes. Its penalty then
        dwarfs the other terms there, and only the most robust solvers will do.
    """

    amplifies_errors: bool = False
    in_vacuum: bool = False


class LinearSolverPolicy:
    """It judges the difficulty of each stage, and names the linear solver for each difficulty.

    Its only memory is of the last stage in which ILU has failed.
    """

    def __init__(self, discretization: Discretization, options: Solver) -> None:
        self._discretization = discretization
        self._options = options
        self._user_options = without_dashes(options.petsc)
        self._links = _links(discretization)
        self._mild_limits = {
            amplifies_errors: self._mild_limit(Needs(amplifies_errors))
            for amplifies_errors in (False, True)
        }
        self._failed_measure = math.inf

    def difficulty(self, stiffness: Stiffness, tau: float, needs: Needs) -> Difficulty:
        """Whether a stage of length `tau` is mild or stiff. All ranks call it together."""
        limit = min(
            self._mild_limits[needs.amplifies_errors],
            self._failed_measure / _RETREAT_AFTER_FAILURE,
        )
        if needs.in_vacuum or not limit:
            return Difficulty.STIFF
        return Difficulty.MILD if self._measure(stiffness, tau) < limit else Difficulty.STIFF

    def note_failure(self, stiffness: Stiffness, tau: float) -> None:
        """Remember that ILU has failed in this stage. All ranks call it together."""
        self._failed_measure = self._measure(stiffness, tau)

    def forget(self) -> None:
        """Drop the memory of ILU's failure."""
        self._failed_measure = math.inf

    def solver(self, difficulty: Difficulty, needs: Needs) -> LinearSolver:
        """The linear solver for stages of this difficulty, in a scheme with these needs."""
        discretization = self._discretization
        options, user_options = self._options, self._user_options
        if difficulty is Difficulty.SEVERE:
            needs = needs._replace(in_vacuum=True)
        if difficulty is Difficulty.MILD and not needs.in_vacuum:
            return linear_solvers.incomplete_factors(discretization, self._links)

        is_large = self._is_large(needs)
        is_iterative = is_large if options.linear == "auto" else options.linear == "iterative"
        is_condensed = options.system == "condensed"
        if is_iterative and is_condensed and user_options.get("pc_type", "mg") == "mg":
            return linear_solvers.multigrid(
                discretization,
                user_options,
                in_vacuum=needs.in_vacuum,
                amplifies_errors=needs.amplifies_errors,
            )
        if user_options.get("pc_type", "lu") != "lu":
            return linear_solvers.users_preconditioner(user_options)
        return linear_solvers.complete_factors(
            discretization,
            user_options,
            in_vacuum=needs.in_vacuum,
            needs_mumps=is_large or not is_condensed,
        )

    def _mild_limit(self, needs: Needs) -> float:
        """The largest measure of a mild stage, or 0 if ILU is not to be tried on this problem."""
        basis, equations = self._discretization.basis, self._discretization.equations
        options = self._options
        is_ours_to_choose = (
            options.linear == "auto" and options.system == "condensed" and not options.petsc
        )
        may_pay = (
            basis.dimension > 1
            and basis.unknowns(equations.size) > _FEWEST_UNKNOWNS_FOR_ILU
            and not equations.fields
        )
        if not (is_ours_to_choose and may_pay):
            return 0.0
        limit = _MILD_LIMIT[basis.dimension]
        if self._links is not None:
            # The other solvers have dense blocks between the N species, and so N times the entries.
            # ILU can afford N times the iterations, and those grow with the root of the measure.
            limit *= equations.size**2
        if not self.solver(Difficulty.STIFF, needs).allows_early_stop:
            limit *= _AGAINST_TIGHT_MULTIGRID
        return min(limit, _HIGHEST_MILD_LIMIT)

    def _is_large(self, needs: Needs) -> bool:
        """Whether the problem is so large that multigrid is faster than complete factors."""
        basis, equations = self._discretization.basis, self._discretization.equations
        limit = _MOST_UNKNOWNS_TO_FACTORISE[basis.dimension]
        is_easy_for_multigrid = not (needs.amplifies_errors or needs.in_vacuum or equations.fields)
        if basis.dimension > 1 and is_easy_for_multigrid:
            unknowns_per_cell = equations.size * basis.size
            limit *= min(_USUAL_UNKNOWNS_PER_CELL[basis.dimension] / unknowns_per_cell, 1)
            limit *= min(_RANKS_THAT_FACTORISE / basis.comm.size, 1)
        has_many_cells = basis.cell_map.size_global > _FEWEST_CELLS_FOR_MULTIGRID
        return basis.unknowns(equations.size) > limit and has_many_cells

    def _measure(self, stiffness: Stiffness, tau: float) -> float:
        """τ times the mean over the cells of the rate at which the fastest species crosses one."""
        basis = self._discretization.basis
        sum_of_rates = float(total(basis.comm, self._sum_of_rates(stiffness)))
        return tau * (sum_of_rates / basis.cell_map.size_global)

    @keeps_last_result
    def _sum_of_rates(self, stiffness: Stiffness) -> float:
        """The sum of that rate over this rank's cells."""
        basis = self._discretization.basis
        widths = basis.diameters[: basis.owned] / (basis.degree + 1)
        # The conductivity includes the medium's weight, which the ratio of the volumes takes out.
        factors = basis.volumes / self._discretization.volumes / widths**2
        diffusion = stiffness.scales.conductivity * factors[:, None]
        return float((diffusion + stiffness.carrying).max(axis=1).sum())


def _links(discretization: Discretization) -> np.ndarray | None:
    """The pairs of different species that reactions and walls couple, as (pair, 2).

    It is None if there is only one species, or if something else couples any: the diffusion, the
    entropy, a membrane or a drift.
    """
    equations = discretization.equations
    is_coupled_otherwise = (
        equations.structure.group > 1
        or discretization.membrane_faces
        or equations.drifts
        or equations.energies
    )
    if equations.size == 1 or is_coupled_otherwise:
        return None
    pairs = set(equations.structure.reactions)
    if discretization.convolver:
        rows = equations.convolutions.rows
        pairs.update((rows[k], j) for k, j in discretization.convolver.pairs)
    if discretization.surface:  # Its species may pass on what one of the bulk's gives to another.
        pairs.update(itertools.permutations(range(equations.size), 2))
    for wall in discretization.walls:
        for i in wall.fluxes:
            pairs.update((i, j) for j in reads(wall.flux.expression[i]))
    return as_pairs(sorted((i, j) for i, j in pairs if i != j))
