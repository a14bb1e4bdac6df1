"""From validated tables to a Problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...base import memory, validation
from ...base.errors import InputError, concerning
from ...base.parallel import on_root
from ...formulas.tables.table import Table
from ...mesh.box import Box
from ...mesh.domain import Domain
from ...mesh.files.reading import read_mesh
from ...mesh.shapes.shaping import box, kept_part
from ...physics.data.table_files import read_table
from ...physics.fields.options import Field
from ...physics.medium.options import Medium
from ...physics.membranes.options import Membrane
from ...physics.problem import Problem
from ...physics.space import Space
from ...physics.variables.options import Variable
from ...physics.walls.options import Boundary
from ...results.files.files import CASE
from ...studies.earlier import read_density
from .formulas import Formulas
from .loading import load
from .model import base_model, complete_model
from .schema import (
    CaseFile,
    FieldTable,
    InitialTable,
    MediumTable,
    MembraneTable,
    VariableTable,
    fold,
)


def build_problem(
    tables: CaseFile,
    folder: Path,
    comm: MPI.Comm,
    refinements: int = 0,
    domain: Domain | None = None,
    read: Mapping[str, Table] | None = None,
) -> tuple[Problem, Formulas]:
    """Paths in `tables` are made absolute, and the model's defaults are filled in.

    `read` has the measured tables that need not be read again.
    """
    resolve_paths(tables, folder)
    model = base_model(tables.model)
    keep = None if domain else tables.mesh.keep
    with concerning("mesh"):
        domain = domain or _domain(tables, comm, refinements, model.size + len(tables.field or ()))
    measured = dict(read or {})
    for name, source in tables.tables.items():
        with concerning(f"tables.{name}"):
            if name not in measured:
                measured[name] = read_table(
                    source.file, domain, columns=source.columns, between=source.between or "linear"
                )
    formulas = Formulas(tables.parameters, measured, domain)
    if keep is not None:
        assert isinstance(domain, Box)
        test = formulas.value("mesh.keep", keep)
        with concerning("mesh.keep"):
            domain = kept_part(domain, test, (tables.space.max_unknowns or Space.max_unknowns) / 3)
        formulas = Formulas(tables.parameters, measured, domain)
    with concerning("model.species"):
        formulas.name_species(model.species, [table.name for table in tables.field or ()])
    with concerning("variable"):
        formulas.name_variables([table.name for table in tables.variable or ()])

    def in_time(key: str, table: dict[str, Any] | None) -> dict[str, Any] | None:
        return formulas.by_species(key, table, formulas.of_time) if table else None

    boundaries = []
    for number, table in enumerate(tables.boundary, 1):
        key = f"boundary[{number}]"
        with concerning(key):
            domain.boundary(table.on)
            flux = formulas.by_species(f"{key}.flux", table.flux, formulas.of_state)
            value = in_time(f"{key}.value", table.value) or {}
            on = "all" if str(table.on).strip().lower() == "all" else table.on
            outflow = formulas.by_species(
                f"{key}.outflow", dict.fromkeys(table.outflow or ()), lambda *_: None
            )
            where = None if table.where is None else formulas.value(f"{key}.where", table.where)
            boundaries.append(
                Boundary(on, flux=flux, value=value, outflow=list(outflow), where=where)
            )

    material = (tables.medium or MediumTable()).model_dump(exclude_none=True)
    velocity = material.pop("velocity", None)
    if isinstance(velocity, dict):
        velocity = formulas.by_species("medium.velocity", velocity, formulas.of_state) or None
    elif velocity is not None:
        velocity = formulas.of_state("medium.velocity", velocity)
    medium = Medium(
        velocity=velocity,
        **{key: formulas.value(f"medium.{key}", formula) for key, formula in material.items()},
        potential=in_time("potential", tables.potential or None),
    )
    problem = Problem(
        complete_model(model, tables.model, formulas),
        domain,
        tables.initial and _initial(tables.initial, domain, formulas),
        source=in_time("source", tables.source),
        boundaries=boundaries,
        medium=medium,
        exact=in_time("exact", tables.exact.model_extra if tables.exact else None),
        manufacture=bool(tables.exact and tables.exact.manufacture),
        membranes=[
            _membrane(f"membrane[{k}]", table, domain, formulas)
            for k, table in enumerate(tables.membrane or (), 1)
        ],
        confine=formulas.by_species(
            "confine", tables.confine or {}, partial(_region, domain, formulas)
        ),
        variables=[
            _variable(f"variable[{k}]", table, formulas)
            for k, table in enumerate(tables.variable or (), 1)
        ],
        fields=[
            _field(f"field[{k}]", table, formulas) for k, table in enumerate(tables.field or (), 1)
        ],
    )
    return problem, formulas


def build_integrals(tables: CaseFile, formulas: Formulas) -> dict[str, Any]:
    given = tables.output.integrals.items()
    return {name: formulas.of_state(f"output.integrals.{name}", text) for name, text in given}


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


def _variable(key: str, table: VariableTable, formulas: Formulas) -> Variable:
    given = table.model_dump(include={"rate", "balance"}, exclude_none=True)
    equation = {kind: formulas.of_measures(f"{key}.{kind}", text) for kind, text in given.items()}
    with concerning(key):
        return Variable(table.name, table.initial, **equation)


def _region(domain: Domain, formulas: Formulas, key: str, given: str | int) -> Any:
    """Its name, or else a test."""
    if not isinstance(given, str) or fold(given) in map(fold, domain.regions):
        return given
    if given.strip().isidentifier() and domain.regions and not formulas.knows(given):
        with concerning(key):
            validation.one_of("region", given, domain.regions)
    return formulas.value(key, given)


def _membrane(key: str, table: MembraneTable, domain: Domain, formulas: Formulas) -> Membrane:
    inside = _region(domain, formulas, f"{key}.inside", table.inside)
    with concerning(key):
        return Membrane(
            inside, flux=formulas.by_species(f"{key}.flux", table.flux, formulas.of_two_states)
        )


def _domain(tables: CaseFile, comm: MPI.Comm, refinements: int, species: int) -> Domain:
    table = tables.mesh
    if table.file is not None:
        domain = read_mesh(
            table.file,
            refinements=refinements,
            tags=table.tags,
            periodic=table.periodic is None,
            comm=comm,
        )
        return replace(domain, symmetry=table.symmetry)
    assert table.lower is not None and table.upper is not None
    cells, simplices = [n * 2**refinements for n in table.cells or ()], bool(table.simplices)
    if 0 < len(cells) <= 3 and min(cells) > 0:
        count = math.prod(map(float, cells)) * (math.factorial(len(cells)) if simplices else 1)
        # Whether a Jacobian must fit too is known only once the problem is set up.
        shape = len(cells), simplices, tables.space.degree, species
        memory.require(comm, memory.estimate(count, *shape, explicit=True))
    finest = {side: width / 2**refinements for side, width in (table.finest or {}).items()}
    options: dict[str, Any] = {
        "simplices": simplices,
        "finest": finest,
        "symmetry": table.symmetry,
        "periodic": table.periodic or (),
        "comm": comm,
    }
    return box(table.lower, table.upper, None if table.cells is None else cells, **options)


def _initial(table: InitialTable, domain: Domain, formulas: Formulas) -> dict[str, Any]:
    earlier: dict[str, Any] = {}
    if table.earlier is not None:
        with concerning("initial.from"):
            earlier = _earlier_densities(Path(table.earlier), domain)
            if not set(earlier) & set(formulas.species):
                raise InputError(f"That run had other species: {', '.join(earlier)}.")
    rho = [earlier.get(name, 0.0) for name in formulas.species] if earlier else None
    given = formulas.by_species(
        "initial",
        table.model_extra or {},
        lambda key, formula: formulas.value(key, formula, 0.0, rho=rho),
    )
    return {name: earlier[name] for name in formulas.species if name in earlier} | given


def _earlier_densities(directory: Path, domain: Domain) -> dict[str, Any]:
    tables = on_root(domain.comm, lambda: load(directory / CASE, {}))
    # Its own initial datum is not needed, and may name a folder that is gone.
    if tables.initial and tables.initial.earlier is not None:
        tables.initial = InitialTable.model_validate(dict.fromkeys(tables.model.species or (), 0))
    problem, _ = build_problem(tables, directory, domain.comm)
    return dict(zip(problem.model.species, read_density(directory, problem, domain), strict=True))


def resolve_paths(tables: CaseFile, folder: Path) -> None:
    def resolve(name: str) -> str:
        return str((folder / Path(name.strip().replace("\\", "/")).expanduser()).absolute())

    for table in tables.tables.values():
        table.file = resolve(table.file)
    if tables.mesh.file is not None:
        tables.mesh.file = resolve(tables.mesh.file)
    if tables.initial and tables.initial.earlier is not None:
        tables.initial.earlier = resolve(tables.initial.earlier)
