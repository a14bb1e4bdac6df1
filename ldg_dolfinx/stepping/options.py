"""The options of the time stepping."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..base import validation
from ..base.errors import InputError
from ..formulas.symbolic import Data
from ..newton.options import DefaultTolerance

HIGHEST_ORDER = 5
"""The highest order of BDF."""
_DEFAULT_TOLERANCE = DefaultTolerance(1e-4)
_DEFAULT_STEADY = 1e-8


@dataclass(frozen=True)
class Time:
    """How far to integrate, and how to choose the steps.

    end: the final time.
    control: "fixed", "growth" (the paper's rule), "error" or "steady", which needs no `end`. The
        default is "fixed" if there is a step and no tolerance, else "error".
    step: the step, or the first one.
    order: of BDF, where 1 is backward Euler. For "error" it is the highest, by default 5.
    tolerance: relative, for "error". The default is 1e-4.
    max_step: no step is longer.
    steady: stop once the densities would change by less than this fraction.
    max_steps: a run that would need more is refused, or ends once that is plain.
    stop: a test that ends the run when it first holds. It is a function of what a `Variable`'s
        rate is, and may also use `measure.lowest(name)` and `measure.highest(name)`.
    explicit: "auto" lets the edge scheme take explicit steps under error control, where those need
        less work. With False all steps are implicit. With True all are explicit, or the run fails.
    """

    end: float | None = None
    _: KW_ONLY
    control: str | None = None
    step: float | None = None
    order: int | None = None
    tolerance: float | None = None
    max_step: float | None = None
    steady: float | None = None
    max_steps: int = 10**7
    stop: Data = None
    explicit: bool | str = "auto"

    def __post_init__(self) -> None:
        """Fill in the defaults, which depend on the control, and check the options."""
        has_step_alone = self.step is not None and self.tolerance is None
        self._default("control", "fixed" if has_step_alone else "error")
        validation.one_of("control", self.control, ["fixed", "growth", "error", "steady"])
        self._default("order", HIGHEST_ORDER if self.control == "error" else 1)
        object.__setattr__(self, "order", validation.integer("order", self.order, 1, HIGHEST_ORDER))
        if self.control == "steady":
            self._default("steady", _DEFAULT_STEADY)
        elif self.end is None:
            raise InputError("The time needs an end, unless its control is 'steady'.")
        if self.control == "error":
            self._default("tolerance", _DEFAULT_TOLERANCE)
            validation.number("tolerance", self.tolerance, 1e-12, 0.5)
        if self.control in ("fixed", "growth") and self.step is None:
            raise InputError(f"The control '{self.control}' needs a step.")
        for name in ("end", "step", "tolerance", "max_step", "steady"):
            if not isinstance(getattr(self, name), DefaultTolerance | None):
                object.__setattr__(self, name, validation.positive(name, getattr(self, name)))
        if not (isinstance(self.explicit, bool) or self.explicit == "auto"):
            raise InputError(f'explicit must be true, false or "auto", not {self.explicit!r}.')
        validation.integer("max_steps", self.max_steps, 1)
        self._check_number_of_steps()

    def _check_number_of_steps(self) -> None:
        """Refuse a run whose steps are certain to be more than `max_steps`."""
        limits = ("step", "max_step") if self.control == "fixed" else ("max_step",)
        for name in limits:
            step = getattr(self, name)
            if step and self.end and not self.steady and self.end > self.max_steps * step:
                raise InputError(
                    f"With {name} = {step:g}, the end is {self.end / step:.1e} steps away, "
                    f"beyond max_steps = {self.max_steps}. Check the units, or raise max_steps."
                )

    def _default(self, name: str, value: Any) -> None:
        """Set an option that was not given, although the class is frozen."""
        if getattr(self, name) is None:
            object.__setattr__(self, name, value)
