"""All the formulas of a problem, as graphs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from ..discrete.basis import Basis
from ..discrete.points import Points
from ..errors import concerning
from ..forms.membranes import crossing
from ..forms.physics import Physics
from ..forms.walls import Wall
from ..jit.kernel import symbol
from ..symbolic import Expr, entries, parameter
from .graph import Graphs, Node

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

    def __init__(self, physics: Physics, walls: list[Wall]) -> None:
        self.state = rho = symbol((physics.size,))
        self.graphs = Graphs(physics.time, rho.expression())
        model, where = physics.model, (entries(rho), physics.x, physics.t)
        self.initial = self.datum("initial datum", physics.initial)
        # A manufactured source has the features of its solution, whose errors are reported.
        derived = physics.problem.manufacture
        self.source = self.datum(_SOURCE, ufl.zero() if derived else physics.source)
        self.exact = self.datum("exact solution", physics.exact if derived else ufl.zero())
        with concerning("boundary"):
            self.fluxes = [self.datum(_FLUX, w.given_flux(rho), w.facets) for w in walls]
        with concerning("model"):
            A, f = model.A(*where), model.f(*where)
        K = physics.conductivity if physics.anisotropy is None else physics.anisotropy
        self.diffusive = [self.datum("diffusion matrix", A), self.datum("conductivity", K)]
        with concerning("membrane"):
            laws = [
                crossing(physics, m, rho, parameter(0.5) * rho, physics.x)
                for m in physics.problem.membranes
            ]
        self._membranes = [self.datum("membrane's flux", ufl.as_vector(law)) for law in laws]
        self.coefficients = [
            *self.diffusive,
            self.datum("reaction", f),
            self.datum("weight", physics.weight),
            self.datum("potential", physics.potential),
            *(
                self.datum("velocity", velocity)
                for velocity in dict.fromkeys(physics.velocities.values())
            ),
            *(
                self.datum("boundary value", value, wall.facets)
                for wall in walls
                for value in wall.values.values()
            ),
        ]

    def datum(self, name: str, expression: Expr, facets: np.ndarray | None = None) -> Datum:
        """For an expression of `state`, and of the physics' x and t."""
        return Datum(name, self.graphs(ufl.as_ufl(expression)), facets)

    @cached_property
    def lasting(self) -> list[Datum]:
        """All but the initial datum."""
        return [self.source, self.exact, *self.fluxes, *self.coefficients, *self._membranes]
