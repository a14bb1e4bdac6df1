"""Langmuir's adsorption from the slab (0, 1) onto its right wall, and finite volumes for it."""

import numpy as np
from scipy.integrate import solve_ivp
from support import case_of

AFFINITIES, DIFFUSIVITIES = (3.0, 10.0), (1.0, 0.2)
SITES = 0.5
"""The amount that a full wall holds."""


def langmuir_case(folder, rate=1.0, species=1, mesh=None, **tables):
    """One or two solutes u and v, which compete for the sites that a and b cover."""
    solutes, bound = ["u", "v"][:species], ["a", "b"][:species]
    laws = {
        f"binding_{c}": f"k*(K_{c}*{c}*free - {m})" for c, m in zip(solutes, bound, strict=True)
    }
    defaults = {
        "parameters": {"k": rate, "K_u": AFFINITIES[0], "K_v": AFFINITIES[1], "sites": SITES},
        "definitions": {"free": " - ".join(["1", *bound]), **laws},
        "surface": {
            "on": "right",
            "species": bound,
            "entropy": "volume-filling",
            "reaction": list(laws),
        },
        "boundary": {"on": "right", "flux": {c: f"-sites*binding_{c}" for c in solutes}},
        "initial": dict.fromkeys(solutes, 1) | dict.fromkeys(bound, 0),
        "time": {"end": 0.5},
    }
    model = {"species": solutes, "diffusion": np.diag(DIFFUSIVITIES[:species]).tolist()}
    return case_of(folder, model, {"cells": None} | (mesh or {}), **defaults | tables)


def by_volumes(rate, species, times, cells=100):
    """The coverages as (time, species), extrapolated from two grids that are graded at the wall."""
    coarse, fine = (_coverages(rate, species, times, count) for count in (cells, 2 * cells))
    return (4 * fine - coarse) / 3


def _coverages(rate, species, times, cells):
    x = 1 - np.linspace(1, 0, cells + 1) ** 3
    volumes = np.diff(np.r_[0, (x[1:] + x[:-1]) / 2, 1])
    affinities, diffusivities = np.array([AFFINITIES, DIFFUSIVITIES])[:, :species]

    def rates(_, state):
        rows = state.reshape(-1, species)
        c, m = rows[:-1], rows[-1]
        binding = rate * (affinities * c[-1] * (1 - m.sum()) - m)
        inner = -diffusivities * np.diff(c, axis=0) / np.diff(x)[:, None]
        fluxes = np.vstack([0 * m, inner, SITES * binding])
        return np.vstack([-np.diff(fluxes, axis=0) / volumes[:, None], binding]).ravel()

    start = np.r_[np.ones((cells + 1) * species), np.zeros(species)]
    options = {"rtol": 1e-8, "atol": 1e-10, "lband": 2 * species, "uband": 2 * species}
    solution = solve_ivp(rates, (0, times[-1]), start, "LSODA", t_eval=times, **options)
    assert solution.success
    return solution.y[-species:].T
