"""A problem as formulas, which both a case file and the finite volumes can take."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

SIDES = "left", "right", "bottom", "top", "front", "back"
_FUNCTIONS = {
    "max": np.maximum,
    "min": np.minimum,
    "pi": np.pi,
    **{name: getattr(np, name) for name in ("exp", "sin", "cos", "sqrt", "tanh", "where")},
}


@dataclass(frozen=True)
class Wall:
    """The first species has this `value` there, or else this inflow."""

    on: str
    value: float | None = None
    flux: str | None = None
    where: str | None = None


@dataclass(frozen=True)
class Radial:
    """The solution depends only on the distance from the `centre`, between these two radii. The
    walls `within` and `without` lie at those."""

    centre: Sequence[float]
    radii: tuple[float, float]
    within: Wall | None = None
    without: Wall | None = None


@dataclass(frozen=True)
class Statement:
    """On the box from 0 to `upper`. `initial` is by species, and `diffusion` is a matrix."""

    initial: Mapping[str, str]
    diffusion: Sequence[Sequence[str]]
    reaction: Sequence[str]
    upper: Sequence[float]
    end: float
    walls: Sequence[Wall] = field(default_factory=list)
    velocity: Sequence[str] = ()
    periodic: str = ""
    keep: str | None = None
    radial: Radial | None = None

    @property
    def dimension(self) -> int:
        return len(self.upper)

    def text(self) -> str:
        """The case file, with no mesh and no accuracy."""
        first = next(iter(self.initial))
        model = {"species": list(self.initial), "diffusion": self.diffusion}
        mesh = {"lower": [0] * self.dimension, "upper": self.upper, "keep": self.keep}
        tables: list[tuple[str, Mapping[str, Any]]] = [
            ("[model]", model | {"reaction": self.reaction}),
            ("[mesh]", mesh | {"periodic": list(self.periodic) or None}),
            ("[initial]", self.initial),
            ("[time]", {"end": self.end}),
        ]
        if self.velocity:
            tables.append(("[medium]", {"velocity": self.velocity}))
        for wall in self.walls:
            laws = {f"value.{first}": wall.value, f"flux.{first}": wall.flux}
            tables.append(("[[boundary]]", {"on": wall.on, "where": wall.where} | laws))
        lines = []
        for title, table in tables:
            lines.append(title)
            lines += [f"{key} = {json.dumps(v)}" for key, v in table.items() if v is not None]
        return "\n".join(lines) + "\n"


@cache
def compiled(formula: str) -> Any:
    """A function of named arrays. It is for the formulas of this package alone."""
    if " and " in formula:
        formula = " & ".join(f"({test})" for test in formula.split(" and "))
    code = compile(formula.replace("^", "**"), "formula", "eval")
    return lambda **values: eval(code, _FUNCTIONS, values)
