"""What a solve returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from ..base.errors import InputError
from ..base.parallel import on_root
from ..formulas.symbolic import Expr
from ..mesh.spaces.points import inverse
from ..physics.discretization import Discretization
from ..physics.interfaces.state import State
from ..physics.measuring import exact_errors
from ..physics.measuring.with_surfaces import PointValues
from .files.frames import Frames, frames_of, grid_of_bulk, grid_of_surface
from .files.options import index_of_time
from .observers.kept_outputs import MOST_BYTES, KeptOutput
from .plots import notebook

if TYPE_CHECKING:
    from PIL.Image import Image

type Columns = dict[str, np.ndarray]
"""A table, as its columns by name."""


class Result:
    """The solution at `time`, and the record of the run up to there.

    The properties and methods communicate, so all ranks must use them together.

    status: "finished", "failed", or "running" in a callback.
    steady: whether the run stopped because nothing changed any more.
    stopped: whether it ended because the time's `stop` held.
    statistics: counts of steps, iterations and rejected steps.
    seconds: the wall time of the "setup" and of the "solve".
    resolution: by species, the largest estimate of the relative L² error in space at an output.
        It leaves out errors that the model amplifies. A run with an accuracy sees those too.
    warnings: the texts of those that the run gave.
    accuracy: if the solver chose the mesh, the error that was "asked" for, the "estimated" one and
        the number of "passes". `problem` is then on the last mesh. If no two passes can agree point
        by point, "resolved" is the error without what has built up over time.
    """

    def __init__(
        self,
        discretization: Discretization,
        state: State,
        outputs: Sequence[KeptOutput],
        find_ldg_unknowns: Callable[..., list[np.ndarray]],
        read_table: Callable[[str], Columns],
        *,
        status: str,
        steady: bool,
        stopped: bool,
        statistics: dict[str, int],
        seconds: dict[str, float],
        resolution: dict[str, float],
        warnings: list[str],
    ) -> None:
        """Nothing is computed until it is asked for.

        outputs: the output times that the run has kept so far.
        find_ldg_unknowns: it is `Method.results`.
        read_table: gives the table of a name, up to this state.
        """
        self._discretization = discretization
        self._equations = discretization.equations
        self._basis = discretization.basis
        self._state = state
        self._kept = outputs  # The run may add later ones.
        self._find_ldg_unknowns = find_ldg_unknowns
        self._read_table = read_table
        self.problem = discretization.problem
        self.time = state.time
        self.unknowns = discretization.unknowns
        self.status = status
        self.steady = steady
        self.stopped = stopped
        self.statistics = statistics
        self.seconds = seconds
        self.resolution = resolution
        self.warnings = warnings
        self.accuracy: dict[str, float] | None = None

    @cached_property
    def times(self) -> np.ndarray:
        """The output times that it holds, which end with its own `time`."""
        return np.array([output.instant.time for output in self._outputs])

    @cached_property
    def history(self) -> Columns:
        """The columns of history.csv."""
        return self._read_table("history")

    @cached_property
    def balance(self) -> Columns:
        """The columns of balance.csv."""
        return self._read_table("balance")

    @cached_property
    def probes(self) -> Columns:
        """The columns of probes.csv."""
        return self._read_table("probes")

    @cached_property
    def integrals(self) -> Columns:
        """The columns of integrals.csv."""
        return self._read_table("integrals")

    @cached_property
    def fluxes(self) -> Columns:
        """The columns of fluxes.csv."""
        return self._read_table("fluxes")

    @cached_property
    def variables(self) -> Columns:
        """The columns of variables.csv."""
        return self._read_table("variables")

    @cached_property
    def w(self) -> fem.Function:
        """The entropy variables, in a broken space of N components."""
        return self._of_species(self._equations.fields.driven(self._state.W), "w")

    @cached_property
    def fields(self) -> dict[str, fem.Function]:
        """The problem's fields and convolutions, by name."""
        # The fields follow the species among the unknowns.
        first = self.problem.model.size
        numbered = enumerate(self.problem.names[first:], start=first)
        return {name: self._basis.function(self._state.W[:, j], name) for j, name in numbered}

    @cached_property
    def density(self) -> Expr:
        """ρ = u(w), as a UFL vector. It is no polynomial: a projection would break its bounds."""
        unknowns = self._basis.function(self._state.W)
        return self._equations.shown(unknowns, self._state.instant)

    @cached_property
    def zeta(self) -> fem.Function:
        """−∇w, with N×d components."""
        return self._vectors("zeta")

    @cached_property
    def sigma(self) -> fem.Function:
        """−∇ρ, with N×d components."""
        return self._vectors("sigma")

    @cached_property
    def q(self) -> fem.Function:
        """The flux −A∇ρ, with N×d components."""
        return self._vectors("q")

    def sample(
        self, points: ArrayLike, time: float | None = None, *, fields: bool = False
    ) -> np.ndarray:
        """The densities at these points, as (points, species). `fields` adds their columns.

        `time` is one of the `times`, by default the last. The species of surfaces come last, and
        are 0 at a point that is not on their surface.
        """
        advice = "Choose one of `times`, or run with more outputs."
        if self.times[0] > 0:
            advice = (
                "A result holds no times from before a restart, and only its last one if all would "
                f"take more than {MOST_BYTES / 2**20:.0f} MiB. Give the run a folder, and read "
                "them with `open_results`."
            )
        output = self._outputs[index_of_time(self.times, time, advice)]
        sampler = PointValues(self._discretization, points)
        values = sampler(*output)
        return values if fields else values[:, np.isin(sampler.names, self.problem.all_species)]

    def plot(self, path: str | PathLike[str] | None = None, *, mesh: bool = False) -> "Image":
        """The picture of the densities, which a notebook shows. With a `path`, it is saved too.

        It is of the last time, or in 1D of the course of the run. With `mesh`, it has the cells.
        """
        picture = notebook.picture_of(self._frames(), steady=self.steady, mesh=mesh)
        if path is not None:
            on_root(self._basis.comm, lambda: notebook.save_picture(picture, Path(path)))
        return picture

    @cached_property
    def errors(self) -> dict[str, dict[str, float]]:
        """The errors "l2" of ρ and "gradient" of σ against the exact solution, by name."""
        if self.problem.exact is None:
            raise InputError("Errors need a problem with an exact solution.")
        state = self._state
        names = [*self.problem.model.species, *self._equations.fields.names]
        sigma = self._ldg_unknowns["sigma"]
        errors = exact_errors.errors(self._discretization, state.instant, state.W, sigma)
        errors = errors[:, : len(names)]
        if self._discretization.surface and state.surface:
            placement, on_skin = self._discretization.surface
            _, sigma, _ = self._find_ldg_unknowns(state, of_surface=True)
            of_surface = exact_errors.errors(
                on_skin, state.instant, state.surface.W, sigma, weighted=True
            )
            names += self.problem.surface_species
            errors = np.hstack([errors, of_surface[:, : placement.count]])
        l2, gradient = (dict(zip(names, row, strict=True)) for row in errors.tolist())
        return {"l2": l2, "gradient": gradient}

    def __repr__(self) -> str:
        return notebook.as_text(self._summary())

    def _repr_html_(self) -> str:
        return notebook.as_html(self._summary(), self.history, self._frames())

    def _frames(self) -> Frames:
        discretization, outputs = self._discretization, self._outputs
        frames = frames_of(grid_of_bulk(discretization), [(one.instant, one.W) for one in outputs])
        on_surface = [(one.instant, one.surface_W) for one in outputs if one.surface_W is not None]
        if on_surface:
            frames.surface = frames_of(grid_of_surface(discretization), on_surface)
        return frames

    @cached_property
    def _outputs(self) -> list[KeptOutput]:
        earlier = [output for output in self._kept if output.instant.time < self.time]
        return [*earlier, KeptOutput.of(self._state)]

    def _summary(self) -> dict[str, Any]:
        """The attributes, under the keys that they have in summary.json."""
        return vars(self) | {"steps": self.statistics["steps"]}

    def _vectors(self, name: str) -> fem.Function:
        """One of the `_ldg_unknowns`. On a curve or a surface it is turned to the axes of space."""
        basis, root = self._basis, self._discretization.root
        coefficients = self._ldg_unknowns[name]
        if root is not None and self._discretization.domain.is_manifold:
            L = np.moveaxis(basis.points(basis.cells).evaluate(root), -1, 1)
            to_space = L.mT if name == "q" else inverse(L)
            values = np.einsum("cilq,cqlk->cikq", basis.at_points(coefficients), to_space)
            coefficients = basis.project(basis.moments(values * basis.weights[:, None, None]))
        return self._of_species(coefficients, name)

    def _of_species(self, coefficients: np.ndarray, name: str) -> fem.Function:
        """The function of the species' coefficients, with the signs of the user's densities.

        `coefficients` are as (cell, species or field, …, basis function).
        """
        by_species = np.moveaxis(coefficients[:, : self.problem.model.size], 1, -1)
        oriented = np.moveaxis(self._equations.origins.oriented_values(by_species), -1, 1)
        return self._basis.function(oriented, name)

    @cached_property
    def _ldg_unknowns(self) -> dict[str, np.ndarray]:
        """The coefficients of the unknowns that the LDG method has besides w."""
        zeta, sigma, q = self._find_ldg_unknowns(self._state)
        return {"zeta": zeta, "sigma": sigma, "q": q}
