"""Checking a problem without taking a step."""

from dataclasses import dataclass

from .. import memory
from ..discrete.discretization import discretize, memory_needed
from ..edge.sizes import Sizes
from ..errors import concerning
from ..forms.space import Space
from ..output.options import Output, output_times, probe_sampler
from ..parallel import collective
from ..problem import Problem
from ..stepping.options import Time
from .hypotheses import ModelReport, sample_model


@dataclass(frozen=True)
class Inspection:
    """`memory` estimates the bytes of all ranks."""

    cells: int
    unknowns: int
    memory: float
    touches_edge: bool
    model: ModelReport

    def __str__(self) -> str:
        edge = "touch" if self.touches_edge else "do not touch"
        return (
            f"{self.cells} cells, {self.unknowns} unknowns, about {self.memory / 1e9:.2g} GB of "
            f"memory\nThe data {edge} the edge of the admissible set.\n{self.model}"
        )


def check_problem(
    problem: Problem,
    time: Time | float,
    *,
    space: Space | None = None,
    output: Output | None = None,
) -> Inspection:
    """Raise what `solve` would for this input, and sample the model in one cell of the mesh."""
    end = (time if isinstance(time, Time) else Time(time)).end or 1.0
    discretization = discretize(problem, space or Space())
    extent, species = Sizes(discretization, end).extent, problem.model.size
    basis, output = discretization.basis, output or Output()
    with concerning("output"):
        output_times(output, 0, end)
        probe_sampler(output, basis)
    first = basis.cells[basis.mesh.topology.original_cell_index[: basis.owned] == 0]
    with collective(basis.comm):
        density, x = extent.density, discretization.physics.x
        reports = [sample_model(problem.model, density, x, basis.points(first)) for _ in first]
    return Inspection(
        cells=basis.cell_map.size_global,
        unknowns=basis.unknowns(species),
        memory=memory_needed(basis, species) + basis.comm.size * memory.LIBRARIES,
        touches_edge=extent.touches_edge,
        model=basis.comm.allreduce(reports)[0],
    )
