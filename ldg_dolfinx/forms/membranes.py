"""A membrane's law: the whole flux of some species, from the states on its two sides."""

from ..problem import Membrane
from ..symbolic import Expr, tensor
from .physics import Physics


def crossing(
    physics: Physics, membrane: Membrane, inside: Expr, outside: Expr, normal: Expr
) -> list[Expr]:
    """Outwards, without the medium's weight. It is 0 for the species that pass freely."""
    beyond = {f"{key}_out": value for key, value in physics.fields.arguments(outside).items()}
    given = (
        physics.fields.arguments(inside) | beyond | {"x": physics.x, "t": physics.t, "n": normal}
    )
    return [
        tensor(f"The membrane's flux of '{name}'", membrane.flux[name], (), **given)
        if name in membrane.flux
        else 0
        for name in physics.model.species
    ]
