"""The constraints that make a steady state unique.

If a mass is conserved, each value of it has its own steady state. So each conserved combination of
masses and variables is held at its initial value. The mean of a field that floats, which is one
that is determined only up to a constant, is held at 0.

Each constraint has a Lagrange multiplier. That is a uniform source, which vanishes in a solution.
"""

import math

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array

from ...base.parallel import total
from ...physics.fields.term import floating_fields
from ...physics.interfaces.term import INFLOW, MEMBRANES, PRODUCTION, Evaluation
from ...physics.variables.options import have_rates
from .family import Family
from .member import Member, Unknowns

_CONSERVED = 1e-9
"""A combination is conserved if its rate, over the largest in the trials, is below this."""
_SMALLEST_SHIFT, _LARGEST_SHIFT = 0.01, 0.05
"""The range by which a trial raises each species and variable, in their units."""


class SteadyConstraints:
    """The constraints of a family, found near its `start`. All ranks must use it together.

    Each is a combination of the masses and the variables, both free of units. `volume` is that of
    the domain. `local_size` counts this rank's coordinates, and the variables if it holds them.

    count: the number of constraints.
    """

    def __init__(self, family: Family, start: Unknowns, volume: float, local_size: int) -> None:
        self._family = family
        self._basis = family.basis
        self._shape = start.X.shape
        self._local_size = local_size
        self._per_mass = 1 / (volume * family.scales.density)
        self._volume_shares = family.volumes / volume

        components = start.X.shape[1]
        floating = floating_fields(family.first.discretization)
        means_of_fields = np.eye(components + len(start.y))[floating]
        combinations = np.r_[self._conserved_combinations(start), means_of_fields]
        self.count = len(combinations)
        # These are as (constraint, species or field), and as (constraint, variable).
        self._of_masses, self._of_variables = np.hsplit(combinations, [components])

    def residuals(self, member: Member, evaluation: Evaluation, y: np.ndarray) -> np.ndarray:
        """By constraint, how far its combination is from the value at which it is held."""
        family, basis = self._family, self._basis
        masses = total(basis.comm, basis.masses(evaluation.U))
        excess_masses = (masses - member.initial_masses * family.scales.stored) * self._per_mass
        excess_variables = (y - member.initial_variables) / family.variable_units
        return self._of_masses @ excess_masses + self._of_variables @ excess_variables

    def columns(self) -> np.ndarray:
        """The multipliers' sources, as (this rank's equation, constraint)."""
        in_cells = np.zeros((*self._shape, self.count))
        by_volume = np.multiply.outer(self._volume_shares, self._of_masses.T)
        in_cells[:, :, 0] = self._basis.cell_map.size_global * by_volume
        in_cells = in_cells.reshape(math.prod(self._shape), self.count)
        return np.r_[in_cells, self._of_variables.T][: self._local_size]

    def rows(self, moments: csr_array) -> np.ndarray:
        """The derivatives of the residuals, as (constraint, unknown on any rank).

        `moments` has this rank's rows of the derivative of the moments.
        """
        family, basis = self._family, self._basis
        coordinates = math.prod(self._shape)
        of_species = np.zeros((self.count, *self._shape))
        cells = basis.cell_map.size_global
        of_species[..., 0] = self._of_masses[:, None] / (basis.constant * cells)
        weights = np.c_[of_species.reshape(self.count, coordinates), self._of_variables]
        rows = weights[:, : self._local_size] @ moments

        # A field has no stored moments, so its mean is taken of its coordinates.
        per_unit = self._of_masses * ~family.scales.stored * family.units / family.scales.density
        of_fields = np.zeros((self.count, *self._shape))
        of_fields[..., 0] = basis.constant * per_unit[:, None] * self._volume_shares[:, None]
        first = basis.cell_map.local_range[0] * math.prod(self._shape[1:])
        rows[:, first : first + coordinates] += of_fields.reshape(self.count, coordinates)
        return total(basis.comm, rows)

    def _conserved_combinations(self, start: Unknowns) -> np.ndarray:
        """Orthonormal combinations that no trial changes, as (constraint, component or variable).

        The trials are random states, at several values of the parameter. The variables' balances
        may take part in the cancellation, but are no part of what is conserved.
        """
        family = self._family
        components = start.X.shape[1]
        can_change = np.r_[family.scales.stored, np.ones(len(start.y), bool)]
        members = [weighted.member for weighted in family.members_around(0, start)]
        generator = np.random.default_rng(0)
        rates = []
        for trial in range(2 * len(can_change) + 2):
            shifts = generator.uniform(_SMALLEST_SHIFT, _LARGEST_SHIFT, len(can_change))
            unknowns = self._shifted(start, shifts, seed=trial)
            rates.append(self._rates(members[trial % len(members)], unknowns)[can_change])

        # Each rate is taken in its own size, or a slow one would pass for conserved.
        sizes = np.abs(rates).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        conserved = null_space(rates / sizes, _CONSERVED) / sizes[:, None]
        combinations = np.zeros((len(can_change), conserved.shape[1]))
        combinations[can_change] = conserved
        has_balance = ~have_rates(family.first.discretization.problem.variables)
        combinations[components:][has_balance] = 0
        return self._basis.comm.bcast(np.linalg.qr(combinations).Q.T)

    def _shifted(self, start: Unknowns, shifts: np.ndarray, seed: int) -> Unknowns:
        """Raise the cells' means unevenly, and the variables, by about these `shifts` in units."""
        family, components = self._family, start.X.shape[1]
        uneven = 1 + family.noise(start.X, seed)[..., 0] / 2
        X = start.X.copy()
        X[..., 0] += uneven * shifts[:components] * family.units / self._basis.constant
        return Unknowns(X, start.y + shifts[components:] * family.variable_units)

    def _rates(self, member: Member, unknowns: Unknowns) -> np.ndarray:
        """The rates of change of the masses, and then the variables' formulas, per unit."""
        basis, discretization = self._basis, member.discretization
        evaluation = member.evaluate(unknowns)
        gains = basis.masses(evaluation.gains(PRODUCTION) + evaluation.gains(INFLOW))
        if discretization.membrane_faces and discretization.problem.confine:
            # What passes a membrane is lost to a species that is confined to one side of it.
            confined = list(discretization.problem.confine)
            is_confined = np.isin(discretization.equations.names, confined)
            gains -= is_confined * basis.masses(evaluation.ledger[MEMBRANES])
        of_masses = total(basis.comm, gains) * self._per_mass
        return np.r_[of_masses, member.formulas(evaluation) / self._family.variable_units]
