"""From the [model] table to a `Model`: one of the packaged ones, or the user's own."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ... import models
from ...base import validation
from ...base.errors import InputError, concerning
from ...models.bounds import POSITIVE, Within
from ...models.entropies import Boltzmann, Combined, Logistic, Quadratic, Unweighted, VolumeFilling
from ...models.entropy import Entropy
from ...models.model import Model
from .formulas import Formulas
from .schema import ModelTable, SurfaceTable
from .values import as_spelt_in, fold

_SEPARABLE: dict[str, Callable[..., Entropy]] = {
    "boltzmann": Boltzmann,
    "logistic": Logistic,
    "quadratic": Quadratic,
}
"""The entropies that each species can have by itself, by their names in a case file."""


def base_model(table: ModelTable) -> Model:
    """The model without its formulas, which need a mesh. It fills in `table`'s defaults."""
    extra_keys = table.model_extra or {}
    arguments = {fold(key).replace("-", "_"): value for key, value in extra_keys.items()}
    make = _users_model if table.name is None else _packaged_model
    with concerning("model"):
        model = make(table, arguments)
    table.__pydantic_extra__ = arguments
    table.species = list(model.species)
    return model


def complete_model(model: Model, table: ModelTable, formulas: Formulas) -> Model:
    """The `base_model` with the table's formulas."""
    for key in ("diffusion", "mobility", "energy", "gradient_energy"):
        if (formula := getattr(table, key)) is not None:
            function: Any = formulas.of_state(f"model.{key}", formula)
            model = replace(model, **{key: function})
    if table.reaction is not None:
        with concerning("model.reaction"):
            if len(table.reaction) != model.size:
                raise InputError(f"Give one expression per species: {model.size}.")
        model = model.with_reaction(formulas.of_state("model.reaction", table.reaction))
    return model


def _catalogue() -> dict[str, Callable[..., Model]]:
    """The packaged models by name: each file in `models` that has a function of its own name."""
    catalogue: dict[str, Callable[..., Model]] = {}
    for module in pkgutil.iter_modules(models.__path__):
        contents = importlib.import_module(f"{models.__name__}.{module.name}")
        make = getattr(contents, module.name, None)
        if inspect.isfunction(make):
            catalogue[module.name.replace("_", "-")] = make
    return catalogue


def _packaged_model(table: ModelTable, arguments: dict[str, Any]) -> Model:
    """The model that the table names. Its default numbers are added to `arguments`."""
    catalogue = _catalogue()
    with concerning("model.name"):
        name = str(table.name).replace(" ", "-")
        validation.one_of("model", name, catalogue)
    if any(entry is not None for entry in (table.entropy, table.bounds, table.diffusion)):
        raise InputError(
            "A named model has its own entropy, bounds and diffusion. Remove them, or the name."
        )
    make = catalogue[name]
    parameters = inspect.signature(make).parameters
    for key in arguments:
        validation.one_of("key", key, [*parameters, "reaction"])
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise InputError(f"The model '{name}' needs the key '{key}'.")
        if isinstance(parameter.default, float):
            arguments.setdefault(key, parameter.default)
    return make(**arguments, species=table.species or ())


def _users_model(table: ModelTable, arguments: dict[str, Any]) -> Model:
    """The species, the entropy and the bounds of a model that the table writes out."""
    for key in arguments:
        validation.one_of("key", key, [*ModelTable.model_fields, "weights"])
    matrix = table.mobility if table.diffusion is None else table.diffusion
    if matrix is None:
        raise InputError(f"Give `diffusion` or `mobility`, or a `name`: {', '.join(_catalogue())}.")
    if table.species:
        size = len(table.species)
    elif isinstance(matrix, list):
        size = len(matrix)
    else:
        size = 1
    return written_model("model", table, arguments, size)


def written_model(
    key: str, table: ModelTable | SurfaceTable, arguments: dict[str, Any], size: int
) -> Model:
    """The species and the bounds of the table at `key`. `arguments` may have the `weights`."""
    model = Model(None, _entropy(table, arguments, size), species=table.species or ())
    with concerning(f"{key}.bounds"):
        return replace(model, bounds=_bounds_by_species(table.bounds, model.species))


def _entropy(table: ModelTable | SurfaceTable, arguments: dict[str, Any], size: int) -> Entropy:
    """The entropy for so many species. If the table has a kind or weights, it gets the other."""
    if table.entropy is None and "weights" not in arguments:
        return Unweighted(size)
    weights = _weights(arguments.setdefault("weights", [1.0] * size), size)
    if table.entropy is None:
        if table.bounds is not None:  # Then the bounds choose the kind.
            return Within([POSITIVE] * size, weights)
        table.entropy = ["boltzmann"]
    return _named_entropy(table.entropy, weights)


def _weights(entry: Any, size: int) -> list[float]:
    """One weight for each species, from a list or from one number for all."""
    listed = entry if isinstance(entry, list) else [entry] * size
    weights = validation.positive_list("weights", listed)
    if len(weights) != size:
        raise InputError(f"Give {size} weights, one for each species.")
    return weights.tolist()


def _named_entropy(kinds: list[str], weights: list[float]) -> Entropy:
    """The entropy of one kind for all species, or of a kind for each."""
    size = len(weights)
    if len(kinds) not in (1, size):
        raise InputError(f"Give one entropy, or one for each of the {size} species.")
    allowed = list(_SEPARABLE)
    if len(kinds) == 1:
        allowed.append("volume-filling")
    for kind in kinds:
        validation.one_of("entropy", kind, allowed)

    if kinds == ["volume-filling"]:
        if len(set(weights)) > 1:
            raise InputError("The volume-filling entropy needs equal weights.")
        return VolumeFilling(size, weights[0])
    if len(kinds) == 1:
        kinds = kinds * size
    entropies = [_SEPARABLE[kind]([weight]) for kind, weight in zip(kinds, weights, strict=True)]
    return Combined(*entropies)


def _bounds_by_species(bounds: Any, species: Sequence[str]) -> Any:
    """The bounds, with their keys in the species' own letter case if they are a table."""
    if not isinstance(bounds, dict):
        return bounds
    by_species = {}
    for key, interval in bounds.items():
        name = as_spelt_in(species, key)
        if name in by_species:
            raise InputError(f"'{name}' is given twice. Remove one.")
        by_species[name] = interval
    return by_species
