"""From a validated case file to a `Problem`.

A `key` is the place of a table in the file, such as boundary[2], under which faults are reported.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...base import validation
from ...base.errors import InputError, concerning
from ...base.parallel import on_root
from ...formulas.tables.table import Table
from ...mesh.domain import Domain
from ...physics.convolutions.options import Convolution
from ...physics.data.table_files import read_table
from ...physics.fields.options import Field
from ...physics.medium.options import Medium
from ...physics.membranes.options import Membrane
from ...physics.problem import Problem
from ...physics.variables.options import Variable
from ...physics.walls.options import Boundary
from ...results.files.files import CASE
from ...studies.earlier import read_density
from .formulas import Formulas
from .loading import read_document, resolve_paths, validated
from .mesh import cut_domain, uncut_domain
from .model import base_model, complete_model
from .schema import (
    BoundaryTable,
    CaseFile,
    ConvolutionTable,
    ExactTable,
    FieldTable,
    InitialTable,
    MediumTable,
    MembraneTable,
    VariableTable,
)
from .surfaces import base_models, build_surface
from .values import as_spelt_in, fold


def build_problem(
    case_file: CaseFile,
    folder: Path,
    comm: MPI.Comm,
    *,
    refinements: int = 0,
    domain: Domain | None = None,
    data_tables: Mapping[str, Table] | None = None,
) -> tuple[Problem, Formulas]:
    """The problem, and what translates further formulas on its mesh. All ranks call it together.

    It changes `case_file`: its paths are made absolute, and the model's defaults are filled in.

    folder: where relative paths start.
    refinements: how often the cells are halved.
    domain: the mesh, if it need not be made again.
    data_tables: the measured tables that need not be read again.
    """
    resolve_paths(case_file, folder)
    model = base_model(case_file.model)
    field_tables = case_file.field or []
    convolution_tables = case_file.convolution or []
    field_names = [table.name for table in field_tables]
    field_names += [table.name for table in convolution_tables]
    variable_tables = case_file.variable or []
    surface_tables = case_file.surface or []
    surface_models = base_models(surface_tables)
    surface_species = [name for one in surface_models for name in one.species]

    _refuse_surface_species(case_file, surface_species)

    must_cut = domain is None and case_file.mesh.keep is not None
    if domain is None:
        with concerning("mesh"):
            domain = uncut_domain(case_file, comm, refinements, model.size + len(field_names))
    data_tables = _read_data_tables(case_file, domain, already_read=data_tables or {})
    definitions = case_file.definitions or {}
    formulas = Formulas(case_file.parameters, definitions, data_tables, domain)
    if must_cut:
        domain = cut_domain(case_file, domain, formulas)
        formulas = Formulas(case_file.parameters, definitions, data_tables, domain)
    with concerning("model.species"):
        formulas.name_species(model.species, field_names, surface_species)
    with concerning("variable"):
        formulas.name_variables([table.name for table in variable_tables])
    formulas.check_definitions()

    boundaries = [
        _boundary(f"boundary[{number}]", table, domain, formulas)
        for number, table in enumerate(case_file.boundary, 1)
    ]
    medium = _medium(case_file, formulas)
    model = complete_model(model, case_file.model, formulas)
    exact_table = case_file.exact or ExactTable.model_validate({})
    data = {
        "initial": _initial(case_file.initial, domain, formulas) if case_file.initial else {},
        "source": formulas.by_species("source", case_file.source or {}, formulas.of_time),
        "exact": formulas.by_species("exact", exact_table.model_extra or {}, formulas.of_time),
    }
    surfaces = [
        build_surface(f"surface[{k + 1}]", table, surface_models[k], domain, formulas, data)
        for k, table in enumerate(surface_tables)
    ]
    in_bulk = {
        kind: {name: entry for name, entry in entries.items() if name not in surface_species}
        for kind, entries in data.items()
    }
    membranes = [
        _membrane(f"membrane[{number}]", table, domain, formulas)
        for number, table in enumerate(case_file.membrane or [], 1)
    ]
    confine = formulas.by_species(
        "confine", case_file.confine or {}, partial(_region, domain, formulas)
    )
    variables = [
        _variable(f"variable[{number}]", table, formulas)
        for number, table in enumerate(variable_tables, 1)
    ]
    fields = [
        _field(f"field[{number}]", table, formulas) for number, table in enumerate(field_tables, 1)
    ]
    convolutions = [
        _convolution(f"convolution[{number}]", table, formulas)
        for number, table in enumerate(convolution_tables, 1)
    ]
    problem = Problem(
        model,
        domain,
        in_bulk["initial"] if case_file.initial else None,
        source=in_bulk["source"] or None,
        boundaries=boundaries,
        medium=medium,
        exact=in_bulk["exact"] or None,
        manufacture=exact_table.manufacture,
        membranes=membranes,
        confine=confine,
        variables=variables,
        fields=fields,
        convolutions=convolutions,
        surfaces=surfaces,
    )
    return problem, formulas


def build_integrals(case_file: CaseFile, formulas: Formulas) -> dict[str, Any]:
    """The integrands of [output], as `Output` takes them."""
    return {
        name: formulas.of_wall(f"output.integrals.{name}", formula)
        for name, formula in case_file.output.integrals.items()
    }


def _read_data_tables(
    case_file: CaseFile, domain: Domain, already_read: Mapping[str, Table]
) -> dict[str, Table]:
    """All measured tables of the case, by name."""
    tables = dict(already_read)
    for name, entry in case_file.tables.items():
        if name not in tables:
            with concerning(f"tables.{name}"):
                tables[name] = read_table(
                    entry.file, domain, columns=entry.columns, between=entry.between or "linear"
                )
    return tables


def _boundary(key: str, table: BoundaryTable, domain: Domain, formulas: Formulas) -> Boundary:
    with concerning(key):
        domain.boundary(table.on)  # It raises for a part that the mesh does not have.
        flux = formulas.by_species(f"{key}.flux", table.flux, formulas.of_wall)
        value = formulas.by_species(f"{key}.value", table.value, formulas.of_time)
        # The outflow has no formulas, but its names are checked and spelt like the others.
        outflow = formulas.by_species(
            f"{key}.outflow", dict.fromkeys(table.outflow or ()), lambda *_: None
        )
        where = None if table.where is None else formulas.value(f"{key}.where", table.where)
        on = "all" if str(table.on).strip().lower() == "all" else table.on
        return Boundary(on, flux=flux, value=value, outflow=list(outflow), where=where)


def _refuse_surface_species(case_file: CaseFile, surface_species: list[str]) -> None:
    """Raise if a species of a surface is in a table that only those of the bulk can be in."""
    velocity = case_file.medium.velocity if case_file.medium else None
    tables = {
        "medium.velocity": velocity if isinstance(velocity, dict) else None,
        "potential": case_file.potential,
        "confine": case_file.confine,
    }
    for key, entries in tables.items():
        for name in entries or {}:
            if name in surface_species:
                with concerning(f"{key}.{name}"):
                    raise InputError("This is for the bulk's species, and not for a surface's.")


def _medium(case_file: CaseFile, formulas: Formulas) -> Medium:
    """The medium of the tables [medium] and [potential]."""
    table = case_file.medium or MediumTable()
    velocity: Any = None
    if isinstance(table.velocity, dict):
        by_species = formulas.by_species("medium.velocity", table.velocity, formulas.of_state)
        velocity = by_species or None
    elif table.velocity is not None:
        velocity = formulas.of_state("medium.velocity", table.velocity)
    material = {
        name: formulas.value(f"medium.{name}", formula)
        for name, formula in table.model_dump(exclude={"velocity"}, exclude_none=True).items()
    }
    potential = formulas.by_species("potential", case_file.potential or {}, formulas.of_fields)
    return Medium(velocity=velocity, potential=potential or None, **material)


def _field(key: str, table: FieldTable, formulas: Formulas) -> Field:
    with concerning(key):
        return Field(
            table.name,
            charges=formulas.by_species(f"{key}.charges", table.charges, lambda _, charge: charge),
            permittivity=formulas.value(f"{key}.permittivity", table.permittivity),
            fixed_charge=formulas.of_time(f"{key}.fixed_charge", table.fixed_charge),
            screening=formulas.value(f"{key}.screening", table.screening),
            strength=table.strength,
        )


def _convolution(key: str, table: ConvolutionTable, formulas: Formulas) -> Convolution:
    with concerning(key):
        return Convolution(
            table.name,
            of=formulas.of_densities(f"{key}.of", table.of),
            kernel=formulas.of_offset(f"{key}.kernel", table.kernel),
        )


def _variable(key: str, table: VariableTable, formulas: Formulas) -> Variable:
    written = table.model_dump(include={"rate", "balance"}, exclude_none=True)
    equation = {kind: formulas.of_measures(f"{key}.{kind}", text) for kind, text in written.items()}
    with concerning(key):
        return Variable(table.name, table.initial, **equation)


def _membrane(key: str, table: MembraneTable, domain: Domain, formulas: Formulas) -> Membrane:
    inside = _region(domain, formulas, f"{key}.inside", table.inside)
    with concerning(key):
        flux = formulas.by_species(f"{key}.flux", table.flux, formulas.of_two_states)
        return Membrane(inside, flux=flux)


def _region(domain: Domain, formulas: Formulas, key: str, entry: str | int) -> Any:
    """The tag or the name of one of the mesh's regions, or else the entry as a test in UFL."""
    if not isinstance(entry, str) or fold(entry) in map(fold, domain.regions):
        return entry
    is_unknown_word = entry.strip().isidentifier() and not formulas.knows(entry)
    if is_unknown_word and domain.regions:  # It is taken for a misspelt region.
        with concerning(key):
            validation.one_of("region", entry, domain.regions)
    return formulas.value(key, entry)


def _initial(table: InitialTable, domain: Domain, formulas: Formulas) -> dict[str, Any]:
    """The initial datum by species: its formula, or else its density in an earlier run.

    After an earlier run, a formula may use the densities of that run.
    """
    inherited: dict[str, Any] = {}
    rho = None
    if table.earlier is not None:
        with concerning("initial.from"):
            earlier = _earlier_densities(Path(table.earlier), domain)
            inherited = {name: earlier[name] for name in formulas.species if name in earlier}
            if not inherited:
                raise InputError(f"That run had other species: {', '.join(earlier)}.")
        for name in formulas.surface_species:
            if name not in [as_spelt_in([name], key) for key in table.model_extra or {}]:
                with concerning("initial"):
                    raise InputError(f"`from` does not cover a surface. Give '{name}' a formula.")
        rho = [inherited.get(name, 0.0) for name in formulas.species]

    def at_start(key: str, formula: Any) -> Any:
        return formulas.value(key, formula, t=0.0, rho=rho)

    return inherited | formulas.by_species("initial", table.model_extra or {}, at_start)


def _earlier_densities(directory: Path, domain: Domain) -> dict[str, Any]:
    """The last densities of the run in that folder, by species, for use on this mesh."""
    case_file = on_root(domain.comm, lambda: validated(read_document(directory / CASE, {})))
    # Its own initial datum is not needed, and may name a folder that is gone.
    if case_file.initial and case_file.initial.earlier is not None:
        on_surfaces = [name for table in case_file.surface or [] for name in table.species]
        zeros = dict.fromkeys([*(case_file.model.species or ()), *on_surfaces], 0)
        case_file.initial = InitialTable.model_validate(zeros)
    problem, _ = build_problem(case_file, directory, domain.comm)
    return dict(zip(problem.model.species, read_density(directory, problem, domain), strict=True))
