"""A membrane's law: the whole flux of some species, from the states on its two sides."""

import ufl

from ...formulas.rewriting import substitute
from ...formulas.symbolic import Expr, tensor
from ...formulas.tracing import Formula
from ..equations.equations import Equations
from .options import Membrane


def trace_law(equations: Equations, membrane: Membrane) -> Formula:
    """Outwards, without the medium's weight. It is 0 for the species that pass freely."""

    def law(inside: list[Expr], outside: list[Expr]) -> Expr:
        own, beyond = (equations.fields.arguments(ufl.as_vector(s)) for s in (inside, outside))
        given = own | {f"{key}_out": value for key, value in beyond.items()}
        given |= {"x": equations.x, "t": equations.t, "n": equations.normal}
        laws = {
            name: tensor(f"The membrane's flux of '{name}'", flux, (), **given)
            for name, flux in membrane.flux.items()
        }
        return equations.origins.oriented(
            ufl.as_vector([laws.get(name, 0) for name in equations.names])
        )

    return Formula(law, equations.size, equations.size)


def in_cells(equations: Equations, law: Expr) -> Expr:
    """For samples of a law at points that have no normal. The position stands in for that."""
    return substitute(law, {equations.normal: equations.x})
