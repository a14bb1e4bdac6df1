"""An ordinary problem in the terms of this solver."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import ufl
from ordinary.drawing import Ordinary
from ordinary.statement import (
    BOLTZMANN,
    FILLING,
    LOGISTIC,
    OUTFLOW,
    SIGNED,
    UNNAMED,
    Bath,
    Exchange,
    Passage,
    Profile,
)

import ldg_dolfinx as ldg

_FUNCTIONS = {
    "where": ufl.conditional,
    "above": lambda u, level: ufl.conditional(u > level, 1, 0),
    "root": lambda u, order: ufl.sqrt(u) if order == 0.5 else u**order,
    "table": lambda knots, values, u: ldg.Table([knots], values)(u),
}


def _variables(values: Any) -> Any:
    """Numbers that change without a new compilation."""
    return [_variables(v) for v in values] if np.ndim(values) else ufl.variable(float(values))


def _entropy(case: Ordinary) -> ldg.Entropy | None:
    kinds, weights = case.statement.entropies, np.array(case.statement.weights)
    if UNNAMED in kinds:
        return None
    if FILLING in kinds:
        return ldg.VolumeFilling(len(kinds))
    if len(weights):  # s''A must stay definite in these units
        weights = weights / case.densities ** np.where(np.isin(kinds, SIGNED), 2, 1)
        weights /= weights[0]
    else:
        weights = np.ones(len(kinds))
    classes = {
        BOLTZMANN: ldg.Boltzmann,
        LOGISTIC: ldg.Logistic,
        SIGNED: ldg.Quadratic,
    }
    if len(set(kinds)) == 1:
        return classes[kinds[0]](weights.tolist())
    return ldg.Combined(*(classes[k]([w]) for k, w in zip(kinds, weights.tolist(), strict=True)))


def _strip(case: Ordinary, cells: int | None) -> ldg.Domain:
    if cells is None:
        return ldg.box(0, case.length)
    sides = case.dimension - 1
    upper = case.length * np.array([1] + [case.across * case.aspect / cells] * sides)
    box = ldg.box(0 * upper, upper, [cells] + [case.across] * sides, simplices=case.simplices)
    ends = {name: box.boundary(name) for name in ("left", "right")}
    x = box.mesh.geometry.x[:, : case.dimension]
    x[:] = x @ case.rotation.T
    return ldg.Domain(box.mesh, ends)


def translate(case: Ordinary, cells: int | None) -> tuple[ldg.Problem, float]:
    """The statement in UFL and in the problem's units. On a line, the `cells` may be left out."""
    s, unit = case.statement, case.densities
    p = SimpleNamespace(**{name: _variables(v) for name, v in s.numbers.items()}, **_FUNCTIONS)
    names, spread = [f"u{i}" for i in range(len(unit))], case.length**2 / case.time

    def scaled(rho: Any) -> list:
        # Fractions have no unit, and a solver may want to recognise 1 − ρ.
        fractions = np.isin(s.entropies, [LOGISTIC, FILLING])
        return [rho[i] if fractions[i] else rho[i] / _variables(u) for i, u in enumerate(unit)]

    def times(factors: np.ndarray, values: Any) -> Any:
        if np.ndim(factors):
            return [times(*pair) for pair in zip(factors, values, strict=True)]
        return _variables(factors) * values

    def along(x: Any) -> Any:
        return ufl.dot(x, ufl.as_vector(_variables(case.rotation[:, 0] / case.length)))

    def profiles(shapes: list[Profile], x: Any) -> list:
        return [Profile(*_variables(q)).at(along(x), ufl.sin, ufl.conditional) for q in shapes]

    def diffusion(rho: Any, x: Any, t: Any) -> list:
        p.x, p.t = along(x), t / _variables(case.time)
        A = s.diffusion(scaled(rho), p)
        if s.barrier and not s.confined:
            A[0] = [ufl.conditional(along(x) < _variables(s.barrier), a, 0) for a in A[0]]
        return times(spread * np.outer(unit, 1 / unit), A)

    def reaction(rho: Any, variables: Any) -> list:
        gains = s.reaction(scaled(rho), p) if s.reaction else [0] * len(unit)
        if s.pool:
            gains[0] += _variables(s.pool.rate) * (scaled(variables)[0] - scaled(rho)[0])
        return times(unit / case.time, gains)

    def potential(x: Any, t: Any) -> list:
        height, k, frequency = _variables(s.swell)
        phase = k * along(x) - frequency * t / _variables(case.time)
        return [height * ufl.sin(phase)] + [0] * (len(unit) - 1)

    def drift(rho: Any) -> list:
        return times(downstream, [s.drift.velocity(scaled(rho)[0])] * case.dimension)

    def draining(wall: Bath, entry: int, measure: Any) -> Any:
        return -measure.inflow(names[0], entry) / measure.integral(_variables(wall.volume))

    def exchanging(variables: Any, measure: Any) -> Any:
        mean = measure.integral(lambda rho: rho[0]) / measure.integral(1)
        return times(s.pool.rate / s.pool.volume / case.time, mean - variables[0])

    def coercivity(rho: Any) -> list:
        return times(np.full((len(unit),) * 2, spread), s.coercivity(scaled(rho), p))

    def inflow(i: int, wall: Exchange, rho: Any) -> Any:
        scaled_inflow = s.inflow(i, Exchange(*_variables(wall)), scaled(rho))
        return times(unit[i] * case.length / case.time, scaled_inflow)

    def crossing(i: int, passage: Passage, rho: Any, rho_out: Any) -> Any:
        scaled_flux = Passage(*_variables(passage)).flux(scaled(rho)[i], scaled(rho_out)[i])
        return times(unit[i] * case.length / case.time, scaled_flux)

    membranes, domain = [], _strip(case, cells)
    if laws := {names[i]: partial(crossing, i, passage) for i, passage in s.membrane.items()}:
        membranes.append(ldg.Membrane(along(ufl.SpatialCoordinate(domain.mesh)) < 0.5, flux=laws))
    downstream = case.rotation[:, 0] * case.length / case.time
    velocity = {names[i]: v * downstream for i, v in enumerate(s.velocity) if v}

    boundaries, variables = [], []
    if s.pool:
        variables.append(ldg.Variable("pool", s.pool.level * unit[0], rate=exchanging))
    for side, walls in zip(("left", "right"), zip(*s.walls, strict=True), strict=True):
        flux, value, outflow = {}, {}, []
        for i, wall in enumerate(walls):
            if isinstance(wall, Exchange):
                flux[names[i]] = partial(inflow, i, wall)
            elif isinstance(wall, Bath):
                value[names[i]] = partial(lambda k, variables: variables[k], len(variables))
                rate = partial(draining, wall, len(boundaries) + 1)
                variables.append(ldg.Variable(side, wall.level * unit[i], rate=rate))
            elif wall == OUTFLOW:
                outflow.append(names[i])
            elif wall is not None:
                value[names[i]] = wall * unit[i]
        if flux or value or outflow:
            boundaries.append(ldg.Boundary(side, flux=flux, value=value, outflow=outflow))
    if s.stops:
        variables.append(ldg.Variable("clock", 0, rate=_variables(1 / (s.end * case.time))))
    inside = along(ufl.SpatialCoordinate(domain.mesh)) < s.barrier if s.confined else None
    model = ldg.Model(
        diffusion,
        _entropy(case),
        reaction=reaction if s.pool else (lambda rho: reaction(rho, None)) if s.reaction else None,
        species=names,
        coercivity=s.coercivity and coercivity,
    )
    fed = any(q.height for q in s.source)
    # everyday.py also gives these problems to a revision that lacks the arguments.
    newer = {"variables": variables, "confine": {names[0]: inside} if s.confined else {}}
    problem = ldg.Problem(
        model,
        domain,
        lambda x: times(unit, s.datum(profiles(s.initial, x))),
        source=(lambda x: times(unit / case.time, profiles(s.source, x))) if fed else None,
        boundaries=boundaries,
        medium=ldg.Medium(
            velocity=drift if s.drift else velocity or None, potential=s.swell and potential
        ),
        membranes=membranes,
        **{key: value for key, value in newer.items() if value},
    )
    return problem, float(s.end * case.time)
