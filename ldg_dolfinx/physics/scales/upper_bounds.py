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
from ...base.thresholds import ABSENT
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
_PEAK_OF_NOTHING = 1e-30
"""The peak that stands in for that of empty data. It is below any bound in usual units."""
_SECTIONS = 64
"""An interval in which a law ends is narrowed by looking at so many levels in it at a time."""
_JUST_BELOW = 0.01
"""A law that is still tiny at this share below its end has only underflowed, and not ended."""


class _Kept(Within):
    """The entropy of bounds that the solver has found. Its class tells it from a user's own."""


def discretize_with_bounds(
    problem: Problem,
    space: Space,
    like: Faces | None = None,
    stored: Mapping[str, float] | None = None,
    *,
    explicit: bool = False,
) -> Discretization:
    """Discretise a problem as `discretize` does, with the upper bounds that it keeps by itself.

    `stored` has those of a checkpoint, by species. They are taken if they all still hold.
    """
    unbounded = discretize(problem, space, like, explicit=explicit)
    if stored is not None and _keeps_all(unbounded, stored):
        bounds = stored
    else:
        bounds = find_upper_bounds(unbounded)
    if not bounds:
        return unbounded
    return discretize(with_upper_bounds(unbounded.problem, bounds), space, unbounded.faces)


def with_upper_bounds(problem: Problem, bounds: Mapping[str, float]) -> Problem:
    """Give a problem that has its weights an entropy that also keeps these bounds."""
    model = problem.model
    if not bounds or not isinstance(model.entropy, Boltzmann):
        return problem
    intervals = [(0.0, bounds[name]) if name in bounds else POSITIVE for name in model.species]
    entropy = _Kept(intervals, [float(weight) for weight in model.entropy.weights])
    return replace(problem, model=replace(model, entropy=entropy))


def without_upper_bounds(problem: Problem) -> Problem:
    """Keep the solver from looking for upper bounds, as where they change with a parameter."""
    if not _states_no_bounds(problem.model):
        return problem
    return replace(problem, model=replace(problem.model, bounds={}))


def kept_bounds(model: Model) -> dict[str, float]:
    """Return the upper bounds that the solver has added to a model, by species."""
    if not isinstance(model.entropy, _Kept):
        return {}
    pairs = zip(model.species, model.entropy.intervals, strict=True)
    return {name: high for name, (_, high) in pairs if np.isfinite(high)}


def find_upper_bounds(discretization: Discretization) -> dict[str, float]:
    """Find the upper bounds that a problem keeps, by species. All ranks call it together."""
    problem = discretization.problem
    if not _states_no_bounds(problem.model):
        return {}
    if prefers_paper(discretization.space):  # That scheme cannot start from data at a bound.
        return {}
    if discretization.equations.energies:  # A bound would change the default mobility.
        return {}
    if problem.manufacture or problem.surfaces or _has_users_constants(discretization):
        return {}
    bounds = {}
    for i, name in enumerate(problem.model.species):
        level = _SpeciesTerms(discretization, i).upper_bound()
        if level is not None:
            bounds[name] = level
    return bounds


def _states_no_bounds(model: Model) -> bool:
    """Whether the model's author has given neither an entropy nor bounds."""
    return isinstance(model.entropy, Unweighted | Weighted) and model.bounds is None


def _keeps_all(discretization: Discretization, bounds: Mapping[str, float]) -> bool:
    """Whether each named species stays below its bound."""
    names = discretization.equations.names
    return all(
        _SpeciesTerms(discretization, names.index(name)).keeps(level)
        for name, level in bounds.items()
    )


def _has_users_constants(discretization: Discretization) -> bool:
    """Whether a law or a wall value has a `fem.Constant`, which a callback may change.

    The problem's variables do no harm, since the intervals let them be anything at all.
    """
    equations, walls = discretization.equations, discretization.walls
    laws = [
        equations.A,
        equations.f,
        discretization.source,
        *equations.drifts.values(),
        *(wall.flux for wall in walls),
    ]
    wall_values = [value for wall in walls for value in wall.values.values()]
    constants = constants_of(*(law.expression for law in laws), *wall_values)
    return any(constant is not VARIABLES for constant in constants)


class _SpeciesTerms:
    """The terms of the equation of species i, as graphs. All ranks use it together."""

    def __init__(self, discretization: Discretization, i: int) -> None:
        equations, inventory = discretization.equations, discretization.inventory
        self._discretization = discretization
        self._graphs = inventory.graphs
        self._i = i
        A = np.reshape(np.array(inventory.diffusive[0].roots), (equations.size, equations.size))
        self._diffusivity = A[i, i]
        self._cross_diffusion = [*np.delete(A[i], i), *np.delete(A[:, i], i)]
        self._reaction = inventory.reaction.roots[i]
        drift = equations.drifts.get(i)
        self._velocity = self._graphs(drift.expression) if drift else []
        walls = [wall for wall in discretization.walls if i in wall.values]
        self._wall_values = [self._graphs(wall.values[i])[0] for wall in walls]
        self._wall_fluxes = [flux.roots[i] for flux in inventory.fluxes]

    def upper_bound(self) -> float | None:
        """Return the lowest level at which one of its laws ends and which it keeps, if any."""
        if not (self._is_plain() and np.isfinite(self._peak)):
            return None
        graphs = self._graphs
        negated = [graphs.operation("product", graphs.number(-1.0), v) for v in self._velocity]
        ends = []
        for law in (self._reaction, self._diffusivity, *self._velocity, *negated):
            ends += self._ends(law, others=0)
            ends += self._ends(law, others=np.inf)
        return next((end for end in sorted(ends) if self.keeps(end)), None)

    def keeps(self, level: float) -> bool:
        """Whether the data stay below a level, and nothing raises the species there."""
        if self._peak > level * (1 + ROUND_OFF / 2):
            return False
        graphs = self._graphs
        source = graphs(self._discretization.source())[self._i]
        gain = graphs.operation("sum", self._reaction, source)
        speeds = [graphs.operation("abs", v) for v in self._velocity]
        laws = [gain, *self._wall_fluxes, *speeds]
        return all(self._highest(law, [level])[0] <= 0 for law in laws)

    @cached_property
    def _peak(self) -> float:
        """The highest value of the initial datum and of the walls' values."""
        on_walls = [self._highest(value)[0] for value in self._wall_values]
        return max([self._discretization.initial.highest[self._i], *on_walls])

    def _is_plain(self) -> bool:
        """Whether the entropy has no part in its equation, and nothing else can heap it up.

        So it has no cross-diffusion, potential, given velocity, charge or membrane.
        """
        discretization, i = self._discretization, self._i
        equations, membranes = discretization.equations, discretization.membrane_faces
        crossing = {name for faces in membranes for name in faces.membrane.flux}
        must_vanish = [*self._cross_diffusion, discretization.inventory.potential.roots[i]]
        return (
            all(node.kind == "number" and node.detail == 0 for node in must_vanish)
            and i not in equations.velocities
            and i not in equations.fields.drifts[:, 0]
            and equations.names[i] not in crossing
        )

    def _ends(self, law: Node, others: float) -> list[float]:
        """Find the levels at which a law stops being positive, with other species up to `others`.

        Each is the first floating-point number at which the law cannot be positive.
        """
        if not any(node.kind == "input" and node.detail == self._i for node in walk([law])):
            return []

        def brackets(levels: np.ndarray) -> list[np.ndarray]:
            """List the pairs of neighbouring levels between which the law ends."""
            is_positive = self._highest(law, levels, others) > 0
            return [levels[k : k + 2] for k in np.flatnonzero(is_positive[:-1] & ~is_positive[1:])]

        ends = []
        for below, above in brackets((self._peak or _PEAK_OF_NOTHING) * _LEVELS):
            while np.nextafter(below, np.inf) < above:
                below, above = brackets(np.linspace(below, above, _SECTIONS))[0]
            if self._highest(law, [below * (1 - _JUST_BELOW)], others) > ABSENT:
                ends.append(float(above))
        return ends

    def _highest(self, law: Node, levels: ArrayLike = (0.0,), others: float = np.inf) -> np.ndarray:
        """Bound a law from above in all cells and at all times, at each of the species' `levels`.

        The other species may be anything up to `others`.
        """
        equations = self._discretization.equations
        densities = np.array(levels)
        inputs = states_up_to(equations, np.full(equations.size, others))
        inputs |= self._ranges_in_space(law)
        inputs[self._i] = densities, densities
        inputs[TIME] = np.zeros(1), np.full(1, np.inf)
        _, highest = GraphEvaluator([law]).bounds(inputs)[law]
        return highest + np.zeros(len(densities))  # A law may not depend on the level.

    def _ranges_in_space(self, law: Node) -> dict[object, Interval]:
        """Find the range of each coordinate and function in a law. A normal may be anything."""
        ranges: dict[object, Interval] = {}
        for key, extremes in self._extremes_on_this_rank(law).items():
            negated_lowest, highest = largest(self._discretization.basis.comm, extremes)
            ranges[key] = -negated_lowest, highest
        return ranges

    @keeps_last_result
    def _extremes_on_this_rank(self, law: Node) -> dict[object, np.ndarray]:
        """Find the largest −value and value of each of those, at the corners of the cells."""
        basis = self._discretization.basis
        corners = Points(basis.mesh, basis.cells, basix.geometry(basis.cell))
        in_space = [node for node in GraphEvaluator([law]).inputs if node.depends == On.SPACE]
        in_cells = [node for node in in_space if not isinstance(node.detail[0], FacetNormal)]
        return {
            key: np.max([-values, values], axis=(1, 2), initial=-np.inf)
            for key, values in GraphEvaluator(in_cells).fields_at(corners).items()
        }
