"""Refusing the gradient flows that have no solution, or whose solution the method would miss."""

from collections.abc import Sequence

import numpy as np
import ufl

from ...base.errors import InputError, concerning
from ...base.parallel import any_rank, collective
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...formulas.tracing import reads
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.faces import Faces
from ...mesh.spaces.points import require
from ..data.inventory import Inventory
from ..equations.equations import Equations
from ..equations.structure import vanishes
from ..medium.potential import jumps_of_factors
from ..walls.forms import Wall

_ASYMMETRY = 1e-12
"""The round-off by which κ may differ from its transpose, as a share of its largest entry."""
_SINGULAR = 1e-12
"""κ counts as singular if it has an eigenvalue below this, once its diagonal is scaled to 1."""


def check_energies(
    equations: Equations, faces: Faces, walls: Sequence[Wall], inventory: Inventory, start: Instant
) -> None:
    """Raise if the gradient flow cannot be solved. All ranks call it together."""
    with concerning("model.gradient_energy"):
        _check_kappa(equations, faces.basis, start)
    with concerning("boundary"):
        for wall in walls:
            _check_values(equations, wall)
    with concerning("potential"):
        _check_jumps(equations, faces, inventory)


def _check_kappa(equations: Equations, basis: Basis, start: Instant) -> None:
    """Raise unless κ is symmetric and positive definite between the species that have a row."""
    assert equations.energies
    if not equations.energies.fourth_order:
        return
    if equations.anisotropy is not None:
        raise InputError("With a gradient energy, the conductivity must be a single expression.")
    kernel = equations.kernel(_kappa)
    with collective(basis.comm):
        for points in basis.batches(*basis.rule):
            (kappa,) = kernel(points, at=start)
            diagonal = kappa.diagonal(axis1=1, axis2=2).mT
            is_positive = np.isfinite(kappa).all(axis=2) & (diagonal > 0)
            advice = "Without a positive one, the shortest waves would grow without limit."
            require(is_positive, points, "The gradient energy is not positive", advice)
            scaled = kappa / np.sqrt(diagonal[:, None] * diagonal[:, :, None])
            is_symmetric = np.abs(scaled - scaled.swapaxes(1, 2)) <= _ASYMMETRY
            require(is_symmetric, points, "The gradient energy is not symmetric")
            eigenvalues = np.linalg.eigvalsh(np.moveaxis(scaled, -1, 1)).mT
            is_definite = eigenvalues > _SINGULAR
            require(is_definite, points, "The gradient energy is not positive definite", advice)


def _check_values(equations: Equations, wall: Wall) -> None:
    """Raise if a wall holds the value of a species that a chemical potential depends on."""
    energies = equations.energies
    assert energies
    for i in wall.values:
        name = equations.names[i]
        if i in energies.fourth_order:
            raise InputError(
                f"A value for '{name}' does not suit an equation of fourth order. With a gradient "
                "energy, a wall holds ∇ρ·n = 0 and takes a flux: give that, or no condition."
            )
        is_species = i < equations.fields.first
        if is_species and any(i in reads(law.expression) for law in energies.local.values()):
            raise InputError(
                f"A wall cannot hold the value of '{name}', since the energy's derivative depends "
                "on it together with the position or a gradient energy. Give a flux instead."
            )


def _check_jumps(equations: Equations, faces: Faces, inventory: Inventory) -> None:
    """Raise if the potential of a species of second order jumps at a face.

    Its density then jumps too, by an amount that the LDG gradient of the potential would miss.
    """
    energies = equations.energies
    assert energies
    jumps = jumps_of_factors(inventory.chemical_potentials.roots, faces).any(axis=0)
    for i, has_jump in zip(energies.owners, jumps, strict=True):
        diffuses = not vanishes(equations.A.expression[i, i])
        if i not in energies.fourth_order and diffuses and any_rank(faces.basis.comm, has_jump):
            raise InputError(
                f"The potential or the energy of '{equations.names[i]}' jumps in space, or across "
                "a periodic side. With a mobility, an energy or a convolution in a potential, it "
                "must be continuous. Smooth the jump, or describe it by a membrane's law instead."
            )


def _kappa(equations: Equations) -> list[Expr]:
    energies = equations.energies
    assert energies
    rows = energies.fourth_order
    return [ufl.as_matrix([[energies.kappa[i, j] for j in rows] for i in rows])]
