"""A convolution, as a user states it."""

from dataclasses import KW_ONLY, dataclass

from ...base.validation import check_name
from ...formulas.symbolic import Data


@dataclass(frozen=True)
class Convolution:
    """The function c(x) = ∫ kernel(x′ − x) · of(x′) dx′, with the integral over the domain.

    of: a function of `rho`, and of `x` and `t` if need be.
    kernel: a function of the distance `r` = |x′ − x|, and of the vector `d` = x′ − x. Along a
        periodic axis, x′ is the image that is nearest to x.

    The problem's functions get c in their argument `fields`, after the problem's own fields.
    """

    name: str
    _: KW_ONLY
    of: Data
    kernel: Data

    def __post_init__(self) -> None:
        check_name("convolution", self.name)
