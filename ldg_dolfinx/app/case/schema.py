"""The tables and keys of a case file. Ranges are checked by the library's own options."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    model_serializer,
    model_validator,
)

from ...base.errors import InputError
from ...base.validation import suggestion
from ...newton.options import Solver
from ...physics.space import Space
from ...results.files.options import Output
from .values import (
    BoundsEntry,
    BySpecies,
    FormulaEntry,
    Integer,
    IntegerOrAuto,
    Listed,
    NameOrTag,
    NestedFormulas,
    NestedNumbers,
    Number,
    NumberOrAuto,
    ParameterEntry,
    UpperCaseOrAuto,
    VelocityEntry,
    Word,
    fold,
)

FORMAT = 1


class CaseTable(BaseModel):
    """A table of a case file. It refuses unknown keys, unless a subclass allows extra ones."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _tidy_keys(cls, table: Any) -> Any:
        """Accept known keys in any letter case. Extra keys are users' names, and stay as given."""
        if not isinstance(table, dict):
            raise InputError(f"Expected a table, not {table!r}.")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        tidy = {}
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
    """[model]. The extra keys are the arguments of the named model, or an entropy's `weights`."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, NestedNumbers]
    name: Word | None = None
    species: Annotated[list[str], Listed] | None = None
    reaction: Annotated[list[FormulaEntry], Listed] | None = None
    entropy: Annotated[list[Word], Listed] | None = None
    bounds: BoundsEntry = None
    diffusion: NestedFormulas = None
    mobility: NestedFormulas = None
    energy: FormulaEntry | None = None
    gradient_energy: NestedFormulas = None


class DataTable(CaseTable):
    """An entry of [tables]. It may be written as the file's name alone."""

    file: str
    columns: list[StrictInt | StrictStr] | None = None
    between: Word | None = None

    @model_serializer(mode="wrap")
    def _short(self, dump: Callable[[Any], dict]) -> dict | str:
        """Write it as the file's name alone, if it has nothing else."""
        return self.file if self.model_fields_set == {"file"} else dump(self)


def _data_table(value: Any) -> Any:
    """Take a text as the name of the table's file."""
    return {"file": value} if isinstance(value, str) else value


class MeshTable(CaseTable):
    """[mesh]: a file, or a box."""

    file: str | None = None
    tags: str | None = None
    lower: Annotated[list[Number], Listed] | None = None
    upper: Annotated[list[Number], Listed] | None = None
    cells: Annotated[list[Integer], Listed] | None = None
    simplices: bool | None = None
    finest: dict[str, Number] | None = None
    symmetry: Word | None = None
    periodic: Annotated[list[Word], Listed] | None = None
    keep: str | None = None

    @model_validator(mode="after")
    def _box_or_file(self) -> "MeshTable":
        """Refuse a mixture of the keys of both. A box has simplices by default."""
        if self.file is None:
            self._check_box()
            if self.simplices is None:
                self.simplices = True
        else:
            self._check_file()
        return self

    def _check_box(self) -> None:
        for key, corner in (("lower", self.lower), ("upper", self.upper)):
            if corner is None:
                raise InputError(f"Give a file, or a box: '{key}' is missing.")
        if self.tags is not None:
            raise InputError("`tags` belongs to a mesh from a file.")

    def _check_file(self) -> None:
        of_a_box = (self.lower, self.upper, self.cells, self.simplices, self.finest, self.keep)
        if any(value is not None for value in of_a_box):
            raise InputError(
                "Give either a file or a box (lower, upper, cells, finest, keep), not both."
            )
        if self.periodic:
            raise InputError(
                "A file brings its own periodic sides. `periodic = []` makes them walls."
            )


class SpaceTable(CaseTable):
    """[space], with the options of `Space`."""

    degree: Integer = Space.degree
    penalty: NumberOrAuto = "auto"
    alpha: Number = Space.alpha
    regularization: NumberOrAuto = "auto"
    regularization_type: UpperCaseOrAuto = "auto"
    quadrature_degree: IntegerOrAuto = "auto"
    scheme: Word = Space.scheme
    accuracy: Number | None = None
    max_unknowns: Number | None = None


class TimeTable(CaseTable):
    """[time], with the options of `Time`."""

    end: Number | None = None
    control: Word | None = None
    step: Number | None = None
    order: Integer | None = None
    tolerance: Number | None = None
    max_step: Number | None = None
    steady: Number | None = None
    max_steps: Integer | None = None
    stop: str | None = None
    explicit: Any = None


class OutputTable(CaseTable):
    """[output], with those options of `Output` that do not concern the folder or the progress."""

    times: Annotated[list[Number], Listed] = []
    every: Number | None = None
    probes: list[Annotated[list[Number], Listed]] = []
    integrals: dict[str, FormulaEntry] = {}
    checkpoint_seconds: Number = Output.checkpoint_seconds


class SolverTable(CaseTable):
    """[solver], with the options of `Solver`."""

    system: Word = Solver.system
    tolerance: NumberOrAuto = "auto"
    max_iterations: Integer = Solver.max_iterations
    jacobian: Word = Solver.jacobian
    linear: Word = Solver.linear
    petsc: dict[str, Any] = {}


class InitialTable(CaseTable):
    """[initial]. The extra keys are species, and `from` is the folder of an earlier run."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: BySpecies
    earlier: str | None = Field(None, alias="from")


class ExactTable(CaseTable):
    """[exact]. The extra keys are species or fields."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: BySpecies
    manufacture: bool = False


class BoundaryTable(CaseTable):
    """One [[boundary]], with the options of `Boundary`."""

    on: NameOrTag
    flux: BySpecies = {}
    value: BySpecies = {}
    outflow: Annotated[list[str], Listed] | None = None
    where: str | None = None


class SurfaceTable(CaseTable):
    """One [[surface]]: its part as in a [[boundary]], and its model as in [model]."""

    on: NameOrTag
    where: str | None = None
    species: Annotated[list[str], Listed]
    diffusion: NestedFormulas = None
    reaction: Annotated[list[FormulaEntry], Listed] | None = None
    entropy: Annotated[list[Word], Listed] | None = None
    weights: NestedNumbers = None
    bounds: BoundsEntry = None


class MembraneTable(CaseTable):
    """One [[membrane]], with the options of `Membrane`."""

    inside: NameOrTag
    flux: BySpecies


class MediumTable(CaseTable):
    """[medium], with the options of `Medium`. The potential has a table of its own."""

    weight: FormulaEntry | None = None
    conductivity: NestedFormulas = None
    velocity: VelocityEntry = None


class FieldTable(CaseTable):
    """One [[field]], with the options of `Field`."""

    name: str
    permittivity: FormulaEntry = 1.0
    fixed_charge: FormulaEntry = 0.0
    screening: FormulaEntry = 0.0
    charges: dict[str, Number] = {}
    strength: Number = 1.0


class ConvolutionTable(CaseTable):
    """One [[convolution]], with the options of `Convolution`."""

    name: str
    of: FormulaEntry
    kernel: FormulaEntry


class VariableTable(CaseTable):
    """One [[variable]], with the options of `Variable`."""

    name: str
    initial: Number
    rate: FormulaEntry | None = None
    balance: FormulaEntry | None = None


class ExperimentTable(CaseTable):
    """One [[experiment]]: the entries of the case that it replaces, as in {"time.end": 2}."""

    name: StrictStr | StrictInt
    set: dict[str, Any] = {}


class CaseFile(CaseTable):
    """The whole of a case file. Its `tables` are the measured ones, which formulas can call."""

    format: Literal[1] = 1
    parameters: dict[str, ParameterEntry] = {}
    definitions: dict[str, FormulaEntry] | None = None
    tables: dict[str, Annotated[DataTable, BeforeValidator(_data_table)]] = {}
    model: ModelTable
    mesh: MeshTable
    space: SpaceTable = SpaceTable()
    medium: MediumTable | None = None
    potential: BySpecies | None = None
    confine: dict[str, StrictInt | StrictStr] | None = None
    field: Annotated[list[FieldTable], Listed] | None = None
    convolution: Annotated[list[ConvolutionTable], Listed] | None = None
    variable: Annotated[list[VariableTable], Listed] | None = None
    initial: InitialTable | None = None
    source: BySpecies | None = None
    exact: ExactTable | None = None
    boundary: Annotated[list[BoundaryTable], Listed] = []
    membrane: Annotated[list[MembraneTable], Listed] | None = None
    surface: Annotated[list[SurfaceTable], Listed] | None = None
    time: TimeTable
    output: OutputTable = OutputTable()
    solver: SolverTable = SolverTable()
    experiment: Annotated[list[ExperimentTable], Listed] | None = None
