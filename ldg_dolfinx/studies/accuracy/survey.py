"""Watching a pass: where its error arises, and how far its densities are from those before."""

from dataclasses import dataclass

import numpy as np

from ...base.parallel import total
from ...base.thresholds import ABSENT, FED, NEGLIGIBLE, ROUND_OFF
from ...formulas.graphs.graph import On
from ...physics.data.checks import NOTABLE, subdivisions
from ...physics.interfaces.state import EDGE, History, State
from ...physics.measuring.functionals import Functionals
from ...physics.variables.border import REACH
from ...results.files.options import output_times, probe_sampler
from ...results.observers.observer import ObservedRun
from ...results.observers.resolution import Resolution
from ...results.result import Result
from .comparison import Earlier, Samples
from .reading import Magnitudes, Reading, read

_POWERS = {"outputs": 1, "mean": 1, "energy": 2, "fluxes": 2, "probes": 1, "data": 0}
"""The measures of the error, each with the power of a density that it is."""
_KEPT = 4e6, 4, 32
"""The coefficients that are kept for the next pass, and the least and the most output times."""
_FAILURES, _LOST = 12, 0.1
"""With so many failed solves and such an error, a finer mesh is likely to be faster."""
_FLUX = 10.0
"""A flux's error over the square of that in the energy, as measured at corners and rims."""
_STEEPEST = 30.0
"""A flux's error over the densities', at most. The energy of a front's error is large anyway."""
_CONDUCTIVE = 1e3
"""A cell that conducts still better than the mean is flat, and its estimate is round-off."""
_MEAN_RATE = 0.01
"""Of the mean flux so far. A flux that has died down below that is measured against it."""


class Hopeless(Exception):
    """A pass is cut short, on all ranks. The message is a clause that says why."""


_MISSED = "a coefficient has a feature that is narrower than the cells"
_FAILING = "many steps have failed, on a mesh that is far too coarse"


@dataclass(frozen=True)
class Findings:
    """`shares` has, for some measures of the error, each cell's part in it, in the layout's order.

    error: the estimate of the densities' error in L¹, from this pass alone.
    drift: that in L², with what has built up over time.
    missed: the share of a coefficient that the quadrature misses.
    rough: whether a diffusivity jumps with a density, or has a pole.
    sharp: whether a density ends in a sharp front at an output time, and A depends on one.
    axes: for rectangles and bricks, how each cell's part divides among its axes, as (cell, axis).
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
        """What the error in the energy would make of a flux's."""
        return _FLUX * float(np.sum(self.shares.get("fluxes", 0.0)))

    @property
    def at_probes(self) -> float:
        """The largest error in a cell with a probe, relative to the mean density."""
        return float(np.max(self.shares.get("probes", 0.0)))

    @property
    def roughly(self) -> float:
        """The error in space of what the user reads, to within a factor of ten or so."""
        return max(self.own(of_flux=True), self.missed, self.drift)

    def own(self, *, of_flux: bool) -> float:
        """The estimate for a flux, or for any other quantity."""
        if not of_flux:
            return self.error
        return max(self.error, min(self.of_fluxes, _STEEPEST * self.error))


class Survey(Resolution):
    """It compares the densities with the `earlier` pass's. If it `fails_fast`, it raises `Hopeless`
    where going on would be a waste.

    gaps: by species, the largest distance in L¹ from the earlier pass, at the end and at the
        output times that it has kept.
    """

    stride = 4

    def __init__(self, scene: ObservedRun, earlier: Earlier | None, *, fails_fast: bool) -> None:
        super().__init__(scene)
        own, time, output = scene.discretization, self._integrator.time, scene.output
        self._earlier, self._fails_fast, self._basis = earlier, fails_fast, own.basis
        self._sharp = self._absorbing = False
        self._is_nonlinear = any(
            On.STATE in root.depends for root in own.inventory.diffusive[0].roots
        )
        self._has_bricks = not own.basis.mesh.ufl_cell().is_simplex
        self._by_axis = np.zeros((own.basis.owned, len(self._species), own.basis.dimension))
        self._N, self._steady = own.problem.model.size, time.control == "steady"
        # By cell and species, with units: they are relative to the sizes in the whole run.
        self._shares = {name: np.zeros((own.basis.owned, len(self._species))) for name in _POWERS}
        self.gaps, self._contents = np.zeros(self._N), np.zeros(len(self._species))
        self._history: History | None = None
        self._largest = np.zeros(len(self._species))
        self._reach = np.zeros(len(own.problem.variables))
        self._times: list[float] = []
        self._samples = Samples(own.basis.degree, [], [])
        stops = output_times(output, 0, self._integrator.end)[:-1] * (not self._steady)
        count = int(np.clip(_KEPT[0] / own.basis.unknowns(own.equations.size), *_KEPT[1:]))
        self._sampled = _some(stops, count)
        sampler = probe_sampler(output, own.basis)
        self._probed = sampler.cells if sampler else np.zeros(0, int)
        self._moduli = Functionals(own, output.integrals, moduli=True) if output.integrals else None
        self._integrals, self._missed = np.zeros(len(output.integrals)), 0.0
        for _, found in subdivisions(own.inventory, own.basis, time.end):
            if found.rough and found.missed > found.doubt:
                self._missed = max(self._missed, found.missed)
                self._shares["data"][np.unique(found.pieces.cells)] += found.missed

    def step(self, history: History) -> None:
        state, self._history = history.state, history
        self._contents = np.maximum(self._contents, np.abs(state.mass))
        self._reach = np.maximum(self._reach, state.extras.get(REACH, 0.0))
        super().step(history)
        failed = history.statistics["newton_failures"] >= _FAILURES and (
            self._error() > _LOST or self._integrator.selector.objection(state)
        )
        if self._fails_fast and (failed or self._missed > NOTABLE):
            raise Hopeless(_MISSED if self._missed > NOTABLE else _FAILING)

    def output(self, history: History) -> None:
        super().output(history)
        state = history.state
        if self._moduli:
            self._integrals = np.fmax(self._integrals, self._moduli(state.instant, state.W))
        if state.time:
            self._times.append(state.time)
            self._sharp |= self._is_nonlinear and self._has_front(state)
            lowest = self._integrator.sizes.walls.range(state.instant)[0]
            self._absorbing |= bool((lowest[self._discretization.equations.bounded] <= 0).any())
            self._note("outputs", "fluxes", np.maximum, 1.0)
            self._compare(state, state.time, keep=state.time in self._sampled)

    def findings(self) -> Findings:
        """It also serves for a pass that has failed."""
        assert self._history
        history, comm = self._history, self._basis.comm
        if not self._times or self._times[-1] != history.state.time:
            self._estimate(history)
            self._note("outputs", "fluxes", np.maximum, 1.0)
        sizes = self._sizes(history.state)
        shares = [(own / sizes ** _POWERS[name]).max(axis=1) for name, own in self._shares.items()]
        table = self._basis.gathered(np.column_stack(shares))
        return Findings(
            dict(zip(self._shares, np.nan_to_num(table.T, posinf=0), strict=True)),
            comm.bcast(float((self._largest / sizes)[: self._N].max())),
            self._missed,
            max(self.memory["errors"]),
            bool(self._discretization.rough.terms),
            self._sharp,
            self._basis.gathered((self._by_axis / sizes[:, None]).sum(axis=1)),
            self._absorbing,
        )

    def conclude(self, result: Result) -> tuple[Reading, Samples]:
        """Once the pass is whole."""
        assert self._history
        history, N = self._history, self._N
        state, scales = history.state, history.state.scales
        self._compare(state, np.inf, keep=True)
        norms, fed = self._sizes(state)[:N], FED * scales.fed(state.time)
        self.gaps /= norms
        inflows = np.abs([result.balance[f"inflow_{name}"] for name in self._species[:N]])
        mean = (inflows[:, 1:] / result.balance["t"][1:])[
            :, np.isin(result.balance["t"][1:], self._times)
        ]
        # Drift and diffusion may cancel to a true current that is far smaller than either.
        least = ROUND_OFF / scales.diffusion_times[:N]
        if not self._discretization.equations.fields:
            least = np.maximum(FED / scales.diffusion_times[:N], NEGLIGIBLE / state.time)
        rates = np.maximum(_MEAN_RATE * mean.max(axis=1), least * norms)
        peaks = np.where(
            history.record > ABSENT, np.maximum(history.record, fed / NEGLIGIBLE), np.inf
        )
        large = Magnitudes(norms, peaks, self._integrals, rates, self._reach)
        stops = self._integrator.time.stop is not None and not self._steady
        reading = read(result, self._times, large, last_only=self._steady, stops=stops)
        return reading, self._samples

    def _warn(self, time: float, species: int, error: float, *, earlier: bool) -> None:
        """The passes judge the mesh."""

    def _error(self) -> float:
        return float(self._present.max()) if self.memory["time"] else 0.0

    def _estimate(self, history: History) -> None:
        state, before, volumes = history.state, self.memory["time"], self._discretization.volumes
        super()._estimate(history)
        contents = total(self._basis.comm, np.sqrt(self._squares * volumes[:, None]).sum(axis=0))
        self._contents = np.maximum(self._contents, contents)
        squares = self._by_cell
        self._in_cells = np.sqrt(squares * volumes[:, None])
        if self._has_bricks:
            by_axis = self._in_cells[..., None] * self._split_by_axis(state)
            self._by_axis += (state.time - before) * by_axis
        # A flux has about the square of the error in the energy.
        conductivity = state.scales.conductivity / state.scales.diffusivity
        widths = self._basis.diameters[: self._basis.owned, None] / state.scales.length
        self._energies = (
            squares
            * np.minimum(conductivity, _CONDUCTIVE)
            / widths**2
            * self._discretization.volume
        )
        if not self._steady:
            self._note("mean", "energy", np.add, (state.time - before) / self._integrator.end)

    def _note(self, plain: str, energy: str, join: np.ufunc, weight: float) -> None:
        shares = self._shares
        join(shares[plain], weight * self._in_cells, out=shares[plain])
        join(shares[energy], weight * self._energies, out=shares[energy])
        if plain == "outputs":
            errors = total(self._basis.comm, self._in_cells.sum(axis=0))
            self._largest, cells = np.maximum(self._largest, errors), self._probed
            means = self._in_cells[cells] / self._discretization.volumes[cells, None]
            np.maximum.at(shares["probes"], cells, means * self._discretization.volume)

    def _sizes(self, state: State) -> np.ndarray:
        """By species and field, the largest ∫|ρ| so far. It is infinite for what is absent."""
        scales = state.scales
        floors = FED * scales.fed(state.time) + NEGLIGIBLE * scales.density * ~scales.stored
        present = self._contents > ABSENT * self._discretization.volume
        return np.where(present, self._contents + floors * self._discretization.volume, np.inf)

    def _compare(self, state: State, time: float, *, keep: bool) -> None:
        if keep:
            self._samples.times.append(time)
            self._samples.W.append(self._basis.gathered(state.W))
        if self._earlier and time in self._earlier.samples.times:
            distances = self._earlier.distances(self._discretization, state, time)
            self.gaps = np.maximum(self.gaps, distances[: self._N])

    def _split_by_axis(self, state: State) -> np.ndarray:
        """As (cell, species, axis of the reference cell), the shares of a brick's error.

        The first mode that is left out along an axis is extrapolated from the highest one.
        """
        basis = self._basis
        p, d = basis.degree, basis.dimension
        # In the edge scheme most of the error is that of u(w), at a front or an absorbing wall.
        coefficients = state.W if state.scheme == EDGE else self._discretization.stored(state.U)
        modes = coefficients[: basis.owned] ** 2
        modes = modes.reshape(*modes.shape[:2], *[p + 1] * d)
        others = tuple(range(2, d + 1))
        highest = np.stack([modes.take(p, 2 + axis).sum(axis=others) for axis in range(d)], -1)
        highest = (highest / highest.max(axis=2, keepdims=True)) ** ((p + 1) / p / 2)
        return np.nan_to_num(highest / highest.sum(axis=2, keepdims=True), nan=1 / d)


def _some(times: list[float], count: int) -> set[float]:
    """Evenly spread, and denser at first, when the densities are at their sharpest."""
    if len(times) <= count:
        return set(times)
    places = [spaced(1, len(times), count // 2) for spaced in (np.linspace, np.geomspace)]
    return {times[round(place) - 1] for place in np.concatenate(places)}
