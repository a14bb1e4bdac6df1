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
"""The number of states that are drawn."""
_NARROWEST_SPREAD, _WIDEST_SPREAD = 0.2, 12
"""Each state's w is drawn around a central one, with a standard deviation in this range. This and
the next two are in the entropy's own scale of w."""
_FARTHEST = 16.0
"""No w lies farther from the centre."""
_INNER = 8.0
"""The states within this distance are the inner ones. Comparing them with all states shows what
happens towards the edge."""
_FADING = 0.2
"""Gamma fades towards the edge if it falls below this share of the inner states'."""
_GROWING = 1.5
"""The reactions' work counts as unbounded if it exceeds so many times the inner states'."""
_NO_WORK = 1e-12
"""So much more work is allowed in any case."""
_EIGENVALUE_NOISE = 1e-14
"""Eigenvalues are accurate only to this share of a matrix's largest entry."""
_LARGEST_INVERSE_ERROR = 1e-6
"""From this `inverse_error` on, u does not count as the inverse of s'."""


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
        """Whether no hypothesis of the paper's proof was refuted."""
        is_inverse = self.inverse_error < _LARGEST_INVERSE_ERROR
        return self.coercive and self.reaction_bounded and is_inverse

    def __str__(self) -> str:
        return "\n".join(self.lines_on_dangers() + self._lines_on_proof())

    def lines_on_dangers(self) -> list[str]:
        """List the dangers, or say that there are none."""
        lines = [f"DANGER: {text}" for text in self.dangers]
        return lines or ["Nothing was found that endangers the run."]

    def _lines_on_proof(self) -> list[str]:
        """Say which hypotheses hold, and then which do not."""
        state = as_state(self.weakest_state)
        holds, lacks = [], []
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
        lines = [f"{text}." for text in holds]
        if lacks:
            lines.append("Outside the paper's convergence proof, which is no danger in itself:")
            lines += [f"  {text}." for text in lacks]
        return lines


def check_model(
    model: Model, *, density: ArrayLike = 1.0, position: ArrayLike = (0, 0, 0)
) -> ModelReport:
    """Sample states over many decades around `density`, at t = 0 and at one position."""
    x = ufl.as_vector([parameter(value) for value in validation.array("position", position, 1)])
    sizes = validation.positive_list("density", np.ravel(density))
    span = np.array([np.zeros(model.size), sizes * np.ones(model.size)])
    return sample_model(model, sizes, span, x)


def sample_model(
    model: Model, density: np.ndarray, span: np.ndarray, x: Expr, place: Points | None = None
) -> ModelReport:
    """Test the hypotheses at states around this `density`, and look for dangers within the `span`.

    `span` has the lowest and the highest densities of the data, as (2, species). Coefficients on a
    mesh are taken at the first `place`.
    """
    entropy, size = model.entropy, model.size
    t = parameter(0)

    def terms(w: Expr) -> list[Expr]:
        parts = entropy.parts(entries(w))
        rho = ufl.variable(ufl.as_vector(parts[:size]))
        s = entropy.s(entropy.complete(entries(rho)))
        work = ufl.dot(model.f(parts, x, t), w)
        return [rho, model.hessian_A(parts, x, t), work, s, ufl.diff(s, rho)]

    with np.errstate(all="ignore"):
        curvature_kernel = compile_kernel(partial(curvatures, entropy), (size,))
        _, centre, scale = inner_state(entropy, curvature_kernel, density)
        offsets = _random_offsets(size)
        is_inner = np.abs(offsets).max(axis=1) <= _INNER
        w = centre + scale * offsets
        kernel = compile_kernel(terms, (size,))
        outputs = kernel(place and place.first(_SAMPLES), w[..., None])
        rho, hessian_A, work, s, gradient = (output[..., 0] for output in outputs)

        gammas = _least_eigenvalues(hessian_A, is_inner)
        relative_work = np.nan_to_num(work / (1 + np.abs(s)), nan=np.inf)
        allowed_work = _GROWING * max(relative_work[is_inner].max(), 0) + _NO_WORK
        inverse_error = np.nan_to_num(np.abs(gradient - w) / scale, nan=np.inf)[is_inner].max()
        dangers = model_warnings(model, span, x, place)
        if inverse_error >= _LARGEST_INVERSE_ERROR:
            dangers.append(
                f"The entropy's u is not the inverse of its s': off by {inverse_error:.1e}."
            )
        return ModelReport(
            gamma=float(gammas.min()),
            weakest_state=tuple(model.origins.values_to_user(rho[gammas.argmin()]).tolist()),
            coercive=bool(gammas.min() > max(_FADING * gammas[is_inner].min(), 0)),
            c_f=float(max(work.max(), 0)),
            c_f_relative=float(max(relative_work.max(), 0)),
            reaction_bounded=bool(relative_work.max() <= allowed_work),
            inverse_error=float(inverse_error),
            dangers=tuple(dangers),
        )


def _random_offsets(species: int) -> np.ndarray:
    """The distances of the samples' w from the centre, as (sample, species). They never vary."""
    generator = np.random.default_rng(0)
    normal = generator.normal(size=(_SAMPLES, species))
    spreads = generator.uniform(_NARROWEST_SPREAD, _WIDEST_SPREAD, (_SAMPLES, 1))
    return np.clip(normal * spreads, -_FARTHEST, _FARTHEST)


def _least_eigenvalues(matrices: np.ndarray, is_inner: np.ndarray) -> np.ndarray:
    """By sample, the least eigenvalue of a matrix's symmetric part.

    It is infinite, and so does not count, if it is lost in round-off that exceeds the least among
    the inner states.
    """
    symmetric = np.nan_to_num(matrices + matrices.mT, nan=-1e300) / 2
    eigenvalues = np.linalg.eigvalsh(symmetric)[:, 0]
    noise = _EIGENVALUE_NOISE * np.abs(symmetric).max(axis=(1, 2))
    is_lost = (np.abs(eigenvalues) < noise) & (noise > eigenvalues[is_inner].min())
    return np.where(is_lost, np.inf, eigenvalues)
