"""The jobs, all of the form ∂ₜρ = ΔΦ(ρ) + f(ρ) + Σ e^(−kt) gₖ(x) in a cube with closed walls.

`m` is the solver's own module of functions: cos, sin, and `step(a)`, which is 1 where a > 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

NUMPY = SimpleNamespace(cos=np.cos, sin=np.sin, step=lambda a: 1.0 * (a > 0))
PI = np.pi


@dataclass(frozen=True)
class Job:
    """The error is the largest at the `probes`, or else the root mean square against `exact`.

    held: the first species' value on the left wall.
    weights: of a Boltzmann entropy that suits Φ, unless they are equal.
    """

    dimension: int
    end: float
    error: float
    pressure: Callable[[Any], list]
    initial: Callable[[Any, Any], list]
    reaction: Callable[[Any], list] | None = None
    sources: Callable[[Any, Any], list[list]] | None = None
    exact: Callable[[Any, float], Any] | None = None
    probes: tuple = ()
    length: float = 1.0
    held: float | None = None
    weights: tuple = ()

    @property
    def points(self) -> np.ndarray:
        return np.array(self.probes or np.random.default_rng(0).random((4000, self.dimension)))


def _waves(x: Any, m: Any) -> tuple[list, list]:
    """φ in ρᵢ = 0.5 + e⁻ᵗφᵢ, and its gradient."""
    numbers = [(2 * PI, PI, PI)[: len(x)], (PI, 2 * PI, PI)[: len(x)]]

    def product(row: tuple, along: int = -1) -> Any:
        value = 0.25
        for k, (a, y) in enumerate(zip(row, x, strict=True)):
            value = value * (-a * m.sin(a * y) if k == along else m.cos(a * y))
        return value

    return [product(r) for r in numbers], [[product(r, k) for k in range(len(x))] for r in numbers]


def _skt_sources(x: Any, m: Any) -> list[list]:
    (phi, slopes), rate = _waves(x, m), (3 + len(x)) * PI**2
    both = phi[0] + phi[1]
    across = [sum(s * (a + b) for s, a, b in zip(own, *slopes, strict=True)) for own in slopes]
    return [
        [rate * (p + 0.5 * both) - p for p in phi],
        [2 * rate * p * both - 2 * c for p, c in zip(phi, across, strict=True)],
    ]


def _manufactured(dimension: int, error: float) -> Job:
    return Job(
        *(dimension, 0.5, error, lambda r: [r[0] * (r[0] + r[1]), r[1] * (r[0] + r[1])]),
        initial=lambda x, m: [0.5 + p for p in _waves(x, m)[0]],
        sources=_skt_sources,
        exact=lambda x, t: 0.5 + np.exp(-t) * _waves(x, NUMPY)[0][0],
    )


def _positive(a: Any, m: Any) -> Any:
    return a * m.step(a)


def _bumps(x: Any, m: Any) -> list:
    bumps = (1 - 64 * (x[0] - c) ** 2 - 8 * (x[1] - c) ** 2 for c in (0.25, 0.75))
    return [2 + 0.31 * sum(_positive(bump, m) for bump in bumps), 0.5 + 0 * x[0]]


def _square(x: Any, m: Any) -> list:
    inside = m.step(0.05 - x[0]) * m.step(0.05 - x[1])
    return [1 - 0.5 * inside, 0.25 * inside]


def _barenblatt(x: Any, t: float, m: Any = NUMPY) -> Any:
    spread = (1 + 51.2 * t) ** 0.5
    return _positive(0.8 * (1 - 4 * (x[0] ** 2 + x[1] ** 2) / spread) / spread, m)


JOBS = {
    "manufactured": _manufactured(2, 1e-6),
    "turing": Job(
        *(2, 10.0, 1e-4),
        lambda r: [
            r[0] * (0.05 + 2.5e-5 * r[0] + 1.025 * r[1]),
            r[1] * (0.05 + 0.075 * r[0] + 2.5e-5 * r[1]),
        ],
        _bumps,
        lambda r: [
            r[0] * (59.7 - 24.875 * r[0] - 19.9 * r[1]),
            r[1] * (49.75 - 19.9 * r[0] - 19.9 * r[1]),
        ],
        probes=((0.25, 0.25), (0.5, 0.5), (0.1, 0.8)),
        weights=(0.075 / 1.025, 1),
    ),
    "gray-scott": Job(
        *(2, 500.0, 3e-3, lambda r: [2e-5 * r[0], 1e-5 * r[1]], _square),
        lambda r: [0.04 * (1 - r[0]) - r[0] * r[1] ** 2, r[0] * r[1] ** 2 - 0.1 * r[1]],
        probes=((0.07, 0.03), (0.03, 0.035), (0.11, 0.06)),
        length=0.2,
    ),
    "front": Job(
        *(2, 0.02, 1e-3, lambda r: [r[0] ** 2], lambda x, m: [_barenblatt(x, 0, m)]),
        exact=_barenblatt,
    ),
    "binding": Job(
        *(1, 0.3, 1e-3, lambda r: [r[0], 0 * r[1]], lambda x, m: [0 * x[0]] * 2),
        lambda r: [r[1] - 50 * r[0] * (1 - r[1]), 50 * r[0] * (1 - r[1]) - r[1]],
        probes=((0.21,), (0.51,), (0.71,)),
        held=1.0,
    ),
    "3D": _manufactured(3, 1e-4),
}
