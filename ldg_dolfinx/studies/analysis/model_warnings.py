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
"""The number of states that are drawn."""
_POWERS = [1, 4]
"""A state's uniform shares of the span are raised to one of these, so that many are small."""
_NOISE = 1e-9
"""A part, or its rate over its typical size, counts as negative only below minus this."""
_ROUND_OFF = 1e-14
"""What round-off leaves of a part that is 0, relative to its largest possible value."""


def model_warnings(model: Model, span: np.ndarray, x: Expr, place: Points | None) -> list[str]:
    """Look for diffusion that does not suit the entropy, and for reactions that pass a bound.

    `span` has the lowest and the highest densities, as (2, species). A *part* is a density, or a
    complement such as the solvent's fraction.
    """
    entropy, size = model.entropy, model.size
    t = parameter(0)
    # The parts of the empty state are 0 for each density, and the largest value of each complement.
    empty = np.array(entropy.complete([0.0] * size), dtype=float)
    is_bounded = ~np.isin(range(len(empty)), entropy.signed)

    def terms(rho: Expr) -> list[Expr]:
        parts = entropy.complete(entries(rho))
        # Completing the rates gives those of the parts, with `empty` added.
        rates = ufl.as_vector(entropy.complete(entries(model.f(parts, x, t))))
        return [ufl.as_vector(parts), model.A(parts, x, t), model.hessian_A(parts, x, t), rates]

    kernel = compile_kernel(terms, (size,))

    def sample(rho: np.ndarray) -> list[np.ndarray]:
        """The parts, A, s''A and the parts' rates, each with the states along the first axis."""
        outputs = kernel(place and place.first(len(rho)), rho[..., None])
        parts, A, hessian_A, rates = (output[..., 0] for output in outputs)
        return [parts, A, hessian_A, rates - empty]

    generator = np.random.default_rng(0)
    shares = generator.uniform(size=(_SAMPLES, size)) ** generator.choice(_POWERS, (_SAMPLES, 1))
    rho = span[0] + shares * (span[1] - span[0])
    parts, A, hessian_A, rates = sample(rho)
    is_finite = np.isfinite([A, hessian_A]).all(axis=(0, 2, 3))
    inside = (parts[:, is_bounded] > 0).all(axis=1) & is_finite
    if not inside.any():
        return []
    rho, parts = rho[inside], parts[inside]
    typical_rates = np.abs(rates[inside]).max(axis=0)
    warnings = _of_diffusion(model.origins.values_to_user(rho), A[inside], hessian_A[inside])

    for i in np.flatnonzero(is_bounded).tolist():
        # Move all states to the edge at which this part is 0.
        if i < size:
            at_edge = rho.copy()
            at_edge[:, i] = 0
        else:
            at_edge = rho * empty[i] / (empty[i] - parts[:, [i]])
        edge_parts, _, _, edge_rates = sample(at_edge)
        edge_parts = edge_parts / np.where(empty > 0, empty, 1)
        is_admissible = (edge_parts[:, is_bounded] > -_NOISE).all(axis=1)
        is_on_edge = is_admissible & (edge_parts[:, i] < _ROUND_OFF)
        is_drained = edge_rates[:, i] < -_NOISE * typical_rates[i] - _ROUND_OFF * empty[i]
        if (is_on_edge & is_drained).any():
            warnings.append(_of_reaction(model, i))
    return warnings


def _of_reaction(model: Model, part: int) -> str:
    """The warning that the reactions drive this part below 0."""
    ending = "The run fails if it gets there."
    if part >= model.size:
        return f"The reaction goes on filling a full volume. {ending}"
    name = model.species[part]
    if model.origins.moved[part]:
        return f"The reaction goes on driving '{name}' where it is at its bound. {ending}"
    return f"The reaction goes on consuming '{name}' where it is gone. {ending} {how_to_free(name)}"


def _of_diffusion(rho: np.ndarray, A: np.ndarray, hessian_A: np.ndarray) -> list[str]:
    """The warning, if any, that diffusion runs backwards or raises the entropy at these states."""
    backwards = runs_backwards(A)
    if backwards.any():
        return [backwards_at(rho[backwards][0])]
    indefinite = is_indefinite(hessian_A)
    if indefinite.any():
        return [
            f"The entropy does not suit the model at {as_state(rho[indefinite][0])}, where s''A "
            "is indefinite. The run then keeps the masses and the bounds, but the entropy may rise."
        ]
    return []
