"""A membrane's law: the whole flux of some species, from the states on its two sides."""

import ufl

from ..jit.rewriting import substitute
from ..jit.tracing import Formula
from ..problem import Membrane
from ..symbolic import Expr, tensor
from .physics import Physics


def trace_law(physics: Physics, membrane: Membrane) -> Formula:
    """Outwards, without the medium's weight. It is 0 for the species that pass freely."""

    def law(inside: list[Expr], outside: list[Expr]) -> Expr:
        own, beyond = (physics.fields.arguments(ufl.as_vector(s)) for s in (inside, outside))
        given = own | {f"{key}_out": value for key, value in beyond.items()}
        given |= {"x": physics.x, "t": physics.t, "n": physics.normal}
        laws = {
            name: tensor(f"The membrane's flux of '{name}'", flux, (), **given)
            for name, flux in membrane.flux.items()
        }
        return physics.origins.oriented(
            ufl.as_vector([laws.get(name, 0) for name in physics.names])
        )

    return Formula(law, physics.size, physics.size)


def in_cells(physics: Physics, law: Expr) -> Expr:
    """For samples of a law at points that have no normal. The position stands in for that."""
    return substitute(law, {physics.normal: physics.x})
