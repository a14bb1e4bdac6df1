"""What tells whether a mesh that was made for one problem suits another."""

from dataclasses import dataclass, replace

import numpy as np

from ...mesh.layout import Layout

_SAME_SAMPLES = 1e-11
"""Samples count as equal within this relative difference."""


@dataclass(frozen=True)
class Outline:
    """The geometry of a problem in a few numbers, and the choices that its meshes were made with.

    It comes from the user's tests as they are written, so it does not depend on how a release cuts
    along them. It is stored in passes.h5.

    data: whether the meshes follow the jumps of the initial datum and the source too.
    knots: on each axis, the places of the ends and of the planes. A box can be stretched to others.
    samples: numbers that change with all else: the surfaces, the periods and a user's mesh.
    grain: the width of the cells on which noise is drawn anew, or 0 if it stays as it was given.
    coarseness: how many times more than usual a surface may bend within a cell of the first mesh.
    """

    data: bool
    knots: list[np.ndarray]
    samples: np.ndarray
    grain: float = 0.0
    coarseness: float = 1.0

    def is_like(self, other: "Outline") -> bool:
        """Whether the two geometries differ at most in the places of their knots."""
        return (
            [knots.shape for knots in self.knots] == [knots.shape for knots in other.knots]
            and self.samples.shape == other.samples.shape
            and np.allclose(self.samples, other.samples, rtol=_SAME_SAMPLES, atol=0)
        )

    def has_knots_of(self, other: "Outline") -> bool:
        """Whether the knots are in the same places as those of an outline that it is like."""
        return all(map(np.array_equal, self.knots, other.knots))

    def stretched(self, layout: Layout, original: "Outline") -> Layout:
        """Stretch a layout along each axis, from the knots of its `original` outline to these."""
        coordinates = [
            np.interp(layout.nodes[..., axis], old, new)
            for axis, (old, new) in enumerate(zip(original.knots, self.knots, strict=True))
        ]
        return replace(layout, nodes=np.stack(coordinates, axis=-1))
