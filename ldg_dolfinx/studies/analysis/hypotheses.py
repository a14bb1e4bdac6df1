"""Sampling a model to see whether it has the entropy structure that the method needs."""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...base import validation
from ...formulas.compiling.kernel import compile_kernel
from ...formulas.symbolic import Expr, entries, parameter
from ...mesh.spaces.points import Points
from ...models.definiteness import as_state
from ...models.model import Model
from ...physics.scales.scales import curvatures, inner_state
from .model_warnings import model_warnings

_SAMPLES = 4000
_INVERSE_SLACK = 1e-6
_DEEP, _SHALLOW = 16.0, 8.0


@dataclass(frozen=True)
class ModelReport:
    """What sampling found. It can refute a hypothesis, and never prove one.

    gamma: the least eigenvalue of the symmetric part of s''A, met at `weakest_state`.
    coercive: (H2a) holds: gamma is positive, and does not fade towards the edge.
    c_f: the largest f·s', or 0.
    c_f_relative: the largest f·s' / (1 + s), which may stand in for it.
    reaction_bounded: (H2b) holds in one of these two forms.
    inverse_error: the largest |s'(u(w)) − w|, in the entropy's own scale.
    dangers: what can spoil a run with such densities. `ok` is about the proof alone.
    """

    gamma: float
    weakest_state: tuple[float, ...]
    coercive: bool
    c_f: float
    c_f_relative: float
    reaction_bounded: bool
    inverse_error: float
    _: KW_ONLY
    dangers: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return self.coercive and self.reaction_bounded and self.inverse_error < _INVERSE_SLACK

    def __str__(self) -> str:
        dangers = [f"DANGER: {text}" for text in self.dangers]
        return "\n".join(
            [*(dangers or ["Nothing was found that endangers the run."]), *self._proof()]
        )

    def _proof(self) -> list[str]:
        state, holds, lacks = as_state(self.weakest_state), [], []
        if self.coercive:
            holds.append(f"Diffusion dissipates the entropy (H2a), with gamma = {self.gamma:.4g}")
        elif self.gamma >= 0:
            lacks.append(f"Diffusion dissipates ever less entropy towards {state} (H2a)")
        else:
            lacks.append(f"Diffusion can raise the entropy at {state}: s''A is indefinite (H2a)")
        if self.reaction_bounded:
            bound = f"{self.c_f:.4g}, or {self.c_f_relative:.4g} times (1 + s)"
            holds.append(f"Reactions make a bounded amount of entropy (H2b), with C_f = {bound}")
        else:
            lacks.append("Reactions can make any amount of entropy in extreme states (H2b)")
        heading = ["Outside the paper's convergence proof, which is no danger in itself:"]
        return (
            [f"{text}." for text in holds]
            + heading * bool(lacks)
            + [f"  {text}." for text in lacks]
        )


def check_model(
    model: Model, *, density: ArrayLike = 1.0, position: ArrayLike = (0, 0, 0)
) -> ModelReport:
    """Sample states over many decades around `density`, at t = 0 and at one position."""
    x = ufl.as_vector([parameter(value) for value in validation.array("position", position, 1)])
    sizes = validation.positive_list("density", np.ravel(density))
    return sample_model(model, sizes, np.outer([0, 1], sizes * np.ones(model.size)), x)


def sample_model(
    model: Model, density: np.ndarray, span: np.ndarray, x: Expr, place: Points | None = None
) -> ModelReport:
    """The data `span` these densities. Coefficients on a mesh are taken at the first `place`."""

    entropy, size, t = model.entropy, model.size, parameter(0)

    def terms(w: Expr) -> list[Expr]:
        parts = entropy.parts(entries(w))
        rho = ufl.variable(ufl.as_vector(parts[:size]))
        value = entropy.s(entropy.complete(entries(rho)))
        work = ufl.dot(model.f(parts, x, t), w)
        return [rho, model.hessian_A(parts, x, t), work, value, ufl.diff(value, rho)]

    with np.errstate(all="ignore"):
        _, centre, scale = inner_state(
            entropy, compile_kernel(partial(curvatures, entropy), (size,)), density
        )
        rng = np.random.default_rng(0)
        spread = np.clip(
            rng.normal(size=(_SAMPLES, size)) * rng.uniform(0.2, 12, (_SAMPLES, 1)), -_DEEP, _DEEP
        )
        w = centre + scale * spread
        kernel = compile_kernel(terms, (size,))
        values = kernel(place and place.first(_SAMPLES), w[..., None])
        rho, matrix, work, value, gradient = (v[..., 0] for v in values)

        inner = np.abs(spread).max(axis=1) <= _SHALLOW
        matrix = np.nan_to_num(matrix + matrix.mT, nan=-1e300) / 2
        # Eigenvalues are accurate only relative to the largest entry.
        least = np.linalg.eigvalsh(matrix)[:, 0]
        noise = 1e-14 * np.abs(matrix).max(axis=(1, 2))
        least = np.where((np.abs(least) < noise) & (noise > least[inner].min()), np.inf, least)
        relative = np.nan_to_num(work / (1 + np.abs(value)), nan=np.inf)
        inverse_error = np.nan_to_num(np.abs(gradient - w) / scale, nan=np.inf)[inner].max()
        dangers = model_warnings(model, span, x, place)
        if inverse_error >= _INVERSE_SLACK:
            dangers.append(
                f"The entropy's u is not the inverse of its s': off by {inverse_error:.1e}."
            )
        return ModelReport(
            gamma=float(least.min()),
            weakest_state=tuple(model.origins.values_to_user(rho[least.argmin()]).tolist()),
            coercive=bool(least.min() > max(0.2 * least[inner].min(), 0)),
            c_f=float(max(work.max(), 0)),
            c_f_relative=float(max(relative.max(), 0)),
            reaction_bounded=bool(relative.max() <= 1.5 * max(relative[inner].max(), 0) + 1e-12),
            inverse_error=float(inverse_error),
            dangers=tuple(dangers),
        )
