"""What in a model can spoil a run, among the states that its data span."""

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..jit.kernel import compile_kernel
from ..models.model import Model
from ..spaces.points import Points
from ..symbolic import Expr, entries, parameter

_SAMPLES = 2000
_NOISE = 1e-9


def model_warnings(model: Model, span: np.ndarray, x: Expr, place: Points | None) -> list[str]:
    """`span` has each species' lowest and highest density."""
    entropy, size, t = model.entropy, model.size, parameter(0)
    room = np.array(entropy.complete([0.0] * size), dtype=float)

    def terms(rho: Expr) -> list[Expr]:
        parts = entropy.complete(entries(rho))
        rates = ufl.as_vector(entropy.complete(entries(model.f(parts, x, t))))
        return [ufl.as_vector(parts), model.A(parts, x, t), model.hessian_A(parts, x, t), rates]

    kernel = compile_kernel(terms, (size,))

    def sample(states: np.ndarray) -> list[np.ndarray]:
        return [v[..., 0] for v in kernel(place and place.first(len(states)), states[..., None])]

    rng = np.random.default_rng(0)
    shares = rng.uniform(size=(_SAMPLES, size)) ** rng.choice([1, 4], (_SAMPLES, 1))
    rho = span[0] + shares * (span[1] - span[0])
    parts, A, coercivity, rates = sample(rho)
    bounded = ~np.isin(range(len(room)), entropy.signed)
    inside = (parts[:, bounded] > 0).all(axis=1) & np.isfinite([A, coercivity]).all(axis=(0, 2, 3))
    if not inside.any():
        return []
    rho, parts, typical = rho[inside], parts[inside], np.abs(rates[inside] - room).max(axis=0)
    found = _of_diffusion(rho, A[inside], coercivity[inside])
    for i in np.flatnonzero(bounded).tolist():
        filled = rho * room[i] / (room[i] - parts[:, [i]])
        edge, *_, rates = sample(rho * (np.arange(size) != i) if i < size else filled)
        on_edge = (edge[:, bounded] > -_NOISE).all(axis=1) & (edge[:, i] < 1e-14)
        drained = on_edge & (rates[:, i] - room[i] < -_NOISE * typical[i] - 1e-14 * room[i])
        if drained.any():
            what = (
                f"consuming '{model.species[i]}' where it is gone"
                if i < size
                else "filling a full volume"
            )
            found.append(f"The reaction goes on {what}. The run fails if it gets there.")
    return found


def as_state(rho: ArrayLike) -> str:
    return f"rho = ({', '.join(f'{value:.3g}' for value in np.ravel(rho))})"


def _of_diffusion(rho: np.ndarray, A: np.ndarray, coercivity: np.ndarray) -> list[str]:
    eigenvalues = np.linalg.eigvals(A)
    backwards = eigenvalues.real.min(axis=1) < -_NOISE * np.abs(eigenvalues).max(axis=1)
    if backwards.any():
        return [
            f"Diffusion runs backwards at {as_state(rho[backwards][0])}, where A has a negative "
            "eigenvalue. No mesh can resolve that: check the signs in A."
        ]
    # Scaled to a unit diagonal, so that the species' units do not matter.
    scale = np.sqrt(np.abs(np.einsum("sii->si", coercivity)))
    scale = np.where(scale > 0, scale, 1)
    scaled = (coercivity + coercivity.mT) / (scale[:, None] * scale[..., None])
    indefinite = np.linalg.eigvalsh(scaled)[:, 0] < -_NOISE
    if indefinite.any():
        return [
            f"The entropy does not suit the model at {as_state(rho[indefinite][0])}, where s''A "
            "is indefinite. It may rise, and steps may fail: change it, or its weights."
        ]
    return []
