"""The error of a pass in the species of its surfaces."""

from dataclasses import dataclass

import numpy as np

from ...base.thresholds import ABSENT, FED
from ...mesh.spaces import reference
from ...physics.interfaces.state import History, State
from ...physics.measuring.sampling import NEAR_A_MANIFOLD, Sampler
from ...results.observers.observer import ObservedRun
from ...results.observers.resolution import SurfaceResolution
from .shares import AT_PROBES, ErrorShares


@dataclass(frozen=True)
class SurfaceSamples:
    """The densities on a pass's surfaces at some of its outputs, for the next pass to compare with.

    x, weights: the points of the quadrature as (point, axis), and their weights.
    times: those of the outputs, as in `Samples`.
    densities: for each time, the solver's densities as (point, species).
    """

    x: np.ndarray
    weights: np.ndarray
    times: list[float]
    densities: list[np.ndarray]


class SurfaceSurvey(SurfaceResolution):
    """What a `Survey` is for the bulk. It is shown the histories of the surface.

    The errors in each cell of the skin are put down to the bulk's cell behind it, since that is
    what a pass can refine. `probed_cells` are the cells of the skin that hold a probe.

    samples: the densities that it has kept.
    largest_distances: by species, the largest distance in L¹ from the `earlier` pass.
    was_sharp: as `Findings.sharp`.
    """

    stride = 4

    def __init__(
        self, run: ObservedRun, earlier: SurfaceSamples | None, probed_cells: np.ndarray
    ) -> None:
        super().__init__(run)
        assert run.discretization.surface
        self._skin = run.discretization.surface.placement.skin
        discretization, basis = self.discretization, self.discretization.basis
        self._points = basis.points(basis.cells)
        self._shares = ErrorShares(discretization, probed_cells)
        self._largest_norms = np.zeros(len(self.component_names))
        self._earlier = earlier
        if earlier:
            self._at_earlier_points = Sampler(basis, earlier.x, NEAR_A_MANIFOLD)
        x = np.concatenate(self._points.x.mT)
        self.samples = SurfaceSamples(x, discretization.weights.ravel(), [], [])
        self.largest_distances = np.zeros(self.count)
        self.was_sharp = False

    def warn_of_coarse_mesh(
        self, time: float, species: int, error: float, *, earlier: bool
    ) -> None:
        """Give no warning of a coarse mesh, since the passes judge the mesh."""

    def output(self, history: History) -> None:
        super().output(history)
        if history.state.time:
            self._shares.note_output()
            if self.discretization.inventory.is_nonlinear and self.has_front(history.state):
                self.was_sharp = True

    def update_estimate(self, history: History) -> None:
        """Estimate the present error, and add it to the shares."""
        state = history.state
        duration = state.time - self.memory["time"]
        super().update_estimate(history)
        norms = np.sqrt(self.squared_densities * self.discretization.volumes[:, None]).sum(axis=0)
        self._largest_norms = np.maximum(self._largest_norms, norms)
        self._shares.update(state, self.squared_errors, duration)
        if self.integrator.time.control != "steady":
            self._shares.add_to_means(duration / self.integrator.end)

    def note_end(self, history: History) -> None:
        """Count the last state of a pass that has not reached an output time."""
        self.update_estimate(history)
        self._shares.note_output()

    def compare(self, state: State, time: float, *, keep: bool) -> None:
        """Compare the state with the earlier pass's of this time, and `keep` it for the next."""
        discretization, earlier = self.discretization, self._earlier
        if keep:
            w = discretization.basis.at_points(state.W)
            (rho,) = discretization.density(self._points, w, at=state.instant)
            exists = ~discretization.excluded[..., None]
            self.samples.times.append(time)
            self.samples.densities.append(np.concatenate((rho * exists)[:, : self.count].mT))
        if earlier and time in earlier.times:
            sampler = self._at_earlier_points
            now = sampler.stored(discretization, state.instant, state.W)[:, : self.count]
            before = earlier.densities[earlier.times.index(time)]
            distances = (earlier.weights * sampler.found) @ np.abs(now - before)
            self.largest_distances = np.maximum(self.largest_distances, distances)

    def sizes(self, state: State) -> np.ndarray:
        """By species, the largest ∫|ρ| so far plus a floor. It is ∞ if absent, or a trace."""
        volume = self.discretization.volume
        is_present = (self._largest_norms > ABSENT * volume) & self.is_reported
        floors = FED * state.scales.fed(state.time) * volume
        return np.where(is_present, self._largest_norms + floors, np.inf)

    def error(self, state: State) -> float:
        """The largest estimate of a species' relative error in L¹."""
        return float((self._shares.largest_errors / self.sizes(state)).max())

    def shares(self, state: State) -> dict[str, np.ndarray]:
        """Each measure of the relative error, by cell of the bulk's layout."""
        by_measure = self._shares.by_measure(self.sizes(state))
        return {
            name: self._in_layout(self._own(values), np.maximum if name == AT_PROBES else np.add)
            for name, values in by_measure.items()
        }

    def axes(self, state: State) -> np.ndarray:
        """The errors over the run, as (cell of the bulk's layout, axis of its reference cell)."""
        skin = self._skin
        if skin.body.mesh.ufl_cell().is_simplex:
            return np.zeros((skin.body.cell_map.size_global, skin.body.dimension))
        along_skin = self._own(self._shares.by_axis(self.sizes(state)))
        _, tangents = reference.facet_maps(skin.body.cell)
        return self._in_layout(np.einsum("fk,fkl->fl", along_skin, tangents[skin.numbers]), np.add)

    def _own(self, values: np.ndarray) -> np.ndarray:
        """Pick this rank's facets from values in the skin's original order."""
        return values[self._skin.basis.mesh.topology.original_cell_index[self._skin.rows]]

    def _in_layout(self, by_facet: np.ndarray, combine: np.ufunc) -> np.ndarray:
        """Combine values on this rank's facets into ones for all cells of the bulk's layout."""
        body = self._skin.body
        by_cell = np.zeros((body.owned, *by_facet.shape[1:]))
        combine.at(by_cell, self._skin.cells, by_facet)
        return body.gathered(by_cell)
