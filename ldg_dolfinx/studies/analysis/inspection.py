"""Checking a problem without taking a step."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from ...base import memory, notices
from ...base.errors import concerning
from ...base.parallel import collective
from ...newton.options import Solver
from ...physics.discretization import Discretization, memory_needed
from ...physics.fields.checks import field_warnings
from ...physics.fields.term import floating_fields
from ...physics.measuring.rule_values import RuleEvaluator
from ...physics.measuring.with_surfaces import IntegralValues
from ...physics.problem import Problem
from ...physics.scales.sizes import Sizes
from ...physics.scales.upper_bounds import discretize_with_bounds, kept_bounds
from ...physics.space import Space
from ...results.files.options import Output, output_times, probe_sampler
from ...stepping.method import Method
from ...stepping.options import Time
from ...stepping.stopping import Stopping
from ...stepping.surface import SurfaceStepping
from ..meshing.held import on_solvers_mesh
from .hypotheses import ModelReport, sample_model
from .model_warnings import model_warnings
from .statement import equation_of


@dataclass(frozen=True)
class Inspection:
    """What is known of a problem before its first step.

    memory: an estimate of the bytes that all ranks need together.
    touches_edge: whether a density starts at a bound.
    model: what sampling the model has found. Its `dangers` include those of the data.
    upper_bounds: by species, those that the solver has found.
    equation: the equation, with the terms that the problem has.
    outside_proof: a sentence, if the problem has terms that the paper's proof does not cover.
    """

    cells: int
    unknowns: int
    memory: float
    touches_edge: bool
    model: ModelReport
    _: KW_ONLY
    upper_bounds: Mapping[str, float] = field(default_factory=dict)
    equation: str = ""
    outside_proof: str = ""

    def __str__(self) -> str:
        size = f"{self.cells} cells, {self.unknowns} unknowns, about {self.memory / 1e9:.2g} GB"
        lines = [f"{size} of memory."]
        for name, bound in self.upper_bounds.items():
            lines.append(f"The model keeps '{name}' below {bound:g}, and so does the solver.")
        if self.touches_edge:
            lines.append("A density starts at a bound, such as 0, which the solver handles.")
        of_model = (
            [*self.model.lines_on_dangers(), self.outside_proof]
            if self.outside_proof
            else [str(self.model)]
        )
        return "\n".join(filter(None, [*lines, self.equation, *of_model]))


def check_problem(
    problem: Problem,
    time: Time | float,
    *,
    space: Space | None = None,
    output: Output | None = None,
) -> Inspection:
    """Raise what `solve` would for this input, and sample the model in one cell of the mesh.

    If the solver is to choose the mesh, the sizes are those of a first one.
    """
    time = time if isinstance(time, Time) else Time(time)
    space = space or Space()
    problem, time, output = on_solvers_mesh(problem, time, space, output or Output())
    with notices.keeping([]) as warnings:
        discretization = discretize_with_bounds(problem, space, explicit=time.explicit is not False)
        discretization.check_data(time.end)
        sizes = Sizes(discretization, time.end or 1.0)
        with closing(Method(discretization, sizes, time, Solver())) as method:
            _check_stepping(discretization, method, time)
            is_checked = method.entropy_check.highest_order > 0
            is_explicit = method.integrator.time.explicit is True
    _check_output(discretization, output, time.end or 1.0)
    report = _sample_in_first_cell(discretization, sizes, problem.model.size)

    basis, components = discretization.basis, discretization.equations.size
    memory_of_run = memory_needed(basis, components, explicit=is_explicit)
    dangers = (
        *report.dangers,
        *_dangers_on_surface(method.integrator.surface),
        *field_warnings(discretization, sizes.nominal),
        *warnings,
    )
    return Inspection(
        cells=basis.cell_map.size_global,
        unknowns=discretization.unknowns,
        memory=memory_of_run + basis.comm.size * memory.BYTES_PER_RANK,
        touches_edge=sizes.extent.touches_edge,
        upper_bounds=kept_bounds(discretization.problem.model),
        model=replace(report, dangers=dangers),
        equation=equation_of(discretization),
        outside_proof=_outside_proof(discretization, is_checked=is_checked),
    )


def _dangers_on_surface(surface: SurfaceStepping | None) -> list[str]:
    """Sample the laws of any surfaces, together with the fluxes that they give the bulk."""
    if surface is None:
        return []
    on_skin = surface.on_skin
    equations, basis = on_skin.equations, on_skin.basis
    span = np.array([on_skin.initial.lowest[: equations.size], surface.sizes.extent.density])
    place = basis.points(basis.cells[:1])
    with np.errstate(all="ignore"):
        dangers = model_warnings(on_skin.problem.model, span, equations.x, place)
    return [f"On the surface, rho is ({', '.join(equations.names)}). {text}" for text in dangers]


def _outside_proof(discretization: Discretization, *, is_checked: bool) -> str:
    """Say what becomes of the entropy if the paper's proof does not cover the problem."""
    if discretization.equations.energies:
        verdict = "The run checks that" if is_checked else "No free energy is known for which"
        ending = "the free energy falls" if is_checked else "a decay could be checked"
        return f"The paper's proof does not cover a gradient flow. {verdict} {ending}."
    if discretization.surface:
        return "The paper's proof does not cover species on a surface."
    return "The paper's proof does not cover convolutions." if discretization.convolver else ""


def _check_stepping(discretization: Discretization, method: Method, time: Time) -> None:
    """Make what a run would make for its steps, for the sake of the errors that this raises."""
    if discretization.variables:
        RuleEvaluator(discretization, discretization.variables)
    if time.stop is not None:
        Stopping(discretization, method, time)
    # The state at t = 0 shows a net charge, and a gradient flow that is ill-posed.
    if len(floating_fields(discretization)) or discretization.equations.energies:
        method.begin()


def _check_output(discretization: Discretization, output: Output, end: float) -> None:
    """Make what a run would make for its output, for the sake of the errors that this raises."""
    with concerning("output"):
        output_times(output, 0, end)
        probe_sampler(output, discretization)
        IntegralValues(discretization, output.integrals)


def _sample_in_first_cell(
    discretization: Discretization, sizes: Sizes, species: int
) -> ModelReport:
    """Sample the model without its fields, on the rank that owns the mesh's first cell.

    All ranks must call it together, and all get the report.
    """
    basis, equations = discretization.basis, discretization.equations
    lowest_on_walls = sizes.walls.range(discretization.initial_instant)[0]
    lowest = np.minimum(discretization.initial.lowest, lowest_on_walls)[:species]
    density = sizes.extent.density[:species]
    span = np.array([lowest, density])
    model = equations.fields.at_rest()
    if equations.energies:  # Its diffusion has been judged together with its energies.
        model = replace(model, diffusion=np.zeros((species, species)), coercivity=None)
    first_cell = basis.cells[basis.mesh.topology.original_cell_index[: basis.owned] == 0]
    reports = []
    with collective(basis.comm):
        if len(first_cell):
            place = basis.points(first_cell)
            reports.append(sample_model(model, density, span, equations.x, place))
    (report,) = basis.comm.allreduce(reports)
    return report
