"""Each species' size, which follows the solution, and the scales that belong to it.

A species' *size* is its largest magnitude, Dirichlet values included. The scales are measured anew
only when a size has changed by the factor HYSTERESIS.
"""

from dataclasses import replace

import numpy as np

from ...base import notices
from ...base.errors import InputError, TheoryWarning, concerning
from ...base.parallel import any_rank, largest
from ...base.thresholds import ABSENT, HYSTERESIS
from ...formulas.instant import Instant
from ..discretization import Discretization
from .derived import derived_responses, with_derived_sizes
from .extent import Extent, WallValues, check_fluxes, check_outflows, survey
from .scales import ScaleFinder, Scales


class Sizes:
    """Keeps the scales in step with the species' sizes. All ranks use it together.

    Making one also checks the model and the walls, for which sizes are needed.

    walls: the range of the Dirichlet values.
    extent: the size of the data.
    find_scales: measures the scales for any sizes.
    nominal: the scales of the `extent`.
    first: the scales of the initial datum.
    """

    def __init__(
        self, discretization: Discretization, end: float, extent: Extent | None = None
    ) -> None:
        """The run lasts until `end`. An `extent`, such as a checkpoint's, replaces the data's."""
        self._equations = discretization.equations
        self._comm = discretization.basis.comm
        self._diffusion_varies = discretization.mobility.varies
        start = discretization.initial_instant

        with concerning("boundary"):
            self.walls = WallValues(discretization)
            surveyed = survey(discretization, self.walls, end)
        self.find_scales = ScaleFinder(discretization)
        thermal = self._thermal_sizes(surveyed.density)
        surveyed = self._with_sizes_of_fields(surveyed, thermal, start)
        inner, _, _ = self.find_scales.inner_state(surveyed.density)
        self._responses = derived_responses(discretization, inner[: self._equations.size])
        of_others = surveyed.density * ~self._responses.any(axis=1)
        surveyed = replace(surveyed, density=with_derived_sizes(of_others, self._responses))
        self.extent = extent or surveyed
        with concerning("model"):
            self.find_scales.check(self.extent.density)
        self.nominal = self.find_scales(self.extent.density, start)

        moves = self._moves(discretization)
        self._mobile = largest(self._comm, moves.any(axis=0)) > 0
        self._check_membranes(discretization)
        self._check_walls(discretization, moves)

        initial, stored = discretization.initial, self._equations.fields.stored
        peaks = np.maximum(-initial.lowest, initial.highest)[: len(stored)] * stored
        # A given ε fills an empty domain, and needs a size to start from.
        borrows = (peaks == 0) & (discretization.space.regularization is not None)
        self._least_sizes = np.maximum(np.where(borrows, self.extent.density, ABSENT), thermal)
        sizes = self._sizes(peaks, start)
        is_nominal = (sizes == self.nominal.density).all()
        self.first = self.nominal if is_nominal else self.find_scales(sizes, start)

    def follow(self, scales: Scales, peaks: np.ndarray, instant: Instant) -> Scales:
        """Return the scales for species with these largest magnitudes, at an instant.

        They are the same object as `scales`, unless a size or a conductivity has changed much.
        """
        sizes = self._sizes(peaks, instant)
        if _differ_much(sizes, scales.density):
            return replace(self.find_scales(sizes, instant), from_surface=scales.from_surface)
        if self._diffusion_varies:
            later = self.find_scales(scales.density, instant)
            new, old = later.conductivity, scales.conductivity
            has_changed = (new > HYSTERESIS * old) | (old > HYSTERESIS * new)
            if any_rank(self._comm, has_changed.any()):
                return replace(later, from_surface=scales.from_surface)
        return scales

    def still_hold(self, scales: Scales, instant: Instant) -> bool:
        """Whether the walls' values and the medium then leave the `scales` as they are."""
        return self.follow(scales, scales.density, instant) is scales

    def _sizes(self, peaks: np.ndarray, instant: Instant) -> np.ndarray:
        """Return the species' sizes. A wall's value counts only for a species that moves."""
        on_walls = self._largest_on_walls(instant) * self._mobile
        sizes = np.maximum(np.maximum(peaks, on_walls), self._least_sizes)
        return with_derived_sizes(sizes, self._responses)

    def _largest_on_walls(self, instant: Instant) -> np.ndarray:
        return self.walls.range(instant)[1, : self._equations.size]

    def _thermal_sizes(self, density: np.ndarray) -> np.ndarray:
        """Return the value of each field that changes some density by about its own size.

        For an electric potential that is the thermal voltage. It is 0 for a species, and for a
        field that nothing feels.
        """
        _, _, w_scale = self.find_scales.inner_state(density)
        couplings = np.abs(self._equations.fields.drive - np.eye(len(density)))
        strongest = (couplings / w_scale[:, None]).max(axis=0)
        return 1 / np.where(strongest > 0, strongest, np.inf)

    def _with_sizes_of_fields(self, extent: Extent, thermal: np.ndarray, start: Instant) -> Extent:
        """Give each field the larger of its wall values and its `thermal` size, or else 1.

        A field has other units than the species, so it borrows no size from them.
        """
        sizes = np.maximum(self._largest_on_walls(start), thermal)
        sizes = np.where(sizes > 0, sizes, 1.0)
        is_species = self._equations.fields.stored
        return replace(extent, density=np.where(is_species, extent.density, sizes))

    def _moves(self, discretization: Discretization) -> np.ndarray:
        """Say whether each species can ever diffuse or be carried, as (owned cell, species)."""
        equations = self._equations
        is_carried = np.array([i in equations.carried for i in range(equations.size)])
        moves = (self.nominal.conductivity > 0) | is_carried
        if self.nominal.pinned.any():
            moves |= discretization.mobility.ever
        return moves

    def _check_membranes(self, discretization: Discretization) -> None:
        """Raise if a membrane has a law for a species that cannot reach it."""
        for faces in discretization.membrane_faces:
            for name in faces.membrane.flux:
                if not self._mobile[self._equations.names.index(name)]:
                    with concerning("membrane"):
                        raise InputError(
                            f"'{name}' does not move, so it crosses no membrane. Remove its flux."
                        )

    def _check_walls(self, discretization: Discretization, moves: np.ndarray) -> None:
        """Raise or warn if a boundary condition cannot act. `moves` is by cell and species."""
        names, walls, basis = self._equations.names, discretization.walls, discretization.basis
        start = discretization.initial_instant
        with concerning("boundary"):
            check_outflows(basis, walls, start)
            check_fluxes(basis, walls, self.nominal.inner_state[: len(names)], moves, start)
            for wall in walls:
                cells, _ = basis.facet_cells(wall.facets)
                for i in wall.exchanged:
                    if any_rank(self._comm, not moves[cells, i].all()):
                        raise InputError(
                            f"'{names[i]}' exchanges nothing with a surface where it does not "
                            "diffuse."
                        )
        for i in sorted({i for wall in walls for i in wall.values if not self._mobile[i]}):
            notices.warn(
                f"'{names[i]}' does not diffuse, so its boundary value has no effect.",
                TheoryWarning,
            )


def _differ_much(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether any size has grown or shrunk by more than the factor HYSTERESIS."""
    return any(not 1 / HYSTERESIS <= ratio <= HYSTERESIS for ratio in (new / old).tolist())
