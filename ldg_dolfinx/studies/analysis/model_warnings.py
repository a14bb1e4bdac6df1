"""What in a model can spoil a run, among the states that its data span."""

import numpy as np
import ufl

from ...formulas.compiling.kernel import compile_kernel
from ...formulas.symbolic import Expr, entries, parameter
from ...mesh.spaces.points import Points
from ...models.bounds import how_to_free
from ...models.definiteness import as_state, backwards_at, is_indefinite, runs_backwards
from ...models.model import Model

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
    found = _of_diffusion(model.origins.values_to_user(rho), A[inside], coercivity[inside])
    for i in np.flatnonzero(bounded).tolist():
        filled = rho * room[i] / (room[i] - parts[:, [i]])
        edge, *_, rates = sample(rho * (np.arange(size) != i) if i < size else filled)
        edge = edge / np.where(room > 0, room, 1)
        on_edge = (edge[:, bounded] > -_NOISE).all(axis=1) & (edge[:, i] < 1e-14)
        drained = on_edge & (rates[:, i] - room[i] < -_NOISE * typical[i] - 1e-14 * room[i])
        if drained.any():
            found.append(_of_reaction(model, i))
    return found


def _of_reaction(model: Model, part: int) -> str:
    ending = "The run fails if it gets there."
    if part >= model.size:
        return f"The reaction goes on filling a full volume. {ending}"
    name = model.species[part]
    if model.origins.moved[part]:
        return f"The reaction goes on driving '{name}' where it is at its bound. {ending}"
    return f"The reaction goes on consuming '{name}' where it is gone. {ending} {how_to_free(name)}"


def _of_diffusion(rho: np.ndarray, A: np.ndarray, coercivity: np.ndarray) -> list[str]:
    if (backwards := runs_backwards(A)).any():
        return [backwards_at(rho[backwards][0])]
    if (indefinite := is_indefinite(coercivity)).any():
        return [
            f"The entropy does not suit the model at {as_state(rho[indefinite][0])}, where s''A "
            "is indefinite. The run then keeps the masses and the bounds, but the entropy may rise."
        ]
    return []
