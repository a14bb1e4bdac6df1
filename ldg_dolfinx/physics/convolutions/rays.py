"""A quadrature for a kernel function, which may jump anywhere and be singular at the origin.

The box of the offsets is the union of the *rays* from the origin to the points of a Gauss rule on
its faces. Along a ray, a jump at some distance is one point and the singularity is one end, so
bisection finds both. Each ray has equal *panels* with a Gauss rule each. What bisection finds in a
panel only changes the weights of that rule, so the number of points stays the same.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...base.errors import InputError
from .kernel_function import KernelFunction

_POINTS = 8
_NODES, _WEIGHTS = legendre.leggauss(_POINTS)
_INTERVALS_PER_PANEL = 4
"""A panel spans so many intervals of the grid, so that each has two of its points."""
_FEWEST_PANELS = 2
"""The fewest panels across half a face. They integrate a round kernel to twelve digits."""
_FIRST_PIECES = 16
"""The search along a ray starts from at least so many pieces."""
_POINTS_AT_ONCE = 2**19
"""So many points of rays are handled together."""

_TOLERANCE = 1e-10
"""A piece is resolved if its estimated error is below this share of the mean ray's ∫|K|."""
_HIDDEN = 4.0
"""A piece may hide a narrow peak if the bound on |K| is so many times the largest sample."""
_NARROWEST = 1e-11
"""No piece is narrower than this share of its distance from the origin."""
_ROUND_OFF = 1e-14
"""The nodes are known to this share of that distance, which shows beside a singularity."""
_NEAREST = 1e-100
"""The piece at the origin is no shorter than this share of its ray, or powers would overflow."""
_LARGEST_REST = 1e-4
"""K cannot be integrated if a piece that cannot be halved has more than this share of ∫|K|."""
_MOST_PIECES = 2**21
"""K oscillates or jumps without end if one bisection of those rays makes more pieces."""

_FROM_MOMENTS = (np.arange(_POINTS) + 0.5)[:, None] * legendre.legvander(_NODES, _POINTS - 1).T
"""As (degree, node): it turns Legendre moments into the weights of the nodes, over `_WEIGHTS`."""
_TO_ENDS = legendre.legvander([-1, 1], _POINTS - 1) @ (_FROM_MOMENTS * _WEIGHTS)
"""As (end, node): it extrapolates the values at the nodes to the two ends of their piece."""


class Quadrature(NamedTuple):
    """Some of the points, with ∫K f = Σ weights · f(offsets) for any smooth f.

    offsets: as (axis, point).
    magnitude, negative: the integrals of |K| and of its negative part, over the rays' share.
    """

    offsets: np.ndarray
    weights: np.ndarray
    magnitude: float
    negative: float


def quadrature(K: KernelFunction, box: np.ndarray, spacing: np.ndarray) -> Iterator[Quadrature]:
    """Integrate over |s| < `box`, for functions that vary on the scale `spacing`, by axis."""
    panels = np.ceil(box / spacing / _INTERVALS_PER_PANEL).astype(int)
    ends, volumes = _rays(box, np.maximum(panels, _FEWEST_PANELS))
    count = int(panels.max())
    # The integrals along the rays lack the volumes of their cones.
    size = K.size / volumes.sum()
    rays_at_once = max(_POINTS_AT_ONCE // (_POINTS * max(count, _FIRST_PIECES)), 1)
    shares = (np.arange(count)[:, None] + (1 + _NODES) / 2).ravel() / count
    for first in range(0, len(volumes), rays_at_once):
        chosen = slice(first, first + rays_at_once)
        moments, magnitudes = _along_rays(K, ends[:, chosen], count, size)
        weights = (moments @ _FROM_MOMENTS * _WEIGHTS) * volumes[chosen, None, None]
        offsets = ends[:, chosen, None] * shares
        magnitude, negative = magnitudes @ volumes[chosen]
        yield Quadrature(offsets.reshape(len(box), -1), weights.ravel(), magnitude, negative)


def _rays(box: np.ndarray, panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rays' ends as (axis, ray), and the factor of each in ds = factor · λᵈ⁻¹ dλ.

    No panel of a face crosses a coordinate plane, on which an odd kernel may jump.
    """
    rules = []
    for half, count in zip(box, panels, strict=True):
        nodes = (np.arange(-count, count)[:, None] + (1 + _NODES) / 2).ravel()
        rules.append((nodes * half / count, np.tile(_WEIGHTS / 2, 2 * count) * half / count))
    ends, factors = [], []
    for axis, sign in itertools.product(range(len(box)), (-1, 1)):
        on_face = list(rules)
        on_face[axis] = np.array([sign * box[axis]]), box[[axis]]
        coordinates, weights = zip(*on_face, strict=True)
        ends.append(np.reshape(np.meshgrid(*coordinates), (len(box), -1)))
        factors.append(np.prod(np.meshgrid(*weights), axis=0).ravel())
    return np.hstack(ends), np.concatenate(factors)


def _along_rays(
    K: KernelFunction, ends: np.ndarray, panels: int, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Integrate λᵈ⁻¹ K(λ · end) over 0 < λ < 1 for each ray, by bisection.

    It returns the Legendre moments as (ray, panel, degree), and the integrals of the modulus and of
    the negative part as (2, ray). `size` is a typical integral of the modulus, or 0 if unknown.
    """
    rays = ends.shape[1]
    pieces = panels * -(-_FIRST_PIECES // panels)
    ray = np.arange(rays).repeat(pieces)
    panel = np.tile(np.arange(pieces) * panels // pieces, rays)
    start = np.tile(np.arange(pieces) / pieces, rays)
    width = 1 / pieces
    moments, magnitudes = np.zeros((rays * panels, _POINTS)), np.zeros((2, rays))
    while len(ray):
        if len(ray) > _MOST_PIECES:
            raise InputError("The kernel cannot be integrated: it oscillates or jumps too often.")
        shares, values, errors = _examined(K, ends[:, ray], start, width)
        weighted = values * _WEIGHTS * width / 2
        moduli = np.abs(weighted).sum(axis=1)
        scale = size or magnitudes[0].mean() + moduli[np.isfinite(moduli)].sum() / rays
        is_last = (width < _NARROWEST * start) | (width < _NEAREST)
        is_hopeless = is_last & ~(moduli <= _LARGEST_REST * scale)
        if is_hopeless.any():
            worst = is_hopeless.argmax()
            distance = start[worst] * np.linalg.norm(ends[:, ray[worst]])
            raise InputError(
                f"The kernel cannot be integrated: its singularity at r = {distance:.6g} is too "
                "strong. In d dimensions, it must grow more slowly than 1/r^d at 0."
            )

        done = is_last | np.isfinite(moduli) & (
            errors <= _TOLERANCE * scale + _ROUND_OFF * start / width * moduli
        )
        in_panel = 2 * (shares[done] * panels - panel[done, None]) - 1
        of_pieces = np.einsum(
            "pq,pqk->pk", weighted[done], legendre.legvander(in_panel, _POINTS - 1)
        )
        np.add.at(moments, ray[done] * panels + panel[done], of_pieces)
        magnitudes[0] += np.bincount(ray[done], moduli[done], rays)
        magnitudes[1] -= np.bincount(ray[done], weighted[done].clip(max=0).sum(axis=1), rays)

        width /= 2
        ray, panel = ray[~done].repeat(2), panel[~done].repeat(2)
        start = (start[~done, None] + [0, width]).ravel()
    return moments.reshape(rays, panels, _POINTS), magnitudes


def _examined(
    K: KernelFunction, ends: np.ndarray, start: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return λ and the integrand at the nodes of some pieces, and the error of each one's integral.

    The error is how far the nodes' polynomial misses the values at the ends, or else what a peak
    between the nodes could add. At the origin K has no value, and the integral itself stands in.
    """
    power = len(ends) - 1
    at_origin = start == 0
    shares = start[:, None] + width * (1 + _NODES) / 2
    rims = start[:, None] + width * np.array([_NARROWEST, 1 - _NARROWEST])
    rims[at_origin, 0] = shares[at_origin, 0]
    both = np.hstack([shares, rims])
    sampled = K(ends[..., None] * both) * both**power
    values = sampled[:, :_POINTS]

    expected = values @ _TO_ENDS.T
    expected[at_origin, 0] = values[at_origin, 0]
    errors = np.abs(expected - sampled[:, _POINTS:]).max(axis=1)
    corners = ends * start, ends * (start + width)
    bound = K.largest(np.minimum(*corners), np.maximum(*corners)) * (start + width) ** power
    may_hide = np.isfinite(bound) & (bound > _HIDDEN * np.abs(sampled).max(axis=1))
    errors = np.where(may_hide, np.maximum(errors, bound), errors)
    # All scales of K lie within the piece at the origin, so it is halved until it has next to none.
    errors[at_origin] += np.abs(values[at_origin]).max(axis=1) + np.where(
        np.isfinite(bound[at_origin]), bound[at_origin], 0
    )
    return shares, values, np.where(np.isnan(errors), np.inf, errors) * width
