"""A voltage drives a salt through a square pore, the middle of whose wall is charged.

The wall's negative charge keeps anions out, so the cations carry most of the current. Lengths are
in Debye lengths and the potential in thermal voltages. By symmetry, a quarter of the pore will do.
"""

import options
import ufl

import ldg_dolfinx as ldg

arguments = options.parse(__doc__)
LENGTH, VOLTAGE, SURFACE_CHARGE = 8.0, 2.0, -2.0


def wall_charge(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    return SURFACE_CHARGE * ufl.sin(ufl.pi * x[0] / LENGTH) ** 4


cells = [8, 2, 2] if arguments.small else [20, 5, 5]
domain = ldg.box(
    [0, 0, 0], [LENGTH, 2, 2], cells, simplices=False, finest={"top": 0.2, "back": 0.2}
)
reservoir = {"cation": 1, "anion": 1}
problem = ldg.Problem(
    ldg.Model([[1, 0], [0, 1]], ldg.Boltzmann([1, 1]), species=list(reservoir)),
    domain,
    reservoir,
    fields=ldg.Field("phi", permittivity=2, charges={"cation": 1, "anion": -1}),
    boundaries=[
        ldg.Boundary("left", value=reservoir | {"phi": VOLTAGE}),
        ldg.Boundary("right", value=reservoir | {"phi": 0}),
        *(ldg.Boundary(side, flux={"phi": wall_charge}) for side in ("top", "back")),
    ],
)
result = ldg.steady_state(problem, output=ldg.Output(arguments.output, overwrite=True))

ldg.plot(arguments.output, animation=False)
cations, anions = (result.fluxes[name][:2] for name in reservoir)
options.report(
    arguments.output,
    current_in_and_out=4 * (cations - anions) * [1, -1],
    share_of_cations=cations[0] / (cations - anions)[0],
)
