"""An iterate of the edge scheme."""

from dataclasses import dataclass

import numpy as np

from ..terms.term import Point
from .means import Means
from .moments import Slopes


@dataclass(slots=True, eq=False)
class EdgePoint(Point):
    """X is the stored density P, and R its relaxation. Only a Jacobian has the `slopes`.

    before: the means from which the stage set out.
    traces: by part, what does not react.
    within: the cells and ghosts for which the Jacobian is wanted, unless that is all.
    """

    means: Means
    R: np.ndarray
    before: Means
    traces: np.ndarray
    slopes: Slopes | None = None
    within: np.ndarray | None = None
