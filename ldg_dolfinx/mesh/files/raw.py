"""A mesh as its file has it, in a form that the readers of all formats share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class RawMesh:
    """The elements of a file, of any dimension, with their nodes in the file's order.

    A *shape* is the name of a type of element, such as "line" or "triangle".

    x: the coordinates, as (node, axis).
    blocks: for each type of element, its shape and the rows of x as (element, node).
    groups: for each block of a group, the group's names, and a shape and nodes as in `blocks`.
    node_order: from Basix's name for a cell, its degree and its number of nodes, it gives the
        position in the file's order of each of DOLFINx's nodes.
    warnings: what the user must be told about the file.
    twins: for each periodic side, edge and corner, the nodes that are one, as (pair, 2).
    """

    x: np.ndarray
    blocks: list[tuple[str, np.ndarray]]
    groups: list[tuple[list[str], str, np.ndarray]]
    node_order: Callable[[str, int, int], np.ndarray]
    warnings: list[str]
    twins: Sequence[np.ndarray] = ()
