"""A mesh as its file has it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class RawMesh:
    """Elements as (shape, nodes), and groups as (names, shape, nodes), in the file's node order.

    `node_order(cell name, degree, nodes)` gives the places of DOLFINx's nodes among those.
    `twins` has, for each periodic side, edge and corner, the pairs of nodes that are one.
    """

    x: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    groups: list[tuple[list[str], str, np.ndarray]]
    node_order: Callable[[str, int, int], np.ndarray]
    warnings: list[str]
    twins: Sequence[np.ndarray] = ()
