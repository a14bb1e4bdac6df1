"""The model and the data of all of a problem's surfaces together, with the bulk's traces."""

from collections.abc import Callable, Mapping
from itertools import accumulate

import numpy as np
import ufl
from scipy.linalg import block_diag

from ...base import validation
from ...base.errors import InputError, concerning
from ...formulas.symbolic import Data, Expr, entries, evaluate, tensor
from ...models.bounds import Shifted
from ...models.entropy import Parts
from ...models.model import Model
from ...models.origins import Origins
from ..problem import Problem
from ..walls.forms import Wall
from .options import Surface


class _WithTraces(Shifted):
    """The bounds of the surfaces' species and of the traces. The traces have no entropy."""

    def __init__(self, models: list[Model]) -> None:
        super().__init__(*(model.entropy for model in models))
        self.origins = Origins(
            [offset for model in models for offset in model.origins.offsets],
            [sign for model in models for sign in model.origins.signs],
        )

    def s(self, parts: Parts) -> Expr:
        return sum(summand.entropy.s(summand.parts_in(parts)) for summand in self.summands[:-1])


class SurfaceLaws:
    """Writes the users' functions in terms of one state: the surfaces' species, then the traces.

    The states `rho` are the user's densities, and x and the normal are the bulk's.

    names, entropy: those of that state.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._count = len(problem.surface_species)
        ends = accumulate(surface.model.size for surface in problem.surfaces)
        self._tables = [
            (f"surface[{number}]", surface, slice(end - surface.model.size, end))
            for number, (surface, end) in enumerate(zip(problem.surfaces, ends, strict=True), 1)
        ]
        self.names = (*problem.surface_species, *problem.model.species)
        self.entropy = _WithTraces(
            [*(surface.model for surface in problem.surfaces), problem.model]
        )

    def diffusion(self, rho: Expr, x: Expr, t: Expr) -> Expr:
        """Return the matrix A. It is 0 for the traces, and on a point."""
        blocks = []
        for key, surface, own in self._tables:
            size = surface.model.size
            block = np.zeros((size, size), object)
            if surface.model.diffusion is not None:
                with concerning(f"{key}.diffusion"):
                    A = _matrix(surface.model.diffusion, size, self._arguments(rho, own, x, t))
                if len(x) > 1:
                    block[:] = [[A[i, j] for j in range(size)] for i in range(size)]
            blocks.append(block)
        of_traces = np.zeros((self._problem.model.size,) * 2, object)
        return ufl.as_matrix(block_diag(*blocks, of_traces).tolist())

    def reactions(self, rho: Expr, x: Expr, t: Expr) -> list[Expr]:
        """Return the reactions of the surfaces' species."""
        rates = []
        for key, surface, own in self._tables:
            reaction, size = surface.model.reaction, surface.model.size
            if reaction is None:
                rates += [ufl.zero()] * size
                continue
            with concerning(f"{key}.reaction"):
                arguments = self._arguments(rho, own, x, t)
                rates += entries(tensor("The reaction", reaction, (size,), **arguments))
        return rates

    def flux(self, wall: Wall, species: int, rho: Expr, t: Expr) -> Expr:
        """Return the flux of one of the bulk's species that a wall leaves to the surface."""
        equations = wall.equations
        bulk, surface = self._split(rho)
        name = f"The flux of '{equations.names[species]}'"
        arguments = {"x": equations.x, "t": t, "rho": bulk, "surface": surface}
        return tensor(name, wall.exchanged[species], (), **arguments, n=equations.normal)

    def integrand(self, name: str, data: Data, rho: Expr, x: Expr, t: Expr) -> Expr:
        """Trace a user's integrand, which messages call by this name."""
        bulk, surface = self._split(rho)
        return tensor(name, data, (), rho=bulk, surface=surface, x=x, t=t)

    def initial(self, x: Expr) -> list[Expr]:
        """Return the densities of the surfaces' species at t = 0."""

        def datum(surface: Surface) -> list[Expr]:
            if surface.initial is None:
                return _by_species("The exact solution", surface, surface.exact, x=x, t=ufl.zero())
            return _by_species("The initial datum", surface, surface.initial, x=x)

        return self._of_all("initial", datum)

    def exact(self, x: Expr, t: Expr) -> list[Expr]:
        return self._of_all(
            "exact", lambda one: _by_species("The exact solution", one, one.exact, x=x, t=t)
        )

    def source(self, x: Expr, t: Expr) -> list[Expr]:
        return self._of_all(
            "source",
            lambda one: _by_species("The source", one, one.source, optional=True, x=x, t=t),
        )

    def _of_all(self, key: str, trace: Callable[[Surface], list[Expr]]) -> list[Expr]:
        with concerning(key):
            return [entry for surface in self._problem.surfaces for entry in trace(surface)]

    def _split(self, rho: Expr) -> tuple[Expr, Expr]:
        """Return the traces, and the densities of the surfaces' species."""
        densities = entries(rho)
        return ufl.as_vector(densities[self._count :]), ufl.as_vector(densities[: self._count])

    def _arguments(self, rho: Expr, own: slice, x: Expr, t: Expr) -> dict[str, Expr]:
        bulk, surface = self._split(rho)
        of_table = ufl.as_vector(entries(rho)[own])
        return {"rho": of_table, "x": x, "t": t, "bulk": bulk, "surface": surface}


def _matrix(data: Data, size: int, arguments: Mapping[str, Expr]) -> Expr:
    """Trace a diffusion matrix. One expression is the diffusivity of each species."""
    name = "The diffusion matrix"
    value = evaluate(name, data, **arguments)
    is_single = not isinstance(value, list | tuple | np.ndarray) and not getattr(
        value, "ufl_shape", ()
    )
    if is_single:
        value = [[value if i == j else ufl.zero() for j in range(size)] for i in range(size)]
    return tensor(name, value, (size, size), **arguments)


def _by_species(
    name: str, surface: Surface, data: Data, *, optional: bool = False, **arguments: Expr
) -> list[Expr]:
    """Trace data with an entry for each species of a surface, unless those are `optional`."""
    species = surface.model.species
    value = evaluate(name, data, **arguments)
    if value is None:
        value = {}
    if isinstance(value, Mapping):
        for key in value:
            validation.one_of("species", key, species)
        for key in species:
            if not optional and key not in value:
                raise InputError(f"{name} has no entry for the species '{key}'. Add one.")
        value = [value.get(key, ufl.zero()) for key in species]
    return entries(tensor(name, value, (len(species),), **arguments))
