"""From the [[surface]] tables to `Surface`s."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ...base.errors import InputError, concerning
from ...mesh.domain import Domain
from ...models.model import Model
from ...physics.surfaces.options import Surface
from .formulas import Formulas
from .model import written_model
from .schema import SurfaceTable


def base_models(tables: Sequence[SurfaceTable]) -> list[Model]:
    """Each surface's species and bounds, without the formulas, which need a mesh."""
    models = []
    for number, table in enumerate(tables, 1):
        key = f"surface[{number}]"
        with concerning(key):
            if not table.species:
                raise InputError("Name one or more `species`.")
            arguments = {} if table.weights is None else {"weights": table.weights}
            models.append(written_model(key, table, arguments, len(table.species)))
    return models


def build_surface(
    key: str,
    table: SurfaceTable,
    model: Model,
    domain: Domain,
    formulas: Formulas,
    data: Mapping[str, Mapping[str, Any]],
) -> Surface:
    """Give one of the `base_models` its formulas, and put it on its part of the boundary.

    `data` has the entries of [initial], [source] and [exact], each for all species of the case.
    """
    own = {
        kind: {name: entries[name] for name in model.species if name in entries} or None
        for kind, entries in data.items()
    }
    laws: dict[str, Any] = {
        kind: formulas.of_surface(f"{key}.{kind}", formula)
        for kind, formula in (("diffusion", table.diffusion), ("reaction", table.reaction))
        if formula is not None
    }
    with concerning(key):
        domain.boundary(table.on)  # It raises for a part that the mesh does not have.
        if table.reaction is not None and len(table.reaction) != model.size:
            raise InputError(f"Give one reaction per species: {model.size}.")
        where = None if table.where is None else formulas.value(f"{key}.where", table.where)
    with concerning("initial"):
        return Surface(table.on, replace(model, **laws), where=where, **own)
