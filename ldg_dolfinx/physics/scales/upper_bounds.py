"""The upper bounds that a model keeps by itself, although its author has stated none.

A polynomial overshoots beside a front. Beyond such a bound a model may say anything, and
Barkley's, for one, runs away. So the solver keeps the bound as if it had been stated.

A level counts if the species' reaction, diffusivity or velocity ends there, and if interval
arithmetic shows that no term of the problem can carry the species across it.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import basix
import numpy as np
from numpy.typing import ArrayLike
from ufl.classes import FacetNormal

from ...base.last_result import keeps_last_result
from ...base.parallel import largest
from ...base.thresholds import ABSENT, MARGIN
from ...formulas.graphs.evaluator import GraphEvaluator
from ...formulas.graphs.graph import TIME, Node, On, walk
from ...formulas.graphs.operations import Interval
from ...formulas.rewriting import constants_of
from ...formulas.symbolic import VARIABLES
from ...mesh.spaces.faces import Faces
from ...mesh.spaces.points import Points
from ...models.bounds import POSITIVE, Within
from ...models.entropies import Boltzmann, Unweighted, Weighted
from ...models.model import Model
from ..data.initial import ROUND_OFF
from ..discretization import Discretization, discretize
from ..problem import Problem
from ..space import Space, prefers_paper
from .mobility import states_up_to

_LEVELS = np.geomspace(0.5, 1e60, 800)
"""Where a law's end is sought, in units of the data's peak, which may be that of a tiny seed."""
_LEAST = 1e-30
"""The peak that stands in for that of empty data. It is below any bound in usual units."""
_SECTIONS = 64
"""A gap with such an end is divided into so many parts at a time."""


class _Kept(Within):
    """The entropy of bounds that the solver has found."""


def discretize_with_bounds(
    problem: Problem,
    space: Space,
    like: Faces | None = None,
    stored: Mapping[str, float] | None = None,
    *,
    explicit: bool = False,
) -> Discretization:
    """Discretize a problem with its upper bounds, or with a checkpoint's if those still hold."""
    own = discretize(problem, space, like, explicit=explicit)
    holds = stored is not None and all(
        _Species(own, own.equations.names.index(name)).keeps(level)
        for name, level in stored.items()
    )
    bounds = stored if holds else find_upper_bounds(own)
    return discretize(with_upper_bounds(own.problem, bounds), space, own.faces) if bounds else own


def with_upper_bounds(problem: Problem, bounds: Mapping[str, float]) -> Problem:
    """Give a problem that has its weights an entropy that also keeps these bounds."""
    model = problem.model
    if not bounds or not isinstance(model.entropy, Boltzmann):
        return problem
    intervals = [(0.0, bounds[name]) if name in bounds else POSITIVE for name in model.species]
    entropy = _Kept(intervals, [float(weight) for weight in model.entropy.weights])
    return replace(problem, model=replace(model, entropy=entropy))


def without_upper_bounds(problem: Problem) -> Problem:
    """Keep the solver from looking for any, where they would change with a parameter."""
    if not _states_no_bounds(problem.model):
        return problem
    return replace(problem, model=replace(problem.model, bounds={}))


def kept_bounds(model: Model) -> dict[str, float]:
    """The upper bounds that the solver has added to a model, by species."""
    if not isinstance(model.entropy, _Kept):
        return {}
    pairs = zip(model.species, model.entropy.intervals, strict=True)
    return {name: high for name, (_, high) in pairs if np.isfinite(high)}


def _states_no_bounds(model: Model) -> bool:
    return isinstance(model.entropy, Unweighted | Weighted) and model.bounds is None


def find_upper_bounds(own: Discretization) -> dict[str, float]:
    """By species' name."""
    problem, model, equations = own.problem, own.problem.model, own.equations
    # The paper's scheme cannot start from data at a bound.
    if not _states_no_bounds(model) or prefers_paper(own.space):
        return {}
    laws = [
        equations.A,
        equations.f,
        own.source,
        *equations.drifts.values(),
        *(wall.flux for wall in own.walls),
    ]
    data = [value for wall in own.walls for value in wall.values.values()]
    constants = constants_of(*(law.expression for law in laws), *data)
    # A callback may change a constant of the user's. A variable counts as anything at all.
    if problem.manufacture or any(constant is not VARIABLES for constant in constants):
        return {}
    found = {name: _Species(own, i).upper_bound() for i, name in enumerate(model.species)}
    return {name: level for name, level in found.items() if level is not None}


class _Species:
    """The terms of one species' equation, as graphs. All ranks use it together."""

    def __init__(self, own: Discretization, i: int) -> None:
        equations, inventory = own.equations, own.inventory
        self._own, self._i = own, i
        A = np.reshape(np.array(inventory.diffusive[0].roots), (equations.size, equations.size))
        self._diffusivity, self._reaction = A[i, i], inventory.reaction.roots[i]
        self._cross_diffusion = [*np.delete(A[i], i), *np.delete(A[:, i], i)]
        drift = equations.drifts.get(i)
        self._velocity = inventory.graphs(drift.expression) if drift else []
        walls = [wall for wall in own.walls if i in wall.values]
        self._values = [inventory.graphs(wall.values[i])[0] for wall in walls]
        self._fluxes = [flux.roots[i] for flux in inventory.fluxes]

    def upper_bound(self) -> float | None:
        """The lowest level at which one of its laws ends, and which it keeps."""
        if not (self._is_plain() and np.isfinite(self._peak)):
            return None
        graphs = self._own.inventory.graphs
        backwards = [graphs.operation("product", graphs.number(-1.0), v) for v in self._velocity]
        laws = [self._reaction, self._diffusivity, *self._velocity, *backwards]
        ends = [end for law in laws for others in (0, np.inf) for end in self._ends(law, others)]
        return next((end for end in sorted(ends) if self.keeps(end)), None)

    def keeps(self, level: float) -> bool:
        """Whether the data stay below a level, and nothing raises the species there."""
        if self._peak > level * (1 + ROUND_OFF / 2):
            return False
        graphs = self._own.inventory.graphs
        gain = graphs.operation("sum", self._reaction, graphs(self._own.source())[self._i])
        speeds = [graphs.operation("abs", v) for v in self._velocity]
        return all(self._highest(law, [level])[0] <= 0 for law in (gain, *self._fluxes, *speeds))

    @cached_property
    def _peak(self) -> float:
        """Of the initial datum and the walls' values."""
        return max(
            [self._own.initial.highest[self._i], *(self._highest(v)[0] for v in self._values)]
        )

    def _is_plain(self) -> bool:
        """Whether the entropy has no part in its equation, and nothing else can heap it up."""
        own, i = self._own, self._i
        crossing = {name for sheet in own.membrane_faces for name in sheet.membrane.flux}
        others = [*self._cross_diffusion, own.inventory.potential.roots[i]]
        return (
            all(node.kind == "number" and node.detail == 0 for node in others)
            and i not in own.equations.velocities
            and i not in own.equations.fields.drifts[:, 0]
            and own.equations.names[i] not in crossing
        )

    def _ends(self, law: Node, others: float) -> list[float]:
        """The levels at which a law stops being positive, with the other species up to `others`."""
        if not any(node.kind == "input" and node.detail == self._i for node in walk([law])):
            return []

        def gaps(levels: np.ndarray) -> list[np.ndarray]:
            """The pairs of neighbouring levels between which it does."""
            positive = self._highest(law, levels, others) > 0
            return [levels[k : k + 2] for k in np.flatnonzero(positive[:-1] & ~positive[1:])]

        ends = []
        for gap in gaps((self._peak or _LEAST) * _LEVELS):
            while np.nextafter(gap[0], np.inf) < gap[1]:
                gap = gaps(np.linspace(gap[0], gap[1], _SECTIONS))[0]
            if self._highest(law, [gap[0] * (1 - MARGIN)], others) > ABSENT:  # not an underflow
                ends.append(float(gap[1]))
        return ends

    def _highest(self, law: Node, levels: ArrayLike = (0.0,), others: float = np.inf) -> np.ndarray:
        """Bound a law in all cells and at all times, for each of the species' own `levels`.

        The other species may be anything up to `others`.
        """
        program, equations = GraphEvaluator([law]), self._own.equations
        own_levels = np.array(levels)
        inputs = states_up_to(equations, np.full(equations.size, others)) | self._places(law)
        inputs |= {self._i: (own_levels, own_levels), TIME: (np.zeros(1), np.full(1, np.inf))}
        return program.bounds(inputs)[law][1] + np.zeros(len(own_levels))

    def _places(self, law: Node) -> dict[object, Interval]:
        """The range of each coordinate and function in a law. A wall's normal may be anything."""
        ranges: dict[object, Interval] = {}
        for key, ends in self._ends_on_this_rank(law).items():
            below, highest = largest(self._own.basis.comm, ends)
            ranges[key] = -below, highest
        return ranges

    @keeps_last_result
    def _ends_on_this_rank(self, law: Node) -> dict[object, np.ndarray]:
        """The largest −value and value of each coordinate and function in a law."""
        basis = self._own.basis
        corners = Points(basis.mesh, basis.cells, basix.geometry(basis.cell))
        places = [node for node in GraphEvaluator([law]).inputs if node.depends == On.SPACE]
        in_cells = [node for node in places if not isinstance(node.detail[0], FacetNormal)]
        return {
            key: np.max([-values, values], axis=(1, 2), initial=-np.inf)
            for key, values in GraphEvaluator(in_cells).fields_at(corners).items()
        }
