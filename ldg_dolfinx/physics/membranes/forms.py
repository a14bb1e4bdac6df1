"""A membrane's law: the whole flux of some species, from the states on its two sides."""

import ufl

from ...formulas.rewriting import substitute
from ...formulas.symbolic import Expr, tensor
from ...formulas.tracing import Formula
from ..equations.equations import Equations
from .options import Membrane


def trace_law(equations: Equations, membrane: Membrane) -> Formula:
    """Trace the outward flux by species, as a formula of the states inside and outside.

    It lacks the medium's weight, and is 0 for the species that pass freely.
    """

    def law(inside: list[Expr], outside: list[Expr]) -> Expr:
        arguments = equations.fields.arguments(ufl.as_vector(inside))
        for key, value in equations.fields.arguments(ufl.as_vector(outside)).items():
            arguments[f"{key}_out"] = value
        arguments |= {"x": equations.x, "t": equations.t, "n": equations.normal}
        fluxes = {
            name: tensor(f"The membrane's flux of '{name}'", flux, (), **arguments)
            for name, flux in membrane.flux.items()
        }
        by_species = ufl.as_vector([fluxes.get(name, 0) for name in equations.names])
        return equations.origins.oriented(by_species)

    return Formula(law, equations.size, equations.size)


def in_cells(equations: Equations, law: Expr) -> Expr:
    """Replace a law's normal by the position, so that it can be sampled where there is no face."""
    return substitute(law, {equations.normal: equations.x})
