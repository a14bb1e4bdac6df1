"""The [model] table."""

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
from .schema import ModelTable, fold

_SEPARABLE: dict[str, Callable[..., Entropy]] = {
    "boltzmann": Boltzmann,
    "logistic": Logistic,
    "quadratic": Quadratic,
}


def catalogue() -> dict[str, Callable[..., Model]]:
    """Each file in `models` that defines a function of its own name is a model."""
    found: dict[str, Callable[..., Model]] = {}
    for module in pkgutil.iter_modules(models.__path__):
        contents = importlib.import_module(f"{models.__name__}.{module.name}")
        if inspect.isfunction(make := getattr(contents, module.name, None)):
            found[module.name.replace("_", "-")] = make
    return found


def base_model(table: ModelTable) -> Model:
    """The model without its expressions, which need a mesh. It fills in `table`'s defaults."""
    arguments = {fold(key).replace("-", "_"): v for key, v in (table.model_extra or {}).items()}
    make = _own_model if table.name is None else _named_model
    with concerning("model"):
        model = make(table, arguments)
    table.__pydantic_extra__, table.species = arguments, list(model.species)
    return model


def complete_model(model: Model, table: ModelTable, formulas: Formulas) -> Model:
    if table.diffusion is not None:
        model = replace(model, diffusion=formulas.of_state("model.diffusion", table.diffusion))
    if table.reaction is not None:
        with concerning("model.reaction"):
            if len(table.reaction) != model.size:
                raise InputError(f"Give one expression per species: {model.size}.")
        model = model.with_reaction(formulas.of_state("model.reaction", table.reaction))
    return model


def _named_model(table: ModelTable, arguments: dict[str, Any]) -> Model:
    known = catalogue()
    with concerning("model.name"):
        name = str(table.name).replace(" ", "-")
        validation.one_of("model", name, known)
    if any(given is not None for given in (table.entropy, table.bounds, table.diffusion)):
        raise InputError(
            "A named model has its own entropy, bounds and diffusion. Remove them, or the name."
        )
    signature = inspect.signature(known[name]).parameters
    for key in arguments:
        validation.one_of("key", key, [*signature, "reaction"])
    for key, spec in signature.items():
        if spec.default is spec.empty and key not in arguments:
            raise InputError(f"The model '{name}' needs the key '{key}'.")
        if isinstance(spec.default, float):
            arguments.setdefault(key, spec.default)
    return known[name](**arguments, species=table.species or ())


def _own_model(table: ModelTable, arguments: dict[str, Any]) -> Model:
    for key in arguments:
        validation.one_of("key", key, [*ModelTable.model_fields, "weights"])
    if table.diffusion is None:
        raise InputError(f"Give `diffusion`, or a `name`: {', '.join(catalogue())}.")
    size = len(table.species or (table.diffusion if isinstance(table.diffusion, list) else [0]))
    if table.entropy is None and "weights" not in arguments:
        entropy: Entropy = Unweighted(size)
    else:
        weights = _weights(arguments.setdefault("weights", [1.0] * size), size)
        if table.entropy is None and table.bounds is not None:
            entropy = Within([POSITIVE] * size, weights)
        else:
            table.entropy = ["boltzmann"] if table.entropy is None else table.entropy
            entropy = _named_entropy(table.entropy, weights)
    model = Model(None, entropy, species=table.species or ())
    with concerning("model.bounds"):
        return replace(model, bounds=_spelled(table.bounds, model.species))


def _spelled(bounds: Any, species: Sequence[str]) -> Any:
    """Give the keys the species' own letter case."""
    if not isinstance(bounds, dict):
        return bounds
    spelled = {}
    for key, interval in bounds.items():
        alike = [name for name in species if fold(name) == fold(key)]
        name = alike[0] if len(alike) == 1 else key
        if name in spelled:
            raise InputError(f"'{name}' is given twice. Remove one.")
        spelled[name] = interval
    return spelled


def _weights(given: Any, size: int) -> list[float]:
    listed = given if isinstance(given, list) else [given] * size
    if len(weights := validation.positive_list("weights", listed)) != size:
        raise InputError(f"Give {size} weights, one for each species.")
    return weights.tolist()


def _named_entropy(kinds: list[str], weights: list[float]) -> Entropy:
    size = len(weights)
    if len(kinds) not in (1, size):
        raise InputError(f"Give one entropy, or one for each of the {size} species.")
    for kind in kinds:
        validation.one_of("entropy", kind, [*_SEPARABLE, *["volume-filling"] * (len(kinds) == 1)])
    if kinds == ["volume-filling"]:
        if len(set(weights)) > 1:
            raise InputError("The volume-filling entropy needs equal weights.")
        return VolumeFilling(size, weights[0])
    kinds = kinds * (size // len(kinds))
    return Combined(*(_SEPARABLE[k]([w]) for k, w in zip(kinds, weights, strict=True)))
