"""The arguments of an evaluation, besides the unknowns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...formulas.instant import Instant
from ..scales.scales import Scales


@dataclass(frozen=True, eq=False)
class Easing:
    """Ways to make a stage easier than it is. The default changes nothing.

    smoothing: extra diffusion, as a share of the problem's own.
    flattening: by cell, the rate at which a density decays to its mean.
    equilibrium: whether each species has the w of its contacts everywhere.
    """

    smoothing: float | None = None
    flattening: np.ndarray | None = None
    equilibrium: bool = False


PLAIN = Easing()


class TrustedRanges(NamedTuple):
    """The values that a stored density may take without having a false peak.

    local: as (owned cell, part, 3), how far w may fall and rise from its mean, and the cell's
        doubt, as parts.h describes. It is None if all of this rank's cells are resolved.
    unresolved: by cell and species, whether w is so restricted, or A has a jump within the cell.
    sizes: by part, the largest magnitude that is vouched for, or a complement's room.
    vouched, stored: as (2, part), the largest −value and value that any cell vouches for, and P's.
    scales, instant: those for which it was found.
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
    """The state from which a stage sets out.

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
    variables: the values that they have seen, which were a guess of the stage's.
    coefficients: by the term or the operator that they belong to.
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
    tau: the length of the stage. Without one, the equations are the steady ones.
    start: the state from which the stage sets out, if there is one.
    histories: by name, what effects have combined from the earlier states, as the time formula
        does with the moments.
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

    A component that stores nothing, such as a field, has the equation loss = 0.

    history: the formula's combination of the earlier moments, in the shape of U.
    holds_densities: whether the densities stay those of `history`, so that only the components that
        store nothing are solved for.
    """

    context: Context
    history: np.ndarray
    holds_densities: bool = False

    def within(self, **changes: Any) -> "Stage":
        """The same stage, with these changes to its context."""
        return replace(self, context=replace(self.context, **changes))
