"""This solver on the same jobs."""

import warnings
from types import SimpleNamespace

import ldg_dolfinx as ldg  # isort: skip
import numpy as np
import ufl

from .jobs import Job

_FUNCTIONS = SimpleNamespace(cos=ufl.cos, sin=ufl.sin, step=lambda a: ufl.conditional(a > 0, 1, 0))


def ldg_dolfinx(
    job: Job, cells: int, degree: int, simplices: bool = True, newton: float = 0, **time: float
) -> tuple[np.ndarray, float]:
    d, x = job.dimension, np.zeros(job.dimension)
    species = "uv"[: len(job.pressure([1, 1]))]
    domain = ldg.box(x, x + job.length, [cells] * d, simplices=simplices)
    x = list(ufl.SpatialCoordinate(domain.mesh))

    def diffusion(rho: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        rho = ufl.variable(rho)
        return ufl.diff(ufl.as_vector(job.pressure(rho)), rho)

    def source(t: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        terms = enumerate(job.sources(x, _FUNCTIONS) if job.sources else [], 1)
        return sum((ufl.exp(-k * t) * ufl.as_vector(g) for k, g in terms), ufl.zero(len(species)))

    entropy = ldg.Boltzmann(job.weights or [1] * len(species))
    model = ldg.Model(diffusion, entropy, reaction=job.reaction, species=list(species))
    walls = [ldg.Boundary("left", value={"u": job.held})] if job.held else []
    problem = ldg.Problem(
        model, domain, job.initial(x, _FUNCTIONS), source=source, boundaries=walls
    )
    with warnings.catch_warnings(action="ignore"):
        result = ldg.solve(
            *(problem, ldg.Time(job.end, **time)),
            space=ldg.Space(degree),
            solver=ldg.Solver(tolerance=newton) if newton else None,
        )
    return result.sample(job.points), result.seconds["solve"]
