"""The problem's own scales. All defaults are multiples of these, so none depends on units."""

from dataclasses import dataclass

import numpy as np
import ufl

from ..errors import concerning
from ..forms.physics import Physics
from ..jit.kernel import Kernel
from ..models.entropy import Entropy
from ..parallel import collective, largest, total
from ..symbolic import Expr, entries
from .basis import Basis
from .points import require

NEGLIGIBLE = 1e-3
"""The share of a species' typical density below which errors count as absolute ones."""


@dataclass(frozen=True)
class Scales:
    """All but `length`, `inner_state` and `strength` have one entry per species.

    inner_state: the parts of a state of typical size, well inside the admissible set.
    w: the change of w that changes a density by about its own size.
    diffusivity: the size of a row of ωA, averaged geometrically over the domain.
    strength: each cell's diffusivity, relative to that average.
    """

    length: float
    density: np.ndarray
    inner_state: np.ndarray
    w: np.ndarray
    diffusivity: np.ndarray
    strength: np.ndarray

    @property
    def mobility(self) -> np.ndarray:
        """The flux per gradient of w: the unit of the penalty and of ε."""
        return self.diffusivity * self.density / self.w


def find_inner_state(entropy: Entropy, density: np.ndarray) -> tuple[np.ndarray, ...]:
    """The parts of a state well inside the admissible set, its w, and the scale of w."""
    size = entropy.size

    def complete(rho: Expr) -> list[Expr]:
        parts = entropy.complete(entries(rho))
        return [ufl.as_vector(parts), entropy.gradient(parts), entropy.hessian(parts)]

    candidates = np.ones(size) * density * np.append(0.5 ** np.arange(1, 45), 0)[:, None]
    parts, gradients, hessians = Kernel(complete, (size,)).at(candidates)
    best = np.argmax((parts[:, size:] > 0.4 * parts[-1, size:]).all(axis=1))
    # Where a density is small, ρs'' is the entropy's weight, whatever the other bounds are.
    dilute, typical = (np.diag(hessians[k]) * candidates[k] for k in (-2, best))
    signed = np.isin(range(size), entropy.signed)
    return parts[best], gradients[best], np.where(signed, typical, dilute)


def find_scales(physics: Physics, basis: Basis, density: np.ndarray) -> Scales:
    """The scales for densities of this size."""
    inner_state, _, w = find_inner_state(physics.entropy, density)
    physics.inner_state.value = inner_state
    local = _diffusivities(physics, basis, density)
    peak = largest(basis.comm, local.max(axis=0, initial=0))
    # A species that does not diffuse borrows the scale of the others.
    local = np.where(peak > 0, np.maximum(local, 1e-12 * peak), peak.max() or 1.0)
    mean = np.exp(total(basis.comm, np.log(local).sum(axis=0)) / basis.cell_map.size_global)
    return Scales(
        length=float(np.linalg.norm(np.ptp(physics.domain.bounds, axis=0))),
        density=density,
        inner_state=inner_state,
        w=w,
        diffusivity=mean,
        strength=np.exp(np.log(local / mean).mean(axis=1)),
    )


def _diffusivities(physics: Physics, basis: Basis, density: np.ndarray) -> np.ndarray:
    parts = entries(physics.inner_state)
    stretch = 1 if physics.anisotropy is None else ufl.tr(physics.anisotropy) / basis.dimension
    reaction = physics.model.f(parts, physics.x, physics.t)
    kernel = Kernel(lambda: [stretch * physics.diffusion(parts), reaction, physics.source])
    rows = []
    with collective(basis.comm):
        for points in basis.batches(*basis.rule):
            A, f, source = kernel(points)
            require(np.isfinite(A), points, "The diffusion matrix is not finite")
            require(np.isfinite(f), points, "The reaction is not finite")
            with concerning("source"):
                require(~np.isnan(source), points, "The source is not a number")
            rows.append(np.abs(A).mean(axis=-1) @ density / density)
    return np.concatenate(rows)
