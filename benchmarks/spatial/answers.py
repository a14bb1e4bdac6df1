"""The right densities at random points, and the right inflows, at the end of a problem."""

import time
from dataclasses import dataclass

import numpy as np

from .finite_volumes import Grid, along_radius
from .statement import Statement, compiled

_POINTS = 10_000
_CELLS = {2: (32, 64, 128, 256, 512), 3: (16, 32, 64, 128)}
"""Along the longest side. The finest three that are tried are extrapolated."""
_DOUBT, _LONGEST = 5e-5, 4.0
"""No finer grid is tried after such a relative doubt, or after a solve of so many seconds."""
_USELESS = 2e-3
"""With a larger doubt, a finer grid is tried however long it takes."""
_VOLUMES = 1000, 2000
"""Along the radius."""


@dataclass(frozen=True)
class Answer:
    """`values` are as (point, species), and `inflows` by wall. `doubt` is its own error."""

    values: np.ndarray
    inflows: np.ndarray
    doubt: float = 0.0

    def in_l1(self, values: np.ndarray, sizes: np.ndarray) -> float:
        """The worst species' distance, relative to these means of the densities."""
        return float((np.abs(values - self.values).mean(axis=0) / sizes).max())

    def of_inflows(self, inflows: np.ndarray) -> float:
        """One that is below a thousandth of the largest is measured against that."""
        sizes = np.abs(self.inflows)
        largest = sizes.max(initial=0)
        sizes = np.where(sizes > largest / 1000, sizes, largest)
        return float((np.abs(inflows - self.inflows) / sizes).max(initial=0))

    def distance(self, other: "Answer") -> float:
        sizes = np.abs(self.values).mean(axis=0)
        return max(self.in_l1(other.values, sizes), self.of_inflows(other.inflows))


def points(statement: Statement) -> np.ndarray:
    """They stay a little off a cut wall, which a mesh follows only closely."""
    found = np.random.default_rng(0).random((_POINTS, statement.dimension)) * statement.upper
    if statement.keep:
        for stretch in (0.997, 1.003):
            x = statement.radial.centre + stretch * (found - statement.radial.centre)
            found = found[compiled(statement.keep)(**dict(zip("xyz", x.T, strict=False)))]
    return found


def answer(statement: Statement) -> Answer:
    return _along_radius(statement) if statement.radial else _on_grids(statement)


def _along_radius(statement: Statement) -> Answer:
    solutions = (along_radius(statement, volumes) for volumes in _VOLUMES)
    coarse, fine = (Answer(sample(points(statement)), np.array(q)) for sample, q in solutions)
    return Answer(fine.values, fine.inflows, fine.distance(coarse) / 2)


def _on_grids(statement: Statement) -> Answer:
    ladder, guesses = [], []
    for cells in _CELLS[statement.dimension]:
        started, grid = time.process_time(), Grid(statement, cells / max(statement.upper))
        values = grid.sample(grid.solve(3e-7), points(statement), order=3)
        ladder.append(Answer(values, grid.inflows))
        if len(ladder) < 3:
            continue
        first, second, third = ladder[-3:]
        # The order is 2, or 1 where the rim of an electrode is singular.
        gain = 4 if third.distance(second) < second.distance(first) / 3 else 2
        guesses = [_extrapolated(first, second, gain), _extrapolated(second, third, gain)]
        doubt = guesses[1].distance(guesses[0]) / 4  # the next term is of a higher order
        took_long = time.process_time() - started > _LONGEST
        if doubt < _DOUBT or (took_long and doubt < _USELESS):
            break
    return Answer(guesses[1].values, guesses[1].inflows, doubt)


def _extrapolated(coarse: Answer, fine: Answer, gain: float) -> Answer:
    return Answer(
        fine.values + (fine.values - coarse.values) / (gain - 1),
        fine.inflows + (fine.inflows - coarse.inflows) / (gain - 1),
    )
