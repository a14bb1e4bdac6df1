"""The entry point for steady branches."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from ...base import notices, signals, validation
from ...base.errors import InputError, Interrupted, SolveError
from ...base.parallel import on_root
from ...base.progress import Progress
from ...base.thresholds import NEGLIGIBLE
from ...formulas.instant import NO_VARIABLES, Instant
from ...formulas.symbolic import Data
from ...mesh.domain import as_domain
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.scales.upper_bounds import without_upper_bounds
from ...physics.space import Space
from ...physics.variables.border import REACH
from ...physics.variables.effect import RECORD
from ...results.files import files
from ...results.files.options import Output
from ...run import Run, prepared, require_kinds
from ...stepping.options import Time
from ..accuracy.request import asked, is_cut
from ..accuracy.storage import Pass
from ..meshing.held import HeldMesh
from .diagram import POINTS, STATES, Diagram, Recorder
from .equations import SteadyEquations
from .explorer import Explorer
from .family import Family, Lost, Setup
from .member import Unknowns
from .meshes import on_chosen_meshes
from .walker import Walker

MOST_BRANCHES = 16


def branches(
    problem: Callable[[float], Problem],
    start: float,
    end: float,
    *,
    space: Space | None = None,
    solver: Solver | None = None,
    most: int = MOST_BRANCHES,
    integrals: Mapping[str, Data] | None = None,
    directory: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Diagram:
    """Follow the steady state that `problem(start)` reaches, and the branches that leave it.

    The parameter stays between `start` and `end`. At `most` so many branches are followed. In
    `problem`, wrap the parameter in `ufl.variable`, so that its values compile nothing.
    """
    if not callable(problem):
        raise InputError(
            "branches needs a function that gives the Problem for a parameter's value."
        )
    options = space or Space(), solver or Solver(), most, directory, overwrite
    return explore(lambda value: (problem(value), integrals or {}), (start, end), *options)


def explore(
    setup: Setup,
    ends: tuple[float, float],
    space: Space,
    solver: Solver,
    most: int,
    directory: str | PathLike[str] | None,
    overwrite: bool,
    name: str = "parameter",
    case: Callable[[float], str] | None = None,
    warnings: Sequence[str] = (),
) -> Diagram:
    """`case` gives the text of the case file for a value, and `warnings` were given for it."""
    ends = validation.number("The start", ends[0]), validation.number("The end", ends[1])
    if ends[0] == ends[1]:
        raise InputError(f"The parameter is {ends[0]:g} already. Choose another end.")
    validation.integer("The number of branches", most, 1)
    path = None if directory is None else Path(directory)
    first, integrals = setup(ends[0])
    require_kinds(first, space, solver, Output(integrals=integrals))
    if path:
        on_root(as_domain(first.domain).comm, lambda: files.require_free(path / POINTS, overwrite))
    trace = partial(_trace, ends, solver, most, path, name, case, warnings)
    # An interruption inside SLEPc would come back as an error of its own.
    with signals.deferred():
        if asked(first, space):
            return on_chosen_meshes(setup, first, ends, space, solver, trace, warnings)
        if is_cut(first):
            mesh = HeldMesh.first(first, space)
            return trace(lambda value: mesh(*setup(value)), space, None)[0]
        return trace(setup, space, None)[0]


def _trace(
    ends: tuple[float, float],
    solver: Solver,
    most: int,
    path: Path | None,
    name: str,
    case: Callable[[float], str] | None,
    warnings: Sequence[str],
    setup: Setup,
    space: Space,
    mesh: Pass | None,
) -> tuple[Diagram, np.ndarray]:
    """With each cell's largest share of the error. `mesh` is stored with each state."""
    options = Time(control="steady"), space, solver, Output(), warnings
    problem, integrals = setup(ends[0])
    with prepared(without_upper_bounds(problem), *options) as run:
        comm = run.discretization.basis.comm
        run.complete()
        try:
            family, start = _family(run, setup, integrals, ends)
            steady = SteadyEquations(family, start)
            guess = steady.vector(start, 0)
            walker = Walker(steady, guess)
            first = walker.point(*walker.corrected(guess, walker.along_parameter), None)
        except Lost as reason:
            raise SolveError(
                f"The steady state at {ends[0]:g} cannot be followed: {reason}."
            ) from None
        if path:
            on_root(comm, lambda: _clear(path))
        try:
            with Progress(comm, shown=path is not None) as progress:
                recorder = Recorder(walker, path, case, mesh, progress)
                Explorer(walker, recorder, most).explore(first)
        except Interrupted as stop:
            stop.args = ("Interrupted." + f" The points so far are in {path}." * bool(path),)
            raise
        steady.close()
        diagram = recorder.diagram()
        if path:
            from ...results.plots.diagram import draw  # Matplotlib is slow to import

            given = diagram.points, diagram.special, problem.model.species, name
            on_root(comm, lambda: draw(*given, path / "branches.png"))
        return diagram, run.discretization.basis.gathered(recorder.errors)


def _clear(path: Path) -> None:
    """The states of the diagram that is being replaced."""
    if (path / POINTS).exists():
        shutil.rmtree(path / STATES, ignore_errors=True)


def _family(
    run: Run, setup: Setup, integrals: Mapping[str, Data], ends: tuple[float, float]
) -> tuple[Family, Unknowns]:
    first, integrator = run.discretization, run.integrator
    state, sizes = run.history.state, integrator.sizes
    gone = state.peaks < NEGLIGIBLE**2 * sizes.extent.density
    density = np.where(gone, sizes.extent.density, state.scales.density)
    scales = sizes.find_scales(density, Instant(state.time, state.instant.variables))
    scheme = integrator.schemes[integrator.selector.scheme_of_branches(state)]
    if first.domain.periodic:
        notices.warn(
            "On a periodic domain a pattern can be shifted, so it has a neutral mode, and its "
            "branch may be lost. Walls without flux on half the period give the same patterns."
        )
    reach = np.maximum(
        state.extras.get(RECORD, NO_VARIABLES), state.extras.get(REACH, NO_VARIABLES)
    )
    family = Family(setup, ends, first, integrals, scales, np.where(reach, reach, 1), scheme)
    return family, Unknowns(family.first.operator.coordinates(state.start), state.instant.variables)
