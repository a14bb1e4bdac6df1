"""The bounds from which the solver measures the densities."""

from collections.abc import Sequence

import numpy as np
import ufl

from ..formulas.symbolic import Expr


class Origins:
    """Converts between the user's densities and the solver's: user = offsets + signs · solver.

    The solver's own densities are signed, or bounded below by 0, because only there can floating
    point tell how near a bound is. A species with other bounds is stored as its distance from one
    of them. The methods for arrays take the species along the last axis, and may be given only the
    first few.

    moved: for each species, whether the two densities differ.
    """

    def __init__(self, offsets: Sequence[float], signs: Sequence[float]) -> None:
        self.offsets = np.array(offsets, float)
        self.signs = np.array(signs, float)
        self.moved = (self.offsets != 0) | (self.signs < 0)

    @classmethod
    def zero(cls, size: int) -> "Origins":
        """The origins of so many species that are all stored as they are."""
        return cls([0.0] * size, [1.0] * size)

    def padded(self, size: int) -> "Origins":
        """Extend to `size` components by some that are stored as they are, such as fields."""
        added = Origins.zero(size - len(self.offsets))
        return Origins([*self.offsets, *added.offsets], [*self.signs, *added.signs])

    def to_user(self, rho: Expr) -> Expr:
        """Convert a UFL vector of the solver's densities."""
        if not self.moved.any():
            return rho
        return self.oriented(rho) + ufl.as_vector(self.offsets[: len(rho)].tolist())

    def from_user(self, species: int, value: Expr) -> Expr:
        """Convert one of the user's densities."""
        if not self.moved[species]:
            return value
        return float(self.signs[species]) * (value - float(self.offsets[species]))

    def oriented(self, data: Expr) -> Expr:
        """Convert a UFL vector of rates, or a matrix between the species, in either direction."""
        if (self.signs > 0).all():
            return data
        turned = np.empty(data.ufl_shape, object)
        for index in np.ndindex(data.ufl_shape):
            turned[index] = float(self.signs[list(index)].prod()) * data[index]
        return ufl.as_tensor(turned.tolist())

    def carried(self, species: int, rho: Expr) -> Expr:
        """The amount that a flow carries: the user's whole density, with the solver's sign."""
        if not self.moved[species]:
            return rho
        return rho + float(self.signs[species] * self.offsets[species])

    def values_to_user(self, rho: np.ndarray) -> np.ndarray:
        """Convert an array of the solver's densities."""
        return self.offsets[: rho.shape[-1]] + self.oriented_values(rho)

    def values_from_user(self, values: np.ndarray) -> np.ndarray:
        """Convert an array of the user's densities."""
        return self.oriented_values(values - self.offsets[: values.shape[-1]])

    def oriented_values(self, values: np.ndarray) -> np.ndarray:
        """Convert, in either direction, what takes the sign alone: a flux, a charge, or w."""
        return self.signs[: values.shape[-1]] * values

    def extremes(self, lowest: np.ndarray, highest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's lowest and highest densities, from the solver's. A sign may swap the two."""
        ends = self.values_to_user(lowest), self.values_to_user(highest)
        return np.minimum(*ends), np.maximum(*ends)
