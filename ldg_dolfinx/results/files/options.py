"""What to record, when and where."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from ...base import validation
from ...base.errors import InputError, concerning
from ...formulas.symbolic import Data
from ...physics.discretization import Discretization
from ...physics.measuring.with_surfaces import PointValues

_MOST_OUTPUTS = 100_000
"""An `every` that asks for more output times is refused."""
SAME_TIME = 1e-12
"""Times that differ by less than this share differ by round-off."""
_TIME_TOLERANCE = 1e-9
"""A time that is asked for may differ from an output time by this share."""


@dataclass(frozen=True)
class Output:
    """The options that say what a run records, when and where.

    Results are recorded at t = 0, at the end, at `times` and `every` so often.

    directory: where the files go. Without it, none is written.
    probes: points at which the densities are recorded.
    integrals: by name, functions of any of `rho`, `x` and `t` whose integrals are recorded.
    checkpoint_seconds: the wall time between checkpoints.
    overwrite, resume: what to do with earlier results in the directory. By default, refuse.
    progress: whether to show how far the run is. By default, if there is a directory.
    """

    directory: str | PathLike[str] | None = None
    _: KW_ONLY
    times: Sequence[float] = ()
    every: float | None = None
    probes: ArrayLike | None = None
    integrals: Mapping[str, Data] = field(default_factory=dict)
    checkpoint_seconds: float = 30.0
    overwrite: bool = False
    resume: bool = False
    progress: bool | None = None

    def __post_init__(self) -> None:
        if not hasattr(self.times, "__len__"):
            raise InputError(f"times must be a list of numbers, not {self.times!r}.")
        for time in self.times:
            validation.number("An output time", time, 0)
        if self.every is not None:
            validation.positive("every", self.every)
        if not isinstance(self.integrals, Mapping):
            raise InputError("integrals maps names to functions: {'total': lambda rho: rho[0]}.")
        for name in self.integrals:
            if not isinstance(name, str) or not name.isprintable() or name.strip() in ("", "t"):
                raise InputError(f"An integral's name must be printable, and not {name!r}.")
        validation.number("checkpoint_seconds", self.checkpoint_seconds, 0)
        if self.overwrite and self.resume:
            raise InputError("Choose either overwrite or resume.")
        if self.resume and self.directory is None:
            raise InputError("resume needs the directory of the earlier run.")

    @property
    def shows_progress(self) -> bool:
        return self.directory is not None if self.progress is None else self.progress


def output_times(output: Output, start: float, end: float) -> list[float]:
    """The output times after `start`, in order. Those that differ by round-off count once."""
    times = [float(time) for time in output.times]
    if output.every is not None:
        if end / output.every > _MOST_OUTPUTS:
            raise InputError(
                f"every = {output.every:g} asks for more than {_MOST_OUTPUTS} output times."
            )
        count = math.ceil(end / output.every)
        # Rounding to 15 digits makes 3 × 0.1 the same time as 0.3.
        times += [float(f"{k * output.every:.15g}") for k in range(1, count)]
    kept = [start]
    for time in sorted(times):
        if kept[-1] * (1 + SAME_TIME) < time < end * (1 - SAME_TIME):
            kept.append(time)
    return [*kept[1:], end] if end > start else []


def index_of_time(times: np.ndarray, time: float | None, advice: str) -> int:
    """The index of this one among the output `times`, or of the last one.

    `advice` ends the message if it is none of them.
    """
    if time is None:
        return len(times) - 1
    index = int(np.abs(times - validation.number("The time", time)).argmin())
    if abs(times[index] - time) > _TIME_TOLERANCE * abs(time):
        raise InputError(
            f"t = {time:.9g} is no output time. The nearest is {times[index]:.12g}. {advice}"
        )
    return index


def probe_sampler(output: Output, discretization: Discretization) -> PointValues | None:
    """What evaluates the densities at the probes, or None if there are no probes."""
    if output.probes is None or not np.array(output.probes, dtype=object).size:
        return None
    with concerning("output.probes"):
        return PointValues(discretization, output.probes)
