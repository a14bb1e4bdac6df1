"""The options of the discretisation in space."""

from dataclasses import KW_ONLY, dataclass

from ..base import validation
from ..base.errors import InputError

_HIGHEST_DEGREE = 16
_HIGHEST_QUADRATURE_DEGREE = 60
FINEST_ACCURACY = 1e-9
_COARSEST_ACCURACY = 0.5


@dataclass(frozen=True)
class Space:
    """How space is discretised. Defaults given as None are derived from the problem's scales.

    degree: the polynomial degree p.
    penalty: the coefficient η_F of the penalty on jumps, times the cell diameter h.
    alpha: the weight α of the numerical fluxes. 1 and 0 are one-sided; 1/2 is central.
    regularization: the factor ε of the regularisation ε c_h(w, λ).
    regularization_type: "H1" or "H2", the type of c_h.
    quadrature_degree: the degree that the quadrature integrates exactly, by default 2p + 2.
    scheme: "paper" or "edge", which then takes every step or fails, or "auto".
    accuracy: the relative error allowed in the results, for which the solver chooses the mesh and
        the tolerance in time. By default it is 1e-3 for a box without cells.
    max_unknowns: no mesh that the solver chooses has more.
    """

    degree: int = 2
    _: KW_ONLY
    penalty: float | None = None
    alpha: float = 1.0
    regularization: float | None = None
    regularization_type: str | None = None
    quadrature_degree: int | None = None
    scheme: str = "auto"
    accuracy: float | None = None
    max_unknowns: float = 2e6

    def __post_init__(self) -> None:
        validation.integer("degree", self.degree, 1, _HIGHEST_DEGREE)
        validation.number("alpha", self.alpha, 0, 1)
        if self.regularization_type is not None:
            validation.one_of("regularization_type", self.regularization_type, ["H1", "H2"])
        if self.penalty is not None:
            validation.positive("penalty", self.penalty)
        if self.regularization is not None:
            validation.number("regularization", self.regularization, 0)
        if self.quadrature_degree is not None:
            validation.integer(
                "quadrature_degree",
                self.quadrature_degree,
                2 * self.degree,
                _HIGHEST_QUADRATURE_DEGREE,
            )
        validation.one_of("scheme", self.scheme, ["auto", "paper", "edge"])
        if self.accuracy is not None:
            validation.number("accuracy", self.accuracy, FINEST_ACCURACY, _COARSEST_ACCURACY)
        validation.number("max_unknowns", self.max_unknowns, 1)
        for name in ("penalty", "regularization", "regularization_type"):
            if self.scheme == "edge" and getattr(self, name) is not None:
                raise InputError(f"The edge scheme has no {name}. Remove it, or the scheme.")


def prefers_paper(space: Space) -> bool:
    """Whether the options ask for the paper's scheme, at any contrast.

    They do if they name it, or leave the scheme open and set any of its parameters.
    """
    if space.scheme != "auto":
        return space.scheme == "paper"
    parameters = [
        space.regularization,
        space.regularization_type,
        space.penalty,
        space.quadrature_degree,
    ]
    return any(parameter is not None for parameter in parameters)
