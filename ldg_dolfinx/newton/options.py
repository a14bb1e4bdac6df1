"""The options of Newton's method and of its linear solvers."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from ..base import validation
from ..base.errors import InputError


class DefaultTolerance(float):
    """A tolerance that the user has not chosen. Only its type tells it from one that they have."""


_DEFAULT_TOLERANCE = DefaultTolerance(1e-10)


@dataclass(frozen=True)
class Solver:
    """How each implicit step is solved.

    system: "condensed" (w alone) or "mixed" (w, ζ, σ and q).
    tolerance: on the densities, relative to each species' size. Unless it is given, error control
        may stop sooner, at a share of the error allowed in a step.
    max_iterations: of one Newton solve.
    jacobian: "reuse" keeps it while it serves, "fresh" is Newton's method, and "frozen" is the
        paper's iteration, with the Jacobian of the previous time.
    linear: "direct", "iterative", or "auto" to choose by size and dimension.
    petsc: options for the SNES and all below it, without a prefix.
    """

    system: str = "condensed"
    _: KW_ONLY
    tolerance: float = _DEFAULT_TOLERANCE
    max_iterations: int = 100
    jacobian: str = "reuse"
    linear: str = "auto"
    petsc: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        validation.one_of("system", self.system, ["condensed", "mixed"])
        validation.number("The solver's tolerance", self.tolerance, 1e-14, 1e-2)
        validation.integer("max_iterations", self.max_iterations, 1, 10**6)
        validation.one_of("jacobian", self.jacobian, ["reuse", "fresh", "frozen"])
        validation.one_of("linear solver", self.linear, ["auto", "direct", "iterative"])
        if self.system == "mixed" and self.linear == "iterative":
            raise InputError("The iterative linear solver needs the condensed system.")
