"""Checking the medium, and factorising its anisotropy."""

import numpy as np
from dolfinx import fem

from ...base.errors import concerning
from ...base.parallel import collective
from ...formulas.instant import Instant
from ...formulas.symbolic import Expr
from ...mesh.spaces.basis import Basis
from ...mesh.spaces.points import require
from ..equations.equations import Equations


def medium_weights(equations: Equations, basis: Basis, start: Instant) -> np.ndarray:
    """The quadrature's weights times ω, once the medium is valid. They are the basis's if ω = 1."""
    kernel, names = equations.kernel(_coefficients), equations.fields.names
    weights = []
    with collective(basis.comm):
        for points in basis.batches(*basis.rule):
            weight, conductivity, *others = kernel(points, at=start)
            for name, values in (("weight", weight), ("conductivity", conductivity)):
                require(np.isfinite(values) & (values > 0), points, f"The {name} is not positive")
            for velocity in others[2 * len(names) :]:
                require(np.isfinite(velocity), points, "The velocity is not finite")
            for name, epsilon, kappa in zip(names, others, others[len(names) :], strict=False):
                with concerning("field"):
                    valid = np.isfinite(epsilon) & (epsilon > 0), np.isfinite(kappa) & (kappa >= 0)
                    require(valid[0], points, f"The permittivity of '{name}' is not positive")
                    require(valid[1], points, f"The screening of '{name}' is negative")
            weights.append(weight * basis.weights[points.cells])
    weighted = np.concatenate(weights)
    return basis.weights if np.array_equal(weighted, basis.weights) else weighted


def _coefficients(equations: Equations) -> list[Expr]:
    own = [equations.weight, equations.conductivity]
    fields = equations.fields
    return [*own, *fields.permittivities, *fields.screenings, *equations.velocities.values()]


def anisotropy_root(equations: Equations, basis: Basis) -> fem.Function | None:
    """The projection of √K. Being a polynomial in each cell, it has two traces where K jumps."""
    if equations.anisotropy is None:
        return None
    kernel = equations.kernel(lambda equations: [equations.anisotropy])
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
