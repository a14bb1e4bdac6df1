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
from ...formulas.instant import NO_VARIABLES, Instant
from ...formulas.symbolic import Data
from ...mesh.domain import as_domain
from ...newton.options import Solver
from ...physics.problem import Problem
from ...physics.scales.upper_bounds import without_upper_bounds
from ...physics.space import Space
from ...physics.variables.border import REACH
from ...physics.variables.effect import LARGEST_MAGNITUDES
from ...results.files import files
from ...results.files.options import Output
from ...run import Run, prepared, require_kinds
from ...stepping.options import Time
from ..accuracy.request import is_cut, requested_accuracy
from ..accuracy.storage import Pass
from ..meshing.held import HeldMesh, Setup
from .diagram import POINTS, STATES, Diagram, Recorder
from .equations import SteadyEquations
from .explorer import Explorer
from .family import Family, Lost
from .member import Unknowns
from .meshes import on_chosen_meshes
from .walker import SteadyPoint, Walker

MOST_BRANCHES = 16
"""How many branches are followed by default."""
_DIED_OUT = 1e-6
"""A species below this share of its size in the run's `Extent` is gone, and keeps that size."""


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
    return explore(
        setup=lambda value: (problem(value), integrals or {}),
        ends=(start, end),
        space=space or Space(),
        solver=solver or Solver(),
        most_branches=most,
        directory=directory,
        overwrite=overwrite,
    )


def explore(
    setup: Setup[float],
    ends: tuple[float, float],
    space: Space,
    solver: Solver,
    most_branches: int,
    directory: str | PathLike[str] | None,
    overwrite: bool,
    name: str = "parameter",
    case: Callable[[float], str] | None = None,
    warnings: Sequence[str] = (),
) -> Diagram:
    """Follow the branches of a setup between these ends. All ranks must call it together.

    `name` is the parameter's in the picture. `case` gives the text of the case file for a value,
    and `warnings` were given while that file was read. The rest is as for `branches`.
    """
    ends = validation.number("The start", ends[0]), validation.number("The end", ends[1])
    if ends[0] == ends[1]:
        raise InputError(f"The parameter is {ends[0]:g} already. Choose another end.")
    validation.integer("The number of branches", most_branches, 1)
    path = None if directory is None else Path(directory)
    first, integrals = setup(ends[0])
    require_kinds(first, space, solver, Output(integrals=integrals))
    if first.convolutions:
        raise InputError(
            "branches takes no convolutions, since it needs the whole Jacobian as a matrix. Use "
            "stability for a uniform state, or run to a steady state."
        )
    if first.surfaces:
        raise InputError("branches takes no surfaces. Scan the parameter with steady states.")
    if path:
        on_root(as_domain(first.domain).comm, lambda: files.require_free(path / POINTS, overwrite))
    trace = partial(
        _trace,
        ends=ends,
        solver=solver,
        most_branches=most_branches,
        path=path,
        name=name,
        case=case,
        warnings=warnings,
    )
    # An interruption inside SLEPc would come back as an error of its own.
    with signals.deferred():
        if requested_accuracy(first, space):
            return on_chosen_meshes(setup, first, ends, space, solver, trace, warnings)
        if is_cut(first):
            setup = HeldMesh.first(first, space).holding(setup)
        diagram, _ = trace(setup, space, None)
        return diagram


def _trace(
    setup: Setup[float],
    space: Space,
    mesh: Pass | None,
    *,
    ends: tuple[float, float],
    solver: Solver,
    most_branches: int,
    path: Path | None,
    name: str,
    case: Callable[[float], str] | None,
    warnings: Sequence[str],
) -> tuple[Diagram, np.ndarray]:
    """Compute the diagram on the setup's own mesh, and each cell's largest share of the error.

    `mesh` is the record of that mesh if the solver chose it, to be stored with each state.
    """
    problem, integrals = setup(ends[0])
    time = Time(control="steady")
    with prepared(without_upper_bounds(problem), time, space, solver, Output(), warnings) as run:
        basis = run.discretization.basis
        run.complete()
        walker, first_point = _start_of_branch(run, setup, integrals, ends)
        if path:
            on_root(basis.comm, lambda: _remove_earlier_states(path))
        try:
            with Progress(basis.comm, shown=path is not None) as progress:
                recorder = Recorder(walker, path, case, mesh, progress)
                Explorer(walker, recorder, most_branches).explore(first_point)
        except Interrupted as interruption:
            kept = f" The points so far are in {path}." if path else ""
            interruption.args = (f"Interrupted.{kept}",)
            raise
        walker.steady.close()
        diagram = recorder.diagram()
        if path:
            from ...results.plots.diagram import draw  # Matplotlib is slow to import.

            species, picture = problem.model.species, path / "branches.png"
            on_root(
                basis.comm, lambda: draw(diagram.points, diagram.special, species, name, picture)
            )
        return diagram, basis.gathered(recorder.errors)


def _start_of_branch(
    run: Run, setup: Setup[float], integrals: Mapping[str, Data], ends: tuple[float, float]
) -> tuple[Walker, SteadyPoint]:
    """Make the walker, and the first point from the steady state that the run has reached."""
    state = run.history.state
    try:
        family = _family(run, setup, integrals, ends)
        start = Unknowns(family.first.operator.coordinates(state.start), state.instant.variables)
        steady = SteadyEquations(family, start)
        guess = steady.vector(start, share=0)
        walker = Walker(steady, guess)
        z, tangent = walker.corrected(guess, normal=walker.along_parameter)
        return walker, walker.point(z, tangent, neighbour=None)
    except Lost as reason:
        raise SolveError(f"The steady state at {ends[0]:g} cannot be followed: {reason}.") from None


def _family(
    run: Run, setup: Setup[float], integrals: Mapping[str, Data], ends: tuple[float, float]
) -> Family:
    """Make the family of problems, with the scales and the scheme for the run's steady state."""
    integrator, state = run.integrator, run.history.state
    extent = integrator.sizes.extent.density
    sizes = np.where(state.peaks < _DIED_OUT * extent, extent, state.scales.density)
    scales = integrator.sizes.find_scales(sizes, Instant(state.time, state.instant.variables))
    scheme = integrator.schemes[integrator.selector.scheme_of_branches(state)]
    if run.discretization.domain.periodic:
        notices.warn(
            "On a periodic domain a pattern can be shifted, so it has a neutral mode, and its "
            "branch may be lost. Walls without flux on half the period give the same patterns."
        )
    variable_sizes = np.maximum(
        state.extras.get(LARGEST_MAGNITUDES, NO_VARIABLES), state.extras.get(REACH, NO_VARIABLES)
    )
    return Family(
        setup,
        ends,
        first=run.discretization,
        integrals=integrals,
        scales=scales,
        variable_units=np.where(variable_sizes, variable_sizes, 1),
        scheme=scheme,
    )


def _remove_earlier_states(path: Path) -> None:
    """Remove the states of the diagram that is being replaced, if there is one."""
    if (path / POINTS).exists():
        shutil.rmtree(path / STATES, ignore_errors=True)
