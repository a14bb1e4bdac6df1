"""Fronts that spread from a corner of the unit box, with their answers by finite volumes."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import ldg_dolfinx as ldg

_VOLUMES = 2000
"""Along the radius."""
_SAMPLES = 20_000


@dataclass(frozen=True)
class Front:
    """Each species has its diagonal entry of A, its reaction, and its datum of r² = `R`."""

    species: dict[str, tuple[str, str, str]]
    end: float
    cells: int
    dimension: int = 2
    simplices: bool = False

    def case(self, **overrides: object) -> ldg.Case:
        diffusion, reaction, data = zip(*self.species.values(), strict=True)
        square = "(" + " + ".join(f"{axis}^2" for axis in "xyz"[: self.dimension]) + ")"
        tables = {
            "model": {
                "species": list(self.species),
                "diffusion": [[a if a is own else "0" for a in diffusion] for own in diffusion],
                "reaction": reaction,
            },
            "mesh": {
                "lower": [0] * self.dimension,
                "upper": [1] * self.dimension,
                "cells": [self.cells] * self.dimension,
                "simplices": self.simplices,
            },
            "initial": dict(zip(self.species, [d.replace("R", square) for d in data], strict=True)),
            "time": {"end": self.end},
        }
        lines = []
        for name, table in tables.items():
            lines += [f"[{name}]", *(f"{key} = {json.dumps(v)}" for key, v in table.items())]
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "front.toml")).write_text("\n".join(lines))
            return ldg.read_case(path, overrides)

    def points(self) -> np.ndarray:
        return np.random.default_rng(0).random((_SAMPLES, self.dimension))

    def answer(self) -> np.ndarray:
        """At the `points`, as (point, species). No front comes near the far walls."""
        edges, d = np.linspace(0, self.dimension**0.5, _VOLUMES + 1), self.dimension
        centres, volumes = (edges[1:] + edges[:-1]) / 2, np.diff(edges**d) / d
        diffusion, reaction, data = zip(*self.species.values(), strict=True)

        def rate(_: float, flat: np.ndarray) -> np.ndarray:
            rho = flat.reshape(-1, len(self.species)).T
            A = self._values(diffusion, (rho[:, 1:] + rho[:, :-1]).clip(0) / 2)
            flux = np.pad(edges[1:-1] ** (d - 1) * A * np.diff(rho) / edges[1], ((0, 0), (1, 1)))
            return (np.diff(flux) / volumes + self._values(reaction, rho)).T.ravel()

        start = np.array([_evaluated(datum, R=centres**2) + 0 * centres for datum in data])
        band = len(start)
        options = {"rtol": 1e-6, "atol": 1e-10, "lband": 2 * band - 1, "uband": 2 * band - 1}
        final = solve_ivp(rate, (0, self.end), start.T.ravel(), "LSODA", [self.end], **options).y
        radii = np.linalg.norm(self.points(), axis=1)
        return np.transpose([np.interp(radii, centres, rho) for rho in final.reshape(-1, band).T])

    def _values(self, formulas: tuple[str, ...], rho: np.ndarray) -> np.ndarray:
        named = dict(zip(self.species, rho, strict=True))
        return np.array([_evaluated(formula, **named) + 0 * rho[0] for formula in formulas])


def _evaluated(formula: str, **values: np.ndarray) -> np.ndarray:
    """Of the formulas in this file alone."""
    return eval(formula.replace("^", "**"), {"max": np.maximum, "exp": np.exp}, values)


_POROUS = {"u": ("2*u", "0", "max(1 - R/0.09, 0)")}
_SHARP = {"u": ("0.02*u", "u*(1 - u)", "max(1 - R/0.04, 0)")}
FRONTS = {
    "barenblatt": Front(_POROUS, 0.1, 32),
    "sharp-fisher": Front(_SHARP, 5, 32),
    "colony": Front(
        {"b": ("4e-3*n*b", "n*b", "max(1 - R/0.01, 0)"), "n": ("4e-3", "-n*b", "1")}, 9, 32
    ),
    "fisher": Front({"u": ("1e-3", "u*(1 - u)", "0.5*exp(-R/0.005)")}, 12, 20),
    "nerve": Front(
        {
            "u": ("2e-4", "8*u*(1 - u)*(u - 0.1) - u*v", "exp(-R/0.01)"),
            "v": ("0", "0.05*(8*u - v)", "0"),
        },
        20,
        48,
    ),
    "triangles": Front(_SHARP, 5, 32, simplices=True),
    "3D": Front(_POROUS, 0.1, 12, dimension=3),
}
