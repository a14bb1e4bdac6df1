"""Checking a problem without taking a step."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, field, replace

import numpy as np

from ...base import memory, notices
from ...base.errors import concerning
from ...base.parallel import collective
from ...newton.options import Solver
from ...physics.data.checks import check_data
from ...physics.discretization import memory_needed
from ...physics.fields.checks import field_warnings
from ...physics.fields.term import floating_fields
from ...physics.measuring.functionals import Functionals
from ...physics.measuring.rule_values import RuleEvaluator
from ...physics.problem import Problem
from ...physics.scales.sizes import Sizes
from ...physics.scales.upper_bounds import discretize_with_bounds, kept_bounds
from ...physics.space import Space
from ...results.files.options import Output, output_times, probe_sampler
from ...stepping.method import Method
from ...stepping.options import Time
from ...stepping.stopping import Stopping
from ..meshing.held import with_faces
from .hypotheses import ModelReport, sample_model


@dataclass(frozen=True)
class Inspection:
    """`memory` estimates the bytes of all ranks. `model.dangers` has those of the data too.

    `upper_bounds` are those that the solver has found, by species.
    """

    cells: int
    unknowns: int
    memory: float
    touches_edge: bool
    model: ModelReport
    _: KW_ONLY
    upper_bounds: Mapping[str, float] = field(default_factory=dict)

    def __str__(self) -> str:
        size = f"{self.cells} cells, {self.unknowns} unknowns, about {self.memory / 1e9:.2g} GB"
        edge = "A density starts at a bound, such as 0, which the solver handles.\n"
        bounds = "".join(
            f"The model keeps '{name}' below {level:g}, and so does the solver.\n"
            for name, level in self.upper_bounds.items()
        )
        return f"{size} of memory.\n{bounds}{edge * self.touches_edge}{self.model}"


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
    end, output = time.end, output or Output()
    problem, time, output = with_faces(problem, time, space or Space(), output)
    with notices.keeping([]) as warnings:
        discretization = discretize_with_bounds(
            problem, space or Space(), explicit=time.explicit is not False
        )
        check_data(discretization.inventory, discretization.basis, end)
        sizes = Sizes(discretization, end or 1.0)
        with closing(Method(discretization, sizes, time, Solver())) as method:
            if discretization.variables:
                RuleEvaluator(discretization, discretization.variables)
            if time.stop is not None:
                Stopping(discretization, method, time)
            if len(floating_fields(discretization)):  # the fields at t = 0 show a net charge
                method.begin()
            explicit = method.integrator.time.explicit is True
    basis, extent, species = discretization.basis, sizes.extent, problem.model.size
    with concerning("output"):
        output_times(output, 0, end or 1.0)
        probe_sampler(output, basis)
        if output.integrals:
            Functionals(discretization, output.integrals)
    on_walls = sizes.walls.range(discretization.initial_instant)[0]
    lowest = np.minimum(discretization.initial.lowest, on_walls)[:species]
    equations, density = discretization.equations, extent.density[:species]
    given = equations.fields.at_rest(), density, np.array([lowest, density]), equations.x
    first = basis.cells[basis.mesh.topology.original_cell_index[: basis.owned] == 0]
    with collective(basis.comm):
        reports = [sample_model(*given, basis.points(first)) for _ in first]
    (report,) = basis.comm.allreduce(reports)
    return Inspection(
        cells=basis.cell_map.size_global,
        unknowns=basis.unknowns(equations.size),
        memory=memory_needed(basis, equations.size, explicit=explicit)
        + basis.comm.size * memory.LIBRARIES,
        touches_edge=extent.touches_edge,
        upper_bounds=kept_bounds(discretization.problem.model),
        model=replace(
            report,
            dangers=(*report.dangers, *field_warnings(discretization, sizes.nominal), *warnings),
        ),
    )
