"""Finite volumes of order 2 for the problems of families.py. Nothing here uses the LDG solver."""

from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import quad, solve_ivp

from .families import Drawn

_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "exp", "log", "sqrt", "pi")}
_FUNCTIONS["max"] = np.maximum
_COMPLEX_STEP = 1e-30
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)
"""The rule for the mean over a cell."""


@cache
def _compiled(formula: str) -> Any:
    return compile(formula, "formula", "eval")


def value(formula: Any, **names: Any) -> Any:
    """Evaluate one of this package's own formulas with NumPy."""
    return eval(_compiled(str(formula)), _FUNCTIONS, names)


def nodes(length: float, cells: int) -> np.ndarray:
    """The points of the rule, as (cell, point)."""
    return (np.arange(cells)[:, None] + (1 + NODES) / 2) * length / cells


class Volumes:
    """States are (species, cell, copy), so that SciPy can take the Jacobian in one call."""

    def __init__(self, drawn: Drawn, cells: int) -> None:
        self.case, self.model = drawn.case, drawn.case["model"]
        self.drawn, self.cells = drawn, cells
        self.species = self.model["species"]
        self.length = self.case["mesh"]["upper"][0]
        self.is_periodic = "periodic" in self.case["mesh"]
        self.h = self.length / cells
        self.x = (np.arange(cells)[:, None] + 0.5) * self.h
        convolutions = self.case.get("convolution", [])
        self.weights = [self._pair_integrals(entry["kernel"]) for entry in convolutions]

    def solve(self) -> np.ndarray:
        """The cells' means at the end, as (species, cell)."""
        x = nodes(self.length, self.cells)
        first = [value(self.case["initial"][name], x=x) @ WEIGHTS / 2 for name in self.species]
        span = 0, self.case["time"]["end"]
        options = {"method": "BDF", "vectorized": True, "rtol": 1e-7, "atol": 1e-9}
        solution = solve_ivp(self._rate, span, np.ravel(first), t_eval=span[1:], **options)
        assert solution.success, solution.message
        return solution.y.reshape(len(first), -1)

    def _pair_integrals(self, kernel: str) -> np.ndarray:
        """The mean over cell i of the kernel's integral over cell j."""
        h, length = self.h, self.length

        def integral(offset: int) -> float:
            def integrand(s: float) -> float:
                dx = (s + length / 2) % length - length / 2 if self.is_periodic else s
                return value(kernel, dx=dx, r=abs(dx)) * (1 - abs(s / h - offset))

            ends = (offset - 1) * h, (offset + 1) * h
            breaks = [s for s in (offset * h, *self.drawn.breaks) if ends[0] < s < ends[1]]
            return quad(integrand, *ends, points=breaks, epsabs=1e-12)[0]

        offsets = np.arange(self.cells) - np.arange(self.cells)[:, None]
        if self.is_periodic:
            offsets = (offsets + self.cells // 2) % self.cells - self.cells // 2
        distinct, which = np.unique(offsets, return_inverse=True)
        return np.array([integral(offset) for offset in distinct.tolist()])[which]

    def _matrix(self, key: str, **names: Any) -> list[list[Any]]:
        entry = self.model.get(key, np.zeros((len(self.species),) * 2).tolist())
        rows = entry if isinstance(entry, list) else [[entry]]
        return [[value(formula, **names) for formula in row] for row in rows]

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        """The difference quotients on each cell's right face. They are 0 at a wall."""
        slopes = (np.roll(values, -1, axis=-2) - values) / self.h
        if not self.is_periodic:
            slopes[..., -1, :] = 0
        return slopes

    def _divergence(self, fluxes: np.ndarray) -> np.ndarray:
        if not self.is_periodic:
            fluxes[..., -1, :] = 0
        return (fluxes - np.roll(fluxes, 1, axis=-2)) / self.h

    def _potentials(self, rho: np.ndarray, state: dict[str, Any]) -> np.ndarray:
        kappa = np.array(self._matrix("gradient_energy"))
        psi = -np.tensordot(kappa, self._divergence(self._slopes(rho)), 1)
        for i, name in enumerate(self.species):
            moved = state | {name: rho[i] + 1j * _COMPLEX_STEP}
            psi[i] += np.imag(value(self.model.get("energy", 0), **moved)) / _COMPLEX_STEP
            psi[i] += value(self.case.get("potential", {}).get(name, 0), **state)
        return psi

    def _upwind(self, u: np.ndarray, is_rightward: np.ndarray) -> np.ndarray:
        """The density on each right face, from van Leer's slopes in the cell that it comes from."""
        right = self._slopes(u) * self.h
        left = np.roll(right, 1, axis=0)
        half = np.maximum(left * right, 0) / np.where(left * right > 0, left + right, 1)
        return np.where(is_rightward, u + half, np.roll(u - half, -1, axis=0))

    def _rate(self, t: float, y: np.ndarray) -> np.ndarray:
        rho = y.reshape(len(self.species), self.cells, -1)
        state = dict(zip(self.species, rho, strict=True))
        for entry, weights in zip(self.case.get("convolution", []), self.weights, strict=True):
            state[entry["name"]] = weights @ value(entry["of"], **state)
        on_faces = {name: (v + np.roll(v, -1, axis=0)) / 2 for name, v in state.items()}
        state |= {"x": self.x, "t": t}
        on_faces |= {"x": self.x + self.h / 2, "t": t}

        of_rho, of_psi = self._slopes(rho), self._slopes(self._potentials(rho, state))
        if self.drawn.front:
            on_faces[self.species[0]] = self._upwind(rho[0], of_psi[0] < 0)
        A, M = self._matrix("diffusion", **on_faces), self._matrix("mobility", **on_faces)
        velocity = value(self.case.get("medium", {}).get("velocity", [0])[0], **on_faces)
        fluxes = np.array([-velocity * on_faces[name] for name in self.species])
        for i, j in np.ndindex(len(rho), len(rho)):
            fluxes[i] += A[i][j] * of_rho[j] + M[i][j] * of_psi[j]
        rates = self._divergence(fluxes)
        for i, formula in enumerate(self.model.get("reaction", [])):
            rates[i] += value(formula, **state)
        return rates.reshape(y.shape)
