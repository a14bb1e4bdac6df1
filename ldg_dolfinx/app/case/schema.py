"""The tables and keys of a case file. Ranges are checked by the library's own options."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    ValidationInfo,
    model_serializer,
    model_validator,
)

from ...base.errors import InputError
from ...base.validation import suggestion
from ...newton.options import Solver
from ...physics.space import Space
from ...results.files.options import Output
from .expressions import canonical, translate

FORMAT = 1


def fold(key: str) -> str:
    return canonical(key).casefold()


def _formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"Expected a finite number or an expression in quotes, not {value!r}.")
    return float(value)


def _number(value: Any, info: ValidationInfo) -> float:
    value = _formula(value)
    return translate(value, info.context or {}) if isinstance(value, str) else value


def _whole(value: Any, info: ValidationInfo) -> int:
    if not math.isclose(number := _number(value, info), round(number), rel_tol=1e-14):
        raise InputError(f"Expected a whole number, not {value!r}.")
    return round(number)


def _numbers(value: Any, info: ValidationInfo) -> Any:
    return [_numbers(v, info) for v in value] if isinstance(value, list) else _number(value, info)


def _formulas(value: Any) -> Any:
    return list(map(_formulas, value)) if isinstance(value, list) else _formula(value)


def _velocity(value: Any) -> Any:
    by_species = isinstance(value, dict)
    return {name: _formulas(v) for name, v in value.items()} if by_species else _formulas(value)


def _bounds(value: Any, info: ValidationInfo) -> Any:
    """Work out the ends that are formulas. The model checks all else."""

    def end(given: Any) -> Any:
        is_formula = isinstance(given, str) and fold(given).strip(" +-") != "inf"
        try:
            return _number(given, info) if is_formula else given
        except InputError as error:
            raise InputError(f"{error} A bound must be the same everywhere.") from None

    if not isinstance(value, dict):
        return value
    return {name: list(map(end, v)) if isinstance(v, list) else v for name, v in value.items()}


def _or_auto(convert: Any) -> BeforeValidator:
    def validate(value: Any, info: ValidationInfo) -> Any:
        return "auto" if isinstance(value, str) and fold(value) == "auto" else convert(value, info)

    return BeforeValidator(validate)


Formula = Annotated[float | str, BeforeValidator(_formula)]
Formulas = Annotated[Any, BeforeValidator(_formulas)]
Number = Annotated[float, BeforeValidator(_number)]
Numbers = Annotated[Any, BeforeValidator(_numbers)]
Whole = Annotated[int, BeforeValidator(_whole)]
Word = Annotated[
    str, BeforeValidator(lambda v: fold(v).replace("_", "-") if isinstance(v, str) else v)
]
Listed = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
BySpecies = dict[str, Formula]


class CaseTable(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _tidy_keys(cls, table: Any) -> Any:
        """Keys may have any letter case. Extra keys, where allowed, are users' names."""
        if not isinstance(table, dict):
            raise InputError(f"Expected a table, not {table!r}.")
        known, tidy = [field.alias or name for name, field in cls.model_fields.items()], {}
        for key, value in table.items():
            name = fold(key).replace("-", "_")
            if name not in known:
                if cls.model_config["extra"] == "forbid":
                    raise InputError(f"Unknown key '{key}'. {suggestion(key, known)}")
                name = key
            if name in tidy:
                raise InputError(f"The key '{name}' is given twice. Remove one.")
            tidy[name] = value
        return tidy


class ModelTable(CaseTable):
    """The extra keys are the arguments of the named model."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Numbers]
    name: Word | None = None
    species: Annotated[list[str], Listed] | None = None
    reaction: Annotated[list[Formula], Listed] | None = None
    entropy: Annotated[list[Word], Listed] | None = None
    bounds: Annotated[Any, BeforeValidator(_bounds)] = None
    diffusion: Formulas = None


class DataTable(CaseTable):
    """It may be written as the file's name alone."""

    file: str
    columns: list[StrictInt | StrictStr] | None = None
    between: Word | None = None

    @model_serializer(mode="wrap")
    def _short(self, dump: Callable[[Any], dict]) -> dict | str:
        return self.file if self.model_fields_set == {"file"} else dump(self)


class MeshTable(CaseTable):
    file: str | None = None
    tags: str | None = None
    lower: Annotated[list[Number], Listed] | None = None
    upper: Annotated[list[Number], Listed] | None = None
    cells: Annotated[list[Whole], Listed] | None = None
    simplices: bool | None = None
    finest: dict[str, Number] | None = None
    symmetry: Word | None = None
    periodic: Annotated[list[Word], Listed] | None = None
    keep: str | None = None

    @model_validator(mode="after")
    def _box_or_file(self) -> "MeshTable":
        box = {"lower": self.lower, "upper": self.upper}
        if self.file is None:
            if missing := [key for key, value in box.items() if value is None]:
                raise InputError(f"Give a file, or a box: '{missing[0]}' is missing.")
            if self.tags is not None:
                raise InputError("`tags` belongs to a mesh from a file.")
            self.simplices = self.simplices is not False
        elif any(
            value is not None
            for value in (*box.values(), self.cells, self.simplices, self.finest, self.keep)
        ):
            raise InputError(
                "Give either a file or a box (lower, upper, cells, finest, keep), not both."
            )
        elif self.periodic:
            raise InputError(
                "A file brings its own periodic sides. `periodic = []` makes them walls."
            )
        return self


class SpaceTable(CaseTable):
    degree: Whole = Space.degree
    penalty: Annotated[Any, _or_auto(_number)] = "auto"
    alpha: Number = Space.alpha
    regularization: Annotated[Any, _or_auto(_number)] = "auto"
    regularization_type: Annotated[Any, _or_auto(lambda value, _: str(value).strip().upper())] = (
        "auto"
    )
    quadrature_degree: Annotated[Any, _or_auto(_whole)] = "auto"
    scheme: Word = Space.scheme
    accuracy: Number | None = None
    max_unknowns: Number | None = None


class TimeTable(CaseTable):
    end: Number | None = None
    control: Word | None = None
    step: Number | None = None
    order: Whole | None = None
    tolerance: Number | None = None
    max_step: Number | None = None
    steady: Number | None = None
    max_steps: Whole | None = None
    stop: str | None = None
    explicit: Any = None


class OutputTable(CaseTable):
    times: Annotated[list[Number], Listed] = []
    every: Number | None = None
    probes: list[Annotated[list[Number], Listed]] = []
    integrals: dict[str, Formula] = {}
    checkpoint_seconds: Number = Output.checkpoint_seconds


class SolverTable(CaseTable):
    system: Word = Solver.system
    tolerance: Annotated[Any, _or_auto(_number)] = "auto"
    max_iterations: Whole = Solver.max_iterations
    jacobian: Word = Solver.jacobian
    linear: Word = Solver.linear
    petsc: dict[str, Any] = {}


class InitialTable(CaseTable):
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: BySpecies
    earlier: str | None = Field(None, alias="from")


class ExactTable(CaseTable):
    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: BySpecies
    manufacture: bool = False


class BoundaryTable(CaseTable):
    on: Annotated[Any, BeforeValidator(lambda v: v if isinstance(v, str | int) else repr(v))]
    flux: BySpecies = {}
    value: BySpecies = {}
    outflow: Annotated[list[str], Listed] | None = None
    where: str | None = None


class MembraneTable(CaseTable):
    inside: Annotated[Any, BeforeValidator(lambda v: v if isinstance(v, str | int) else repr(v))]
    flux: BySpecies


class MediumTable(CaseTable):
    weight: Formula | None = None
    conductivity: Formulas = None
    velocity: Annotated[Any, BeforeValidator(_velocity)] = None


class FieldTable(CaseTable):
    name: str
    permittivity: Formula = 1.0
    fixed_charge: Formula = 0.0
    screening: Formula = 0.0
    charges: dict[str, Number] = {}
    strength: Number = 1.0


class VariableTable(CaseTable):
    name: str
    initial: Number
    rate: Formula | None = None
    balance: Formula | None = None


class CaseFile(CaseTable):
    format: Literal[1] = 1
    parameters: dict[
        str, Annotated[Any, BeforeValidator(lambda v: v if isinstance(v, dict) else _formula(v))]
    ] = {}
    tables: dict[
        str,
        Annotated[DataTable, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)],
    ] = {}
    model: ModelTable
    mesh: MeshTable
    space: SpaceTable = SpaceTable()
    medium: MediumTable | None = None
    potential: BySpecies | None = None
    confine: dict[str, StrictInt | StrictStr] | None = None
    field: Annotated[list[FieldTable], Listed] | None = None
    variable: Annotated[list[VariableTable], Listed] | None = None
    initial: InitialTable | None = None
    source: BySpecies | None = None
    exact: ExactTable | None = None
    boundary: Annotated[list[BoundaryTable], Listed] = []
    membrane: Annotated[list[MembraneTable], Listed] | None = None
    time: TimeTable
    output: OutputTable = OutputTable()
    solver: SolverTable = SolverTable()
