"""Cut random shapes out of boxes, and compare the meshes with the shapes' known measures.

    python benchmarks/shapes.py [--seed 0] [--count 200] [--only NUMBER ...]

Each shape is read from a case file, in a random unit of length. Its first mesh is measured as
DOLFINx holds it, and so are the meshes of later passes, which are refined at random.
"""

import argparse
import re
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import tomli_w
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from shape_families import MEMBERS, Draw, Shape

import ldg_dolfinx as ldg
from ldg_dolfinx.mesh.spaces.basis import Basis
from ldg_dolfinx.physics.equations.equations import Equations
from ldg_dolfinx.physics.medium.regions import inside
from ldg_dolfinx.physics.walls.facets import facets_of
from ldg_dolfinx.studies.accuracy.refining import Refiner
from ldg_dolfinx.studies.accuracy.survey import Findings
from ldg_dolfinx.studies.meshing.meshing import Meshing, coarseness_for

TOLERANCES = {"volume": 0.01, "pieces": 0, "wall": 0.02, "region": 0.02}
PASSES = {2: 3, 3: 2}


def drawn(seed: int, number: int) -> tuple[Shape, float, list[int] | None]:
    """A shape, its unit of length, and the cells of its box if it has any."""
    family, dimension = MEMBERS[number % len(MEMBERS)]
    draw = Draw(np.random.default_rng([seed, number]), dimension)
    shape = family(draw)
    cells = draw.pick(3, 5, 8, 17 if dimension == 2 else 4)
    return shape, draw.pick(1.0, 1.0, 1e-6, 250.0), draw.pick(None, None, [cells] * dimension)


def tables_of(shape: Shape, unit: float, cells: list[int] | None) -> dict[str, Any]:
    def text(formula: str) -> str:
        return re.sub("[XYZ]", lambda axis: f"({axis[0].lower()}/{unit})", formula)

    upper = [unit * half for half in shape.half]
    mesh = {"lower": [-side for side in upper], "upper": upper, "keep": text(shape.keep)}
    tables = {
        "model": {"species": ["c"], "diffusion": 1},
        "mesh": mesh | ({"cells": cells} if cells else {}),
        "initial": {"c": text(shape.initial)},
        "boundary": [{"on": "cut", "where": text(test), "value": {"c": 1}} for test in shape.walls],
        "time": {"end": 1},
    }
    if shape.region:
        tables["membrane"] = [{"inside": text(shape.region[0]), "flux": {"c": "c - c_out"}}]
    return tables


def meshes(tables: dict[str, Any], passes: int) -> Iterator[ldg.Problem]:
    """The case's problem on the mesh of each pass."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.toml"
        path.write_text(tomli_w.dumps(tables))
        problem = ldg.read_case(path, comm=MPI.COMM_SELF).problem
    refiner = Refiner(
        Meshing(problem, data=True, coarseness=coarseness_for(1e-3)), ldg.Space(degree=1), 1e-3
    )
    level, generator = refiner.first(), np.random.default_rng(0)
    for remaining in reversed(range(passes)):
        yield refiner.meshing.mover(level.layout).problem(refiner.meshing.problem)
        errors = generator.lognormal(0, 2, len(level.layout))
        findings = Findings({"outputs": errors / errors.sum()}, 0.01, 0.0, 0.01)
        if not remaining or not (following := refiner.after(level, findings, None)):
            return
        level = following


def pieces_of(basis: Basis) -> int:
    d, topology = basis.dimension, basis.mesh.topology
    topology.create_connectivity(d - 1, d)
    cells = topology.connectivity(d - 1, d)
    first, last = cells.array[cells.offsets[:-1]], cells.array[cells.offsets[1:] - 1]
    graph = coo_array((np.ones(len(first)), (first, last)), shape=(basis.owned, basis.owned))
    return connected_components(graph)[0]


def errors_of(problem: ldg.Problem, shape: Shape, unit: float) -> dict[str, float]:
    """Relative ones, with the walls and the region as the solver picks them."""
    domain, d = problem.domain, len(shape.half)
    basis, equations = Basis(domain.mesh, 1), Equations(problem)
    volumes = basis.volumes / unit**d
    errors = {
        "volume": abs(volumes.sum() / shape.volume - 1),
        "pieces": abs(pieces_of(basis) / shape.pieces - 1),
    }
    for boundary, area in zip(problem.boundaries, shape.walls.values(), strict=True):
        found = basis.facet_points(facets_of(equations, domain, basis, boundary)).weights.sum()
        errors["wall"] = max(errors.get("wall", 0), abs(found / unit ** (d - 1) / area - 1))
    if shape.region:
        within = inside(domain, basis, problem.membranes[0].inside)[:, 0]
        errors["region"] = abs(volumes[within].sum() / shape.region[1] - 1)
    return errors


def judged(seed: int, number: int) -> tuple[str, dict[str, float], str]:
    """Whether it is "right", "wrong" or "refused", its largest errors, and a remark."""
    shape, unit, cells = drawn(seed, number)
    worst: dict[str, float] = {}
    counts = []
    try:
        for problem in meshes(tables_of(shape, unit, cells), PASSES[len(shape.half)]):
            counts.append(problem.domain.mesh.topology.index_map(len(shape.half)).size_global)
            for name, error in errors_of(problem, shape, unit).items():
                worst[name] = max(worst.get(name, 0), error)
    except ldg.InputError as error:
        verdict, remark = "refused", f"after {counts} cells: {error}"
    else:
        verdict, remark = "right", f"{counts} cells"
    if any(error > TOLERANCES[name] for name, error in worst.items()):
        verdict = "wrong"
    return verdict, worst, remark


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--only", type=int, nargs="+")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ldg.TrustWarning)  # a wrong mesh counts, warned of or not
    verdicts: Counter[str] = Counter()
    largest = dict.fromkeys(TOLERANCES, 0.0)
    for number in options.only or range(options.count):
        started = time.process_time()
        verdict, errors, remark = judged(options.seed, number)
        verdicts[verdict] += 1
        largest |= {name: max(largest[name], error) for name, error in errors.items()}
        family, dimension = MEMBERS[number % len(MEMBERS)]
        shown = ", ".join(f"{name} {error:.1e}" for name, error in errors.items() if error)
        seconds = time.process_time() - started
        print(
            f"{number} {family.__name__} {dimension}D {verdict} {seconds:.1f} s: {shown}; {remark}",
            flush=True,
        )
    print(dict(verdicts), "with the largest errors", {k: f"{v:.1e}" for k, v in largest.items()})


if __name__ == "__main__":
    main()
