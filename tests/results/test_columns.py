"""Users' names that are those of other columns."""

import numpy as np
import pytest
from support import WORLD, case_of, write_on_root

import ldg_dolfinx as ldg
from ldg_dolfinx.results.files import csv_files


def fed(folder, cells=4, end=0.1, rate=2):
    """A case whose species "boundary" flows in at this rate, which fluxes.csv must give back."""
    return case_of(
        folder,
        {"species": ["boundary"]},
        {"cells": cells},
        parameters={"rate": rate},
        initial={"boundary": 1},
        boundary={"on": "left", "flux": {"boundary": "rate"}},
        time={"end": end},
        output={"probes": [[0.2]]},
    )


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [4, pytest.param(None, marks=pytest.mark.long)])
def test_species_called_boundary(folder, cells):
    fed(folder, cells).run(folder / "run")
    WORLD.barrier()
    path = folder / "run/fluxes.csv"
    text = path.read_text()
    assert text.startswith("t,boundary,boundary_\n")
    WORLD.barrier()
    write_on_root(path, text.replace("boundary_", "boundary"))  # as earlier releases wrote it
    result = fed(folder, cells, 0.2).run(folder / "run", resume=True)
    for fluxes in (result.fluxes, ldg.open_results(folder / "run").fluxes):
        assert fluxes["boundary"].tolist() == [1, 1]
        assert fluxes["boundary_"] == pytest.approx([2, 2])
    assert "boundary" in result.probes


@pytest.mark.long
@pytest.mark.parametrize("table", ["fluxes", "probes"])
def test_fit_reads_the_tables_of_a_species_called_boundary(folder, table):
    fed(folder).run(folder / "run")
    fit = fed(folder, rate=1).fit(folder / f"run/{table}.csv", ["rate"])
    assert fit.values["rate"] == pytest.approx(2, rel=1e-3)


def test_header_is_distinct_and_reads_back(folder):
    generator, pool = np.random.default_rng(0), ["a", "a_", "a__", "=a", "'=a", "''=a", "'a"]
    for _ in range(30):
        names = generator.choice(pool, 5).tolist()
        columns = csv_files.distinct(names)
        assert all(columns[names.index(name)] == name for name in names)
        csv_files.write_csv(folder / "a.csv", columns, [])
        assert len(set((folder / "a.csv").read_text().strip().split(","))) == 5
        assert list(csv_files.read_columns(folder / "a.csv")) == columns
