"""A surface with species of its own, as a user states it."""

from dataclasses import KW_ONLY, dataclass

from ...base.errors import InputError
from ...formulas.symbolic import Data
from ...mesh.domain import Part
from ...models.model import Model


@dataclass(frozen=True)
class Surface:
    """Species that live on a part of the boundary, with densities per area.

    `on` and `where` are as in a `Boundary`. The `model` has the species, their bounds, their
    diffusion along the wall, which may be left out, and their reactions. Its functions get those
    species as `rho`, the bulk's densities at the wall as `bulk`, and the species of all of the
    problem's surfaces as `surface`. A boundary's flux and an integral may name `surface` too.
    `initial`, `source` and `exact` are as in a `Problem`.
    """

    on: Part
    model: Model
    initial: Data = None
    _: KW_ONLY
    where: Data = None
    source: Data = None
    exact: Data = None

    def __post_init__(self) -> None:
        model = self.model
        if not isinstance(model, Model):
            raise InputError(f"A surface's model must be a Model, not {type(model).__name__}.")
        for name in ("mobility", "energy", "gradient_energy"):
            if getattr(model, name) is not None:
                raise InputError(f"A surface's model takes no {name}.")
        if self.initial is None and self.exact is None:
            raise InputError(f"'{model.species[0]}' needs an initial datum or an exact solution.")
