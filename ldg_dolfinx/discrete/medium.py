"""Checking the medium, and factorising its anisotropy."""

import numpy as np
from dolfinx import fem

from ..errors import concerning
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..parallel import collective
from .basis import Basis
from .points import require


def weighted_volumes(physics: Physics, basis: Basis) -> np.ndarray:
    """Each cell's ∫ω, once the medium's scalar data are found valid."""
    kernel = Kernel(
        lambda: [
            physics.weight,
            physics.conductivity,
            physics.potential,
            *physics.velocities.values(),
        ]
    )
    volumes, fields = [], physics.fields
    coefficients = Kernel(lambda: [*fields.permittivities, *fields.screenings]) if fields else None
    with collective(basis.comm):
        for points in basis.batches(*basis.rule):
            weight, conductivity, potential, *velocities = kernel(points)
            for name, values in (("weight", weight), ("conductivity", conductivity)):
                require(np.isfinite(values) & (values > 0), points, f"The {name} is not positive")
            require(np.isfinite(potential), points, "The potential is not finite")
            for velocity in velocities:
                require(np.isfinite(velocity), points, "The velocity is not finite")
            for k, values in enumerate(coefficients(points) if coefficients else []):
                name, screens = fields.names[k % len(fields.names)], k >= len(fields.names)
                fault = (
                    "screening of '{}' is negative"
                    if screens
                    else "permittivity of '{}' is not positive"
                )
                valid = np.isfinite(values) & (values >= 0 if screens else values > 0)
                with concerning("field"):
                    require(valid, points, "The " + fault.format(name))
            volumes.append((weight * basis.weights[points.cells]).sum(axis=1))
    return np.concatenate(volumes)


def anisotropy_root(physics: Physics, basis: Basis) -> fem.Function | None:
    """The projection of √K. Being a polynomial in each cell, it has two traces where K jumps."""
    if physics.anisotropy is None:
        return None
    kernel = Kernel(lambda: [physics.anisotropy])
    moments = []
    with collective(basis.comm):
        for points in basis.batches(*basis.rule):
            K = kernel(points)[0]
            slack = 1e-12 * np.abs(K).max(axis=(1, 2), keepdims=True)
            symmetric = np.isfinite(K) & np.isclose(K, K.swapaxes(1, 2), rtol=0, atol=slack)
            require(symmetric, points, "The conductivity is not finite and symmetric")
            values, vectors = np.linalg.eigh(np.moveaxis(K, -1, 1))
            require(values.mT > 0, points, "The conductivity is not positive definite")
            root = np.moveaxis((vectors * np.sqrt(values)[..., None, :]) @ vectors.mT, 1, -1)
            moments.append(basis.moments(root * basis.weights[points.cells, None, None]))
    return basis.function(basis.project(np.concatenate(moments)))
