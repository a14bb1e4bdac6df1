"""The equation of an implicit stage, and what an evaluation depends on besides the unknowns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...formulas.instant import Instant
from ..scales.scales import Scales


@dataclass(frozen=True, eq=False)
class Easing:
    """Changes that make a stage easier to solve than it is. The default changes nothing.

    smoothing: in the edge scheme, extra diffusion as a share of the problem's own. In the paper's
        scheme, the ε over the mobility that replaces that of the default regularisation.
    flattening: by cell, the rate at which a density decays to its mean.
    equilibrium: whether each species has the w of its contacts everywhere.
    """

    smoothing: float | None = None
    flattening: np.ndarray | None = None
    equilibrium: bool = False


PLAIN = Easing()
"""The stage as it is."""


class TrustedRanges(NamedTuple):
    """The values that a stored density P may take without having a false peak.

    A *false peak* is one that the polynomial or u(w) has beside a jump, and the true density lacks.
    A cell *vouches for* its mean, its wall values, and the extremes of P once those have been moved
    inwards by P's estimated error.

    local: as (owned cell, part, 3), how far w may fall and rise from its mean, and the cell's
        doubt, as schemes/edge/parts.h describes. It is None if all of this rank's cells are
        resolved.
    unresolved: by cell and species, whether w is so restricted, or A has a jump within the cell.
    sizes: by part, the largest magnitude that is vouched for. For a complement it is the
        largest possible value.
    vouched: as (2, part), the largest −value and the largest value that any cell vouches for.
    stored: the same two extremes of P itself.
    scales, instant: those for which the ranges were found.
    """

    local: np.ndarray | None
    unresolved: np.ndarray
    sizes: np.ndarray
    vouched: np.ndarray
    stored: np.ndarray
    scales: Scales
    instant: Instant


@dataclass(frozen=True, eq=False)
class Start:
    """The state from which a stage sets out, reduced to what an evaluation needs of it.

    W, U: the coefficients of w and the moments, as (owned cell, species, basis function).
    solved: whether they were solved for. Else, as at t = 0, W is only a guess.
    ranges, front_distances: as in a `State`, if they are known.
    """

    W: np.ndarray
    U: np.ndarray
    solved: bool = True
    ranges: TrustedRanges | None = None
    front_distances: np.ndarray | None = None


class Frozen(NamedTuple):
    """The coefficients that stay as they are during a stage. `Operator.prepare` finds them.

    operator, start, scales: those for which they were found.
    variables: the values of the variables at that moment, which were a guess of the stage's.
    coefficients: by the term or the operator that they belong to, what its `freeze` has returned.
    """

    operator: object
    start: Start
    scales: Scales
    variables: np.ndarray
    coefficients: Mapping[object, Any]


@dataclass(frozen=True, eq=False)
class Context:
    """All that an evaluation depends on, besides the unknowns.

    instant: the time and the variables.
    scales: the sizes of the species, of which floors, traces and penalties are multiples.
    tau: the length τ of the stage. If it is infinite, the equations are the steady ones.
    start: the state from which the stage sets out, if there is one.
    easing: how the stage has been made easier, if at all.
    histories: by name, what effects have combined from the earlier states, as the time formula
        does with the moments.
    frozen: the coefficients that are taken from the `start`, once `Operator.prepare` has run.
    """

    instant: Instant
    scales: Scales
    tau: float = math.inf
    start: Start | None = None
    easing: Easing = PLAIN
    histories: Mapping[str, Any] = field(default_factory=dict)
    frozen: Frozen | None = None

    @property
    def time(self) -> float:
        return self.instant.time

    @property
    def frozen_instant(self) -> Instant:
        """The instant for coefficients that do not follow the variables in Newton's method."""
        if self.frozen is None or self.frozen.variables is self.instant.variables:
            return self.instant
        return self.instant.with_variables(self.frozen.variables)


@dataclass(frozen=True, eq=False)
class Stage:
    """The equation U(W) − history + τ · loss(W, time) = 0, which all formulas lead to.

    A field has no time derivative, and so has the equation loss = 0.

    context: it has τ and the time.
    history: the formula's combination of the earlier moments, in the shape of U.
    holds_densities: whether the densities stay those of `history`, so that only the fields are
        solved for.
    """

    context: Context
    history: np.ndarray
    holds_densities: bool = False

    def within(self, **changes: Any) -> "Stage":
        """Return the same stage, with these changes to its context."""
        return replace(self, context=replace(self.context, **changes))
