"""Watching a pass: how large its error is, and how far its densities are from those before."""

from dataclasses import dataclass, replace

import numpy as np

from ...base.parallel import total
from ...base.thresholds import ABSENT, FED, NEGLIGIBLE, ROUND_OFF
from ...physics.data.checks import NOTABLE, subdivisions
from ...physics.interfaces.state import History, State
from ...physics.measuring.with_surfaces import IntegralValues
from ...physics.variables.border import REACH
from ...results.files.options import Output, output_times, probe_sampler
from ...results.observers.observer import ObservedRun
from ...results.observers.resolution import Resolution
from ...results.result import Result
from ...stepping.surface import history_of_surface
from .comparison import EarlierDensities, Samples
from .reading import Magnitudes, Reading, read
from .shares import AT_PROBES, ENERGY_AT_OUTPUTS, ErrorShares
from .surfaces import SurfaceSurvey

_FLUX_PER_ENERGY = 10.0
"""A flux's error over the squared error in the energy norm, as measured at corners and rims."""
_MOST_FLUX_PER_DENSITY = 30.0
"""A flux's error over the densities', at most. At a front, the error in the energy norm is large
on any mesh, and would overstate it."""

_KEPT_COEFFICIENTS = 4e6
"""About so many coefficients are kept for the comparison with the next pass."""
_FEWEST_KEPT_TIMES, _MOST_KEPT_TIMES = 4, 32
"""The range of the number of output times at which they are kept."""
_MANY_FAILURES, _LARGE_ERROR = 12, 0.1
"""With so many failed solves and such an error, a finer mesh is likely to be faster."""
_SHARE_OF_MEAN_FLUX = 0.01
"""A flux that has died down below this share of its mean so far is measured against that."""
_SHARE_OF_DIFFUSION = 1e-6
"""Without fields, a flux that moves a smaller share of the mass in a diffusion time is noise."""


class Hopeless(Exception):
    """A pass is cut short, on all ranks. The message is a clause that says why."""


@dataclass(frozen=True)
class Findings:
    """What a pass has found of its own error. All errors are relative.

    shares: by the name of a measure in shares.py, the error in each cell of the layout. They are
        not scaled to add up to 1. A measure may be missing.
    error: the estimate of the densities' error in L¹, from this pass alone.
    missed: the share of a coefficient that the quadrature misses.
    drift: the estimate of the densities' error in L², with what has built up over time.
    rough: whether a diffusivity jumps with a density, or has a pole.
    sharp: whether a density ends in a sharp front at an output time, and A depends on one.
    axes: for rectangles and bricks, the proportions in which each cell's error divides among its
        axes, as (cell, axis of the reference cell).
    absorbing: whether a wall holds a density at its bound at an output time.
    """

    shares: dict[str, np.ndarray]
    error: float
    missed: float
    drift: float
    rough: bool = False
    sharp: bool = False
    axes: np.ndarray | None = None
    absorbing: bool = False

    @property
    def of_fluxes(self) -> float:
        """The error of a flux that the error in the energy would cause."""
        return _FLUX_PER_ENERGY * float(np.sum(self.shares.get(ENERGY_AT_OUTPUTS, 0.0)))

    @property
    def at_probes(self) -> float:
        """The largest error in a cell with a probe, relative to the mean density."""
        return float(np.max(self.shares.get(AT_PROBES, 0.0)))

    @property
    def approximate_error(self) -> float:
        """The error in space of what the user reads, to within a factor of ten or so."""
        return max(self.error_in_space(of_flux=True), self.missed, self.drift)

    def error_in_space(self, *, of_flux: bool) -> float:
        """The pass's own estimate of the error in space of a flux, or of any other quantity."""
        if not of_flux:
            return self.error
        return max(self.error, min(self.of_fluxes, _MOST_FLUX_PER_DENSITY * self.error))


class Survey(Resolution):
    """The observer of a pass, in place of the one that warns of a coarse mesh.

    It notes where the error arises, and compares the densities with the `earlier` pass's. If it
    `fails_fast`, it raises `Hopeless` where going on would be a waste. All ranks must use it
    together.
    """

    stride = 4
    surface: SurfaceSurvey | None

    def __init__(
        self, run: ObservedRun, earlier: EarlierDensities | None, *, fails_fast: bool
    ) -> None:
        self._earlier = earlier
        self._sampler = probe_sampler(run.output, run.discretization)
        super().__init__(run)
        discretization, output, time = run.discretization, run.output, self.integrator.time
        self._basis = basis = discretization.basis
        self._fails_fast = fails_fast
        self._species_count = discretization.problem.model.size
        self._seeks_steady_state = time.control == "steady"

        self._latest_history: History | None = None
        self._output_times: list[float] = []  # those after 0 that have been reached
        self._was_sharp = False
        self._was_absorbing = False
        self._times_to_sample = self._choose_times_to_sample(output)
        self._samples = Samples(
            basis.degree, [], [], self.surface.samples if self.surface else None
        )

        # These are the largest values so far. Norms and distances are in L¹.
        self._largest_distances = np.zeros(self._species_count)
        self._largest_norms = np.zeros(len(self.component_names))
        # A variable's reach is how far the densities could move it in one step.
        self._largest_reach = np.zeros(len(discretization.problem.variables))
        self._largest_integrals = np.zeros(len(output.integrals))

        probed_cells = self._sampler.cells if self._sampler else np.zeros(0, int)
        self._shares = ErrorShares(discretization, probed_cells)
        self._integrate_moduli = IntegralValues(discretization, output.integrals, moduli=True)
        # Rough coefficients are integrated again on pieces of the cells. The difference shows what
        # the quadrature misses, if it exceeds the doubt in the pieces themselves.
        self._missed = 0.0
        for _, subdivision in subdivisions(discretization.inventory, basis, time.end):
            if subdivision.rough and subdivision.missed > subdivision.doubt:
                self._missed = max(self._missed, subdivision.missed)
                cells = np.unique(subdivision.pieces.cells)
                self._shares.note_missed_data(cells, subdivision.missed)
        if discretization.convolver and discretization.convolver.missed:
            # Its grid follows the typical cell, so all cells are to blame.
            self._missed = max(self._missed, discretization.convolver.missed)
            self._shares.note_missed_data(basis.cells, discretization.convolver.missed)

    def of_surface(self, run: ObservedRun) -> SurfaceSurvey:
        earlier = self._earlier.samples.surface if self._earlier else None
        probed_cells = self._sampler.surface_cells if self._sampler else np.zeros(0, int)
        return SurfaceSurvey(run, earlier, probed_cells)

    def step(self, history: History) -> None:
        state = history.state
        self._latest_history = history
        self._largest_norms = np.maximum(self._largest_norms, np.abs(state.mass))
        self._largest_reach = np.maximum(self._largest_reach, state.extras.get(REACH, 0.0))
        super().step(history)
        is_failing = history.statistics["newton_failures"] >= _MANY_FAILURES and (
            self._latest_error() > _LARGE_ERROR or self.integrator.selector.objection(state)
        )
        if self._fails_fast and self._missed > NOTABLE:
            raise Hopeless("a coefficient has a feature that is narrower than the cells")
        if self._fails_fast and is_failing:
            raise Hopeless("many steps have failed, on a mesh that is far too coarse")

    def output(self, history: History) -> None:
        super().output(history)
        state = history.state
        integrals = self._integrate_moduli(state.instant, state.W, state.surface_W)
        self._largest_integrals = np.fmax(self._largest_integrals, integrals)
        if not state.time:
            return
        self._output_times.append(state.time)
        if self.discretization.inventory.is_nonlinear and self.has_front(state):
            self._was_sharp = True
        lowest_on_walls = self.integrator.sizes.walls.range(state.instant)[0]
        if (lowest_on_walls[self.discretization.equations.bounded] <= 0).any():
            self._was_absorbing = True
        self._shares.note_output()
        self._compare(state, state.time, keep=state.time in self._times_to_sample)

    def findings(self) -> Findings:
        """Sum up what the pass has found of its error. It also serves for one that has failed."""
        history = self._latest_history
        assert history
        if not self._output_times or self._output_times[-1] != history.state.time:
            self.update_estimate(history)
            self._shares.note_output()
            if self.surface:
                self.surface.note_end(history_of_surface(history))
        sizes = self._sizes_in_l1(history.state)
        errors = (self._shares.largest_errors / sizes)[: self._species_count]
        findings = Findings(
            shares=self._shares.by_measure(sizes),
            error=float(errors.max()),
            missed=self._missed,
            drift=max(self.errors.values()),
            rough=bool(self.discretization.rough.terms),
            sharp=self._was_sharp,
            axes=self._shares.by_axis(sizes),
            absorbing=self._was_absorbing,
        )
        if self.surface:
            findings = _with_surface(findings, self.surface, history_of_surface(history).state)
        return replace(findings, error=self._basis.comm.bcast(findings.error))

    def conclude(self, result: Result) -> tuple[Reading, Samples, dict[str, float]]:
        """Return a complete pass's reading, its samples, and its distances from the pass before.

        The distances are by the name of each density, relative and in L¹. Each is the largest among
        the end and the output times that the earlier pass has kept.
        """
        history = self._latest_history
        assert history
        state = history.state
        self._compare(state, np.inf, keep=True)
        norms = self._sizes_in_l1(state)[: self._species_count]
        rates = self._noise_of_fluxes(result, state, norms)
        peaks = _peaks(history)[: len(result.problem.names)]
        absolute = self._largest_distances
        if self.surface:
            of_surface, count = history_of_surface(history), self.surface.count
            norms = np.append(norms, self.surface.sizes(of_surface.state)[:count])
            peaks = np.append(peaks, _peaks(of_surface)[:count])
            absolute = np.append(absolute, self.surface.largest_distances)
        names = [f"'{name}' in L¹" for name in result.problem.all_species]
        distances = dict(zip(names, (absolute / norms).tolist(), strict=True))
        magnitudes = Magnitudes(
            norms=norms,
            peaks=peaks,
            integrals=self._largest_integrals,
            rates=rates,
            variables=self._largest_reach,
        )
        is_steady = self._seeks_steady_state
        stops = self.integrator.time.stop is not None and not is_steady
        reading = read(result, self._output_times, magnitudes, last_only=is_steady, stops=stops)
        return reading, self._samples, distances

    def warn_of_coarse_mesh(
        self, time: float, species: int, error: float, *, earlier: bool
    ) -> None:
        """Give no warning of a coarse mesh, since the passes judge the mesh."""

    def update_estimate(self, history: History) -> None:
        """Estimate the present error, and add it to the shares."""
        state, volumes = history.state, self.discretization.volumes
        duration = state.time - self.memory["time"]
        super().update_estimate(history)
        # In each cell, √(volume · ∫ρ²) stands for ∫|ρ|. Unlike the mass, it cannot cancel.
        norms_by_cell = np.sqrt(self.squared_densities * volumes[:, None])
        norms = total(self._basis.comm, norms_by_cell.sum(axis=0))
        self._largest_norms = np.maximum(self._largest_norms, norms)
        self._shares.update(state, self.squared_errors, duration)
        if not self._seeks_steady_state:
            self._shares.add_to_means(duration / self.integrator.end)

    def _latest_error(self) -> float:
        """The latest estimate of the relative error in L², or 0 if there is none yet."""
        return float(self.present_errors.max()) if self.memory["time"] else 0.0

    def _sizes_in_l1(self, state: State) -> np.ndarray:
        """By species and field, the largest ∫|ρ| so far plus a floor, or infinity if absent.

        It is infinite for a chemical potential too, which is no result.
        """
        scales, volume = state.scales, self.discretization.volume
        of_fields = np.where(scales.stored, 0, NEGLIGIBLE * scales.density)
        of_fields = np.where(scales.derived, scales.density, of_fields)
        floors = FED * scales.fed(state.time) + of_fields
        is_present = (self._largest_norms > ABSENT * volume) & self.is_reported
        return np.where(is_present, self._largest_norms + floors * volume, np.inf)

    def _noise_of_fluxes(self, result: Result, state: State, norms: np.ndarray) -> np.ndarray:
        """By species, the flux that smaller ones are measured against. `norms` are ∫|ρ|."""
        count = self._species_count
        times = result.balance["t"][1:]
        species = self.component_names[:count]
        inflows = np.abs([result.balance[f"inflow_{name}"] for name in species])
        # The inflows are sums since t = 0, so these are the means up to each output time.
        mean_fluxes = (inflows[:, 1:] / times)[:, np.isin(times, self._output_times)]
        diffusion_times = state.scales.diffusion_times[:count]
        if self.discretization.equations.fields:
            # Drift and diffusion may cancel to a true current that is far smaller than either.
            least_rates = ROUND_OFF / diffusion_times
        else:
            least_rates = np.maximum(_SHARE_OF_DIFFUSION / diffusion_times, NEGLIGIBLE / state.time)
        return np.maximum(_SHARE_OF_MEAN_FLUX * mean_fluxes.max(axis=1), least_rates * norms)

    def _compare(self, state: State, time: float, *, keep: bool) -> None:
        """Compare the state with the earlier pass's of this time, and `keep` it for the next.

        The `time` is infinite for the last state, since two passes may stop at different times.
        """
        if self.surface and state.surface:
            self.surface.compare(state.surface, time, keep=keep)
        if keep:
            self._samples.times.append(time)
            self._samples.W.append(self._basis.gathered(state.W))
        if self._earlier and time in self._earlier.samples.times:
            distances = self._earlier.distances(self.discretization, state, time)
            of_species = distances[: self._species_count]
            self._largest_distances = np.maximum(self._largest_distances, of_species)

    def _choose_times_to_sample(self, output: Output) -> set[float]:
        """Choose the output times before the end at which the solution is kept.

        If there are too many, half of those chosen are evenly spread. The others are denser at
        first, when the densities are at their sharpest.
        """
        times = output_times(output, 0, self.integrator.end)[:-1]
        if self._seeks_steady_state:
            return set()
        affordable = _KEPT_COEFFICIENTS / self._basis.unknowns(self.discretization.equations.size)
        count = int(np.clip(affordable, _FEWEST_KEPT_TIMES, _MOST_KEPT_TIMES))
        if len(times) <= count:
            return set(times)
        even = np.linspace(1, len(times), count // 2)
        early = np.geomspace(1, len(times), count // 2)
        return {times[round(number) - 1] for number in np.concatenate([even, early])}


def _peaks(history: History) -> np.ndarray:
    """By component, the largest magnitude in a run, or infinity if it is absent."""
    state = history.state
    # A value at a probe is measured against no less than NEGLIGIBLE times its peak. The least
    # peak makes that no less than the usual floor of a species that others feed.
    least_peaks = FED * state.scales.fed(state.time) / NEGLIGIBLE
    peaks = np.where(history.record > ABSENT, np.maximum(history.record, least_peaks), np.inf)
    # A convolution may vanish by symmetry, and so is measured against its whole size.
    return np.where(state.scales.derived, state.scales.density / NEGLIGIBLE, peaks)


def _with_surface(findings: Findings, surface: SurfaceSurvey, state: State) -> Findings:
    """Add what the survey of the surface has found, up to this state of it."""
    shares = surface.shares(state)
    return replace(
        findings,
        shares={name: np.maximum(values, shares[name]) for name, values in findings.shares.items()},
        error=max(findings.error, surface.error(state)),
        rough=findings.rough or bool(surface.discretization.rough.terms),
        sharp=findings.sharp or surface.was_sharp,
        axes=findings.axes + surface.axes(state),
    )
