"""Which scheme is the more accurate for densities whose contrast comes from a field."""

import math

import numpy as np

from ...base.parallel import largest, total
from ...base.thresholds import STEEP
from ...mesh.spaces import reference
from ..discretization import Discretization
from ..interfaces.state import EDGE, State
from ..scales.extent import CONTRAST, RETURN_MARGIN
from ..scales.scales import Scales

HOPELESS_ERROR = 1e-2
"""Beyond this error of the edge scheme, its w is no evidence against the paper's scheme."""
_RESOLVED = 1e-6
"""With an error below this the paper's scheme is taken anyway, since it has the proof."""


class FieldContrast:
    """Estimates the errors of both schemes, to say where the paper's suits a large contrast.

    The paper's scheme is exact at equilibrium, but of first order where w has a logarithm, as
    a minority's does at a contact. The edge scheme has no error there, but replaces exp(Δ), for a
    drop Δ of the potential across a cell, by a Padé approximant.

    All ranks make it and call its methods together.
    """

    def __init__(self, discretization: Discretization) -> None:
        self._basis = basis = discretization.basis
        self._parts = discretization.equations.parts
        self._fields = discretization.equations.fields
        self._volumes = discretization.volumes
        self._volume_shares = basis.volumes / total(basis.comm, basis.volumes.sum())
        self._voids = discretization.voids
        self._has_voids = largest(basis.comm, self._voids.any(axis=0)) > 0
        # As (owned cell, component): 0 if the cell is at a wall that fixes its value, else 1.
        self._off_contacts = np.ones((basis.owned, len(self._fields.stored)))
        for wall in discretization.walls:
            self._off_contacts[basis.facet_cells(wall.facets)[0]] *= ~wall.fixed

        # By basis function, the weights of a polynomial's coefficients in its steepness, and in the
        # paper's scheme's error, for which the highest modes stand.
        p = basis.degree
        degrees = reference.degrees(basis.cell, p)
        self._steepness_weights = basis.constant * degrees
        self._error_weights = basis.constant * (degrees >= p) * p / 2
        # The Padé approximant of exp(Δ) is off by this times Δ to the power 2p + 1.
        self._pade_constant = (
            math.factorial(p) ** 2 / math.factorial(2 * p) / math.factorial(2 * p + 1)
        )

    def contrasts(
        self, ratios: list[float], state: State, scales: Scales, *, is_ahead: bool
    ) -> list[float]:
        """Return by part the contrast that counts against the paper's scheme, as an `Effect` does.

        It is 1 for a species that the scheme suits, and for a complement of such species alone.
        """
        suits_species = self._suits_paper(state, scales, is_ahead=is_ahead)
        suits_complements = [suits_species[members].all() for members in self._parts.shares != 0]
        ratios = list(ratios)
        if self._has_voids.any():
            # A species with voids has the contrast of its means in the other cells.
            means = self._basis.integrals(state.U) / self._volumes[:, None]
            minus_lowest, highest = self._extremes(means[..., None])
            N = len(highest)
            ratios[:N] = np.where(self._has_voids, highest / np.abs(minus_lowest), ratios[:N])
        return np.where([*suits_species, *suits_complements], 1, ratios).tolist()

    def objection(self, state: State) -> str:
        """Return a sentence if the fields drop too far across a cell for the edge scheme, or ""."""
        potentials = (self._fields.driven(state.W) - state.W) / state.scales.w[:, None]
        drops = self._largest_drops(potentials)
        if self._edge_errors(drops).max() > HOPELESS_ERROR:
            return (
                f" The mesh is too coarse for the field, which changes a density by a factor of "
                f"exp({drops.max():.3g}) across one cell. Refine it, or raise the degree."
            )
        return ""

    def _suits_paper(self, state: State, scales: Scales, *, is_ahead: bool) -> np.ndarray:
        """Say by species whether the paper's scheme suits it, whatever its contrast.

        It does if w is nearly level. It also does if the fields explain the contrast, and the
        edge scheme would be the less accurate. A step that `is_ahead` of the state gets the
        benefit of the doubt, since it is judged again afterwards.
        """
        # The coefficients of μ, w and the fields' potential w − μ, in the scale of w.
        mu = state.W / scales.w[:, None]
        w = self._fields.driven(state.W) / scales.w[:, None]
        potentials = w - mu
        range_of_w = self._range(w)
        range_of_potential = self._range(potentials)
        leniency = 1 if state.scheme == EDGE else RETURN_MARGIN
        is_level = range_of_w < math.log(CONTRAST / RETURN_MARGIN * leniency)
        # The errors cannot be estimated from the initial datum, which may jump between cells.
        if not state.order or self._fields.attract:
            return is_level

        comm = self._basis.comm
        steepness = np.minimum(self._steepness(mu), self._steepness(w)) * self._off_contacts
        steepest = largest(comm, steepness.max(axis=0, initial=0))
        edge_errors = self._edge_errors(self._largest_drops(potentials))
        errors_by_cell = w**2 @ self._error_weights**2 * ~self._voids
        paper_errors = total(comm, self._volume_shares @ errors_by_cell)

        has_no_front = steepest < STEEP * math.sqrt(leniency / RETURN_MARGIN)
        is_more_accurate = paper_errors < leniency * np.maximum(edge_errors, _RESOLVED)
        edge_is_hopeless = edge_errors > HOPELESS_ERROR
        if not is_ahead:
            edge_is_hopeless &= paper_errors < edge_errors
        is_due_to_fields = range_of_potential > math.log(CONTRAST) / leniency
        is_preferable = (has_no_front & is_more_accurate) | edge_is_hopeless
        return is_level | (is_due_to_fields & is_preferable)

    def _extremes(self, values: np.ndarray) -> np.ndarray:
        """Return each species' largest −value and value outside its voids, as (2, species).

        The `values` are (owned cell, species, point).
        """
        by_cell = np.max([-values, values], axis=3, initial=-np.inf)
        return largest(self._basis.comm, by_cell.max(axis=1, initial=-np.inf, where=~self._voids))

    def _range(self, coefficients: np.ndarray) -> np.ndarray:
        """Return by species how far its polynomials vary over the domain, outside its voids."""
        return self._extremes(self._basis.at_points(coefficients)).sum(axis=0)

    def _steepness(self, coefficients: np.ndarray) -> np.ndarray:
        """Measure the polynomials' slopes, as (owned cell, species). It is 0 in voids.

        A linear function that changes by Δ across an interval has Δ/√12.
        """
        return np.sqrt(coefficients**2 @ self._steepness_weights**2) * ~self._voids

    def _largest_drops(self, potentials: np.ndarray) -> np.ndarray:
        """Return by species the largest drop of its potential across a cell."""
        steepest = largest(self._basis.comm, self._steepness(potentials).max(axis=0, initial=0))
        return math.sqrt(12) * steepest

    def _edge_errors(self, drops: np.ndarray) -> np.ndarray:
        """Return the edge scheme's relative errors for these drops across a cell."""
        return self._pade_constant * drops ** (2 * self._basis.degree + 1)
