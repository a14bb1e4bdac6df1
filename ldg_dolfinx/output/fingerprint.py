"""Numbers that tell whether a checkpoint belongs to a problem.

They are samples of the problem's data, so they do not depend on how it was written, on the
number of ranks, or on the version of UFL.
"""

from collections.abc import Iterable

import basix
import numpy as np
import ufl

from ..discrete import reference
from ..discrete.discretization import Discretization
from ..discrete.points import Points
from ..forms.membranes import crossing
from ..jit.kernel import Kernel
from ..parallel import total
from ..symbolic import Expr, entries, flattened

type Fingerprint = dict[str, list[list[float]]]


def fingerprint(discretization: Discretization, inner: np.ndarray, horizon: float) -> Fingerprint:
    """Weighted sums of all data and of their sizes, near the state `inner` and up to `horizon`."""
    physics, basis = discretization.physics, discretization.basis
    size, model, x, t = physics.size, physics.model, physics.x, physics.t
    inner = inner[:size]
    original = basis.mesh.topology.original_cell_index

    def sums(build: Expr, batches: Iterable[Points]) -> list[list[float]]:
        def flat(rho: Expr) -> list[Expr]:
            return [flattened(build(physics.entropy.complete(entries(rho))))]

        kernel, found = Kernel(flat, (size,)), 0.0
        for points in batches:
            count = points.x.shape[-1]
            weights = 1.5 + np.cos(original[points.cells, None] + 2.0 * np.arange(count))
            rho = inner[:, None] * (
                0.7 + 0.3 * np.cos(weights[:, None] * 9 + np.arange(size)[:, None])
            )
            for share in (0, 0.37, 1):
                physics.time.value = share * horizon
                values = np.nan_to_num(kernel(points, rho)[0], posinf=0, neginf=0)
                found += (1 + share) * np.einsum("sciq,cq->si", [values, np.abs(values)], weights)
        return total(basis.comm, found).tolist()

    def cells() -> Iterable[Points]:
        return basis.batches(reference.quadrature(basis.cell, 3)[0])

    anisotropy = 1 if physics.anisotropy is None else physics.anisotropy
    prints: Fingerprint = {
        "mesh": sums(lambda parts: [x], basis.batches(basix.geometry(basis.cell) / 2 + 0.1)),
        "model": sums(
            lambda p: [model.A(p, x, t), model.f(p, x, t), physics.entropy.s(p)], cells()
        ),
        "medium": sums(
            lambda p: [physics.weight, physics.conductivity * anisotropy, physics.potential],
            cells(),
        ),
        "source": sums(lambda parts: [physics.source], cells()),
        "initial datum": sums(lambda parts: [physics.initial], cells()),
        "boundary": [[], []],
    }
    if physics.fields:
        prints["field"] = [
            v.tolist() for v in (physics.fields.strengths, abs(physics.fields.strengths))
        ]
    if physics.velocities:
        prints["velocity"] = sums(lambda parts: physics.moving, cells())
        outflows = [
            [len(wall.facets) * (i in wall.outflow) for i in range(size)]
            for wall in discretization.walls
        ]
        prints["outflow"] = [total(basis.comm, outflows).ravel().tolist()] * 2
    for number, sheet in enumerate(discretization.sheets, 1):
        prints[f"membrane {number}"] = sums(
            lambda p, membrane=sheet.membrane: [
                *crossing(
                    physics, membrane, ufl.as_vector(p[:size]), ufl.as_vector(p[:size]) / 3, x
                ),
                *(float(name in membrane.flux) for name in model.species),
            ],
            [basis.centres(sheet.faces.cells[:, 0])],
        )
    if physics.domain.periodic:
        prints["mesh's periodicity"] = [
            [float(total(basis.comm, len(discretization.faces.cells)))]
        ] * 2
    for wall in discretization.walls:
        data = sums(
            lambda parts, wall=wall: [
                wall.given_flux(ufl.as_vector(parts[:size])),
                ufl.as_vector([wall.values.get(i, -1.0) for i in range(size)]),
            ],
            [basis.facet_points(wall.facets)],
        )
        prints["boundary"] = [old + new for old, new in zip(prints["boundary"], data, strict=True)]
    return prints


def first_difference(stored: Fingerprint, current: Fingerprint) -> str | None:
    for name in stored | current:
        old, new = np.array(stored.get(name, [])), np.array(current.get(name, []))
        if old.shape != new.shape or (np.abs(new - old) > 1e-11 * old[1]).any():
            return name
    return None
