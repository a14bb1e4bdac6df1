"""All the formulas of a problem, as graphs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from ...formulas.graphs.graph import Graphs, Node
from ...formulas.symbolic import Expr
from ...formulas.tracing import Formula
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import Points
from ..equations.equations import Equations
from ..membranes.forms import in_cells
from ..walls.forms import Wall

_SOURCE, _FLUX = "source", "boundary flux"


@dataclass(frozen=True)
class Datum:
    """It holds on the owned boundary `facets`, or without those in all cells."""

    name: str
    roots: list[Node]
    facets: np.ndarray | None = None

    @property
    def supplies(self) -> bool:
        return self.name in (_SOURCE, _FLUX)

    def points(self, basis: Basis) -> Points:
        """Where the scheme evaluates it."""
        return basis.points(basis.cells) if self.facets is None else basis.facet_points(self.facets)


class Inventory:
    """`fluxes` has a datum for each wall. `coefficients` are those that nothing subdivides."""

    def __init__(
        self,
        equations: Equations,
        initial: Formula,
        source: Formula,
        walls: Sequence[Wall] = (),
        membranes: Sequence[Formula] = (),
        rates: Sequence[Formula] = (),
    ) -> None:
        self.graphs = Graphs()
        self.initial = self.datum("initial datum", initial())
        # A manufactured source has the features of its solution, whose errors are reported.
        derived = equations.manufactured
        self.source = self.datum(_SOURCE, ufl.zero() if derived else equations.load(source))
        self.exact = self.datum("exact solution", equations.exact if derived else ufl.zero())
        self.fluxes = [self.datum(_FLUX, wall.flux.expression, wall.facets) for wall in walls]
        K = equations.conductivity if equations.anisotropy is None else equations.anisotropy
        self.diffusive = [
            self.datum("diffusion matrix", equations.A.expression),
            self.datum("conductivity", K),
        ]
        self._membranes = [
            self.datum("membrane's flux", in_cells(equations, law.expression)) for law in membranes
        ]
        self.rates = [self.datum("variable's equation", rate.expression) for rate in rates]
        self.reaction = self.datum("reaction", equations.f.expression)
        drifts = [law.expression for law in equations.drifts.values()]
        self.potential = self.datum("potential", equations.potential_at(equations.t))
        self.coefficients = [
            *self.diffusive,
            self.reaction,
            self.datum("weight", equations.weight),
            self.potential,
            *(
                self.datum("velocity", velocity)
                for velocity in dict.fromkeys([*equations.velocities.values(), *drifts])
            ),
            *(
                self.datum("boundary value", value, wall.facets)
                for wall in walls
                for value in wall.values.values()
            ),
        ]

    def datum(self, name: str, expression: Expr, facets: np.ndarray | None = None) -> Datum:
        """For a traced expression."""
        return Datum(name, self.graphs(ufl.as_ufl(expression)), facets)

    @cached_property
    def lasting(self) -> list[Datum]:
        """All but the initial datum."""
        laws = *self.fluxes, *self.coefficients, *self._membranes, *self.rates
        return [self.source, self.exact, *laws]
