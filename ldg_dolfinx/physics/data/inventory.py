"""All the formulas of a problem, as graphs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl

from ...formulas.graphs.graph import Graphs, Node, On
from ...formulas.symbolic import Expr
from ...formulas.tracing import Formula
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import Points
from ..equations.equations import Equations
from ..membranes.forms import in_cells
from ..walls.forms import Wall

_SOURCE = "source"
_FLUX = "boundary flux"


@dataclass(frozen=True)
class Datum:
    """One of a problem's formulas.

    name: what messages call it.
    roots: the graph of each of its entries.
    facets: the owned boundary facets on which it holds, or None if it holds in all cells.
    """

    name: str
    roots: list[Node]
    facets: np.ndarray | None = None

    @property
    def is_supply(self) -> bool:
        """Whether it is the source or a wall's flux."""
        return self.name in (_SOURCE, _FLUX)

    def points(self, basis: Basis) -> Points:
        """Return the points at which the scheme evaluates it."""
        return basis.points(basis.cells) if self.facets is None else basis.facet_points(self.facets)


class Inventory:
    """Has a `Datum` for each of a problem's formulas. Equal parts of them are the same node.

    graphs: has translated them all, and can translate more.
    initial, source, reaction, potential: those of these names.
    exact: the solution from which a source is manufactured, and else zero.
    fluxes: the given flux of each wall.
    diffusive: the diffusion matrix and the conductivity.
    chemical_potentials: their terms, but for those of the gradient energy.
    rates: the rule of the variables' rates and balances, if there is one.
    coefficients: the data that nothing subdivides, so that the mesh must resolve them.
    """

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
        if equations.manufactured:
            # Such a source has the features of its solution, whose errors are reported.
            self.source = self.datum(_SOURCE, ufl.zero())
            self.exact = self.datum("exact solution", equations.exact)
        else:
            self.source = self.datum(_SOURCE, equations.load(source))
            self.exact = self.datum("exact solution", ufl.zero())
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
        self.potential = self.datum("potential", equations.potential_at(equations.t))

        local = equations.energies.local.values() if equations.energies else []
        roots = [root for law in local for root in self.graphs(law.expression)]
        self.chemical_potentials = Datum("potential or energy", roots)
        of_derived_fields = [self.chemical_potentials] if roots else []
        for operand in equations.convolutions.operands:
            of_derived_fields.append(self.datum("convolution's operand", operand.expression))

        weight = self.datum("weight", equations.weight)
        drifts = [law.expression for law in equations.drifts.values()]
        distinct_velocities = dict.fromkeys([*equations.velocities.values(), *drifts])
        velocities = [self.datum("velocity", velocity) for velocity in distinct_velocities]
        boundary_values = [
            self.datum("boundary value", value, wall.facets)
            for wall in walls
            for value in wall.values.values()
        ]
        self.coefficients = [
            *self.diffusive,
            self.reaction,
            weight,
            self.potential,
            *velocities,
            *boundary_values,
            *of_derived_fields,
        ]

    def datum(self, name: str, expression: Expr, facets: np.ndarray | None = None) -> Datum:
        """Make the datum of any traced expression. It is not added to the inventory."""
        return Datum(name, self.graphs(ufl.as_ufl(expression)), facets)

    @property
    def is_nonlinear(self) -> bool:
        """Whether the diffusion matrix depends on a density."""
        return any(On.STATE in root.depends for root in self.diffusive[0].roots)

    @cached_property
    def lasting(self) -> list[Datum]:
        """All data but the initial one."""
        return [
            self.source,
            self.exact,
            *self.fluxes,
            *self.coefficients,
            *self._membranes,
            *self.rates,
        ]
